"""All the scenarios and sweeps of a file, and whether it passes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from threading import Lock
from time import perf_counter
from typing import Any, NamedTuple

from lambdaloop.config import Config
from lambdaloop.config.problems import suggestion
from lambdaloop.config.scenario import Scenario
from lambdaloop.errors import InputError
from lambdaloop.text import counted
from lambdaloop.verify.events import scans_in
from lambdaloop.verify.groups import groups, parts_of
from lambdaloop.verify.plants import Family
from lambdaloop.verify.play import Outcome, play
from lambdaloop.verify.scenarios import scenarios_of
from lambdaloop.verify.sweep import Sweep, shortfalls, sweep


class Result(NamedTuple):
    scenario: Scenario
    outcome: Outcome
    sweeps: Mapping[str, Sweep]
    seconds: float
    """That it took to run."""


Results = Mapping[str, Result]
"""By scenario."""


def chosen(config: Config, titles: Sequence[str]) -> dict[str, Scenario]:
    """With no titles, all."""
    scenarios = scenarios_of(config)
    for title in titles:
        if title not in scenarios:
            raise InputError(f'unknown scenario "{title}". {suggestion(title, scenarios)}')
    return {title: scenarios[title] for title in titles} or scenarios


def verify(
    config: Config,
    scenarios: Mapping[str, Scenario],
    *,
    bands: bool = False,
    threads: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Results:
    swept = {title: _to_sweep(config, scenario) for title, scenario in scenarios.items()}
    plants = {name: len(Family(config.loops[name])) for name in set().union(*swept.values())}
    scans = {title: scans_in(scenario, config.period) for title, scenario in scenarios.items()}
    runs = {
        title: len(config.loops) + sum(map(plants.__getitem__, swept[title])) for title in scans
    }
    meter = _Meter(sum(scans[title] * runs[title] for title in scans), progress)
    group_of = {name: names for names in groups(config) for name in names}

    def one(title: str, scenario: Scenario) -> Result:
        began = perf_counter()
        outcome = play(config, scenario, [lambda _, piece: meter.add(piece[..., 0].size)])
        sweeps, failures = {}, list(outcome.failures)
        for name, part in swept[title].items():
            sweeps[name] = sweep(
                *(config, part, name, group_of[name]),
                band=bands,
                threads=threads,
                advance=lambda count: meter.add(count * scans[title]),
            )
            failures += shortfalls(config, scenario, name, sweeps[name])
        return Result(scenario, outcome._replace(failures=failures), sweeps, perf_counter() - began)

    return {title: one(title, scenario) for title, scenario in scenarios.items()}


def _to_sweep(config: Config, scenario: Scenario) -> dict[str, Scenario]:
    uncertain = [name for name, loop in config.loops.items() if loop.uncertainty]
    parts = parts_of(config, scenario) if uncertain else {}
    return {n: parts[n] for n in uncertain if parts[n].events or n in scenario.expect_worst}


class _Meter:
    def __init__(self, total: int, show: Callable[[int, int], None]) -> None:
        self._done, self._total, self._show, self._lock = 0, total, show, Lock()

    def add(self, work: int) -> None:
        with self._lock:
            self._done += work
            self._show(self._done, self._total)


def passed(results: Results) -> bool:
    return all(result.outcome.passed for result in results.values())


def failure_lines(results: Results) -> Iterator[str]:
    for title, result in results.items():
        yield from (f"{title}: {f.loop}: {f.text}." for f in result.outcome.failures)


def summary(results: Results) -> str:
    failed = sum(not result.outcome.passed for result in results.values())
    of_all = counted(len(results), "scenario")
    return f"FAILED: {failed} of {of_all}." if failed else f"PASSED: {of_all}."


def as_json(results: Results) -> dict[str, Any]:
    return {
        "passed": passed(results),
        "scenarios": {
            title: {
                "passed": outcome.passed,
                "duration": scenario.duration,
                "failures": [failure._asdict() for failure in outcome.failures],
                "loops": outcome.scores,
                "sweeps": {name: each.as_json() for name, each in sweeps.items()},
            }
            for title, (scenario, outcome, sweeps, _) in results.items()
        },
    }
