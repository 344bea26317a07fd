# Each target does its own set-up, in $(VENV). For another interpreter: make test PYTHON=python3.12
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2

BIN := $(VENV)/bin
PRODUCT := $(VENV)/.product
TOOLS := $(VENV)/.tools
# Without npm, the tests that need the node-opcua server skip and say why.
PEER := $(if $(shell command -v npm),tests/peers/node_modules/.installed)
# measure is their library, soak has its own target, and records needs a folder of records.
BENCHMARKS ?= $(filter-out measure soak records,$(basename $(notdir $(sort $(wildcard benchmarks/*.py)))))

.PHONY: help demo test installs lint docs bench soak

help:  ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /make \1\t/p' Makefile | expand -t 14

demo: $(PRODUCT)  ## Tune a loop, then control a simulated plant over OPC UA
	$(BIN)/lambdaloop demo

test: $(TOOLS) $(PEER)  ## Run the tests
	$(BIN)/pytest -n $(WORKERS) --dist loadfile

installs:  ## Install from a wheel and from a git URL, and run the demo from each
	PYTHON=$(PYTHON) tools/try_installs.sh

lint: $(TOOLS)  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(TOOLS)  ## Rewrite the generated parts of docs/
	$(BIN)/python -m tools.config_reference
	$(BIN)/python -m tests.tuning.test_pages

bench: $(TOOLS) $(PEER)  ## Measure beside the peers. For one topic: make bench BENCHMARKS=law
	@missed=; for name in $(BENCHMARKS); do \
	    echo "== $$name"; $(BIN)/python -m benchmarks.$$name || missed="$$missed $$name"; \
	done; \
	test -z "$$missed" || { echo "Missed a target, or failed:$$missed"; exit 1; }

soak: $(TOOLS) $(PEER)  ## Run 1,000 loops for 30 minutes through random link faults
	$(BIN)/python -m benchmarks.soak

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(PRODUCT): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(TOOLS): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $(PRODUCT) $@

tests/peers/node_modules/.installed: tests/peers/package.json
	cd tests/peers && npm install --ignore-scripts --no-package-lock --no-audit --no-fund
	@touch $@
