"""Each scenario in real time, beside the same one in simulated time."""

import math
from collections.abc import Callable, Iterator, Mapping
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from lambdaloop.config import Config
from lambdaloop.config.scenario import Scenario
from lambdaloop.runtime.status import timing_line
from lambdaloop.sampling import Array
from lambdaloop.verify import verdict
from lambdaloop.verify.events import scans_in
from lambdaloop.verify.groups import parts_of
from lambdaloop.verify.hil.controllers import Controller, Timing
from lambdaloop.verify.hil.playing import play_live
from lambdaloop.verify.hil.station import Station
from lambdaloop.verify.play import play
from lambdaloop.verify.scores import Failure, Scores
from lambdaloop.verify.verdict import Result, Results

MOST_TRACED = 12
NEGLIGIBLE = 1e-4
"""A mean error below this share of the span is that of a loop at rest, and is not compared."""
_TOO_MANY_LATE = 0.1


class Comparison(NamedTuple):
    result: Result
    """In real time."""
    simulated: Mapping[str, Scores]
    differences: Mapping[str, float]
    """Of IAE, as a share of the simulated one. NaN where both are negligible."""
    timing: Timing
    traces: Mapping[str, Array]
    """Of a few loops, as [scan, value] with sp, pv, out and measured."""


Comparisons = Mapping[str, Comparison]


def compare(
    station: Station,
    controller: Controller,
    scenario: Scenario,
    *,
    within: float | None = None,
    advance: Callable[[int, int], None] = lambda done, total: None,
) -> Comparison:
    """With `within`, a loop fails if its IAE differs by more than that share."""
    config, began = station.config, perf_counter()
    simulated, scans = play(config, scenario).scores, scans_in(scenario, config.period)
    names, parts = [*config.loops], parts_of(config, scenario)
    traced = sorted(range(len(names)), key=lambda i: not parts[names[i]].events)[:MOST_TRACED]
    whole = np.empty((scans, len(traced), 4))

    def keep(scan: int, piece: Array) -> None:
        whole[scan] = piece[0, traced]
        advance(scan + 1, scans)

    outcome, timing = play_live(station, controller, scenario, [keep])
    differences = {
        name: _difference(config, scenario, name, scores["iae"], simulated[name]["iae"])
        for name, scores in outcome.scores.items()
    }
    outcome.failures.extend(_too_different(differences, math.inf if within is None else within))
    result = Result(scenario, outcome, {}, perf_counter() - began)
    traces = {names[i]: whole[:, k] for k, i in enumerate(traced)}
    return Comparison(result, simulated, differences, timing, traces)


def _difference(config: Config, scenario: Scenario, name: str, real: float, ideal: float) -> float:
    low, high = config.loops[name].pv.range
    least = NEGLIGIBLE * (high - low) * scenario.duration
    return math.nan if max(real, ideal) < least else (real - ideal) / max(ideal, least)


def _too_different(differences: Mapping[str, float], within: float) -> Iterator[Failure]:
    for name, share in differences.items():
        if abs(share) > within:
            text = f"iae differs from the simulated one by {share:+.1%}, and may by {within:.1%}"
            yield Failure(name, text)


def results_of(comparisons: Comparisons) -> Results:
    return {title: each.result for title, each in comparisons.items()}


def as_json(comparisons: Comparisons) -> dict[str, Any]:
    found = verdict.as_json(results_of(comparisons))
    for title, each in comparisons.items():
        found["scenarios"][title] |= {
            "simulated": each.simulated,
            "iae_difference": each.differences,
            "timing": each.timing,
        }
    return found


def percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:+.1%}"


def timing_lines(timing: Timing) -> Iterator[str]:
    if "scans" in timing:
        trip = timing["round_trip_ms"]
        yield timing_line(timing)
        yield (
            f"A read took {trip['p50']:.3g} ms, and at most {trip['max']:.3g} ms; "
            f"{timing['late_reads']:,} came too late for their scan."
        )
        if timing["late_reads"] > _TOO_MANY_LATE * timing["scans"]:
            yield "The link does not keep up. Lengthen period, or use a quieter machine."
    yield (
        f"Events were at most {timing['latest_event_ms']:.0f} ms late, "
        f"and the rig lost {timing['rig_lost_ms']:.0f} ms."
    )
