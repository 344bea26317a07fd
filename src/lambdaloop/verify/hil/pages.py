"""The reports of `hil`: each trace over its simulation, or the acceptance sheet."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

import lambdaloop
from lambdaloop import charts
from lambdaloop.config import Config
from lambdaloop.config.scenario import Scenario
from lambdaloop.sampling import Array
from lambdaloop.verify import figures, verdict
from lambdaloop.verify.acceptance import sheet
from lambdaloop.verify.groups import parts_of
from lambdaloop.verify.hil import comparison
from lambdaloop.verify.hil.comparison import Comparison, Comparisons
from lambdaloop.verify.report import figure_text, tagged
from lambdaloop.verify.scores import SCORES


def write_overlay(path: Path, config: Config, comparisons: Comparisons, against: str) -> None:
    results = comparison.results_of(comparisons)
    parts = [tagged(verdict.summary(results), "h2", "good" if verdict.passed(results) else "bad")]
    parts += (tagged(line, style="bad") for line in verdict.failure_lines(results))
    parts.append(_provenance(config, against))
    for title, each in comparisons.items():
        parts += _scenario(config, title, each)
    charts.write_page(path, f"{Path(config.file).name} in real time", parts)


def write_sheet(
    path: Path, config: Config, name: str, rows: Sequence[sheet.Row], against: str
) -> None:
    cells = ([row.fault, row.must, row.result.replace("fail", "FAIL"), row.found] for row in rows)
    parts = [
        tagged(sheet.summary(rows), "h2", "good" if sheet.accepted(rows) else "bad"),
        _provenance(config, against),
        charts.table(["Fault", "Must happen", "Result", "Found"], cells),
    ]
    charts.write_page(path, f"Acceptance of the handshake of {name}", parts)


def _provenance(config: Config, against: str) -> str:
    return tagged(
        f"Run by lambdaloop {lambdaloop.__version__} against {against}, at a period of "
        f"{config.period:g} s, until {datetime.now(UTC):%Y-%m-%d %H:%M} UTC. "
        f"SHA-256 of the configuration: {config.digest}"
    )


def _scenario(config: Config, title: str, each: Comparison) -> Iterator[str]:
    scenario, outcome = each.result.scenario, each.result.outcome
    word, style = ("passed", "good") if outcome.passed else ("FAILED", "bad")
    yield tagged(f"Scenario {title}: {word}", "h2", style)
    rows = []
    for name, scores in outcome.scores.items():
        difference = comparison.percent(each.differences[name])
        rows.append([name, "real", *map(figure_text, scores.values()), difference])
        rows.append(["", "simulated", *map(figure_text, each.simulated[name].values()), ""])
    yield charts.table(["Loop", "Time", *SCORES, "iae differs by"], rows)
    yield tagged(" ".join(comparison.timing_lines(each.timing)))
    parts = parts_of(config, scenario)
    stirred = [name for name in each.traces if parts[name].events] or [*each.traces]
    for name, simulated in figures.sketch(config, scenario, stirred).items():
        yield tagged(name, "h3")
        yield charts.embed(_overlay(config, parts[name], name, each.traces[name], simulated))


def _overlay(
    config: Config, scenario: Scenario, name: str, trace: Array, simulated: figures.Lines
) -> go.Figure:
    time = np.arange(len(trace)) * config.period
    lines = dict(zip(simulated, (charts.thin(time, values) for values in trace.T), strict=True))
    if np.array_equal(simulated["measured"][1], simulated["pv"][1]):
        lines["measured"] = lines["pv"]
    figure = figures.trend(config, scenario, name, lines, None)
    for row, (signal, shape) in enumerate((("pv", "linear"), ("out", "hv")), 1):
        x, y = simulated[signal]
        line = charts.line(f"{signal}, simulated", x, y, charts.AMBER, dash="dot", shape=shape)
        figure.add_trace(line, row=row, col=1)
    return figure
