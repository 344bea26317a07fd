"""One scenario through the production scan, in simulated time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.scenario import Scenario
from lambdaloop.kernel.codes import Mode
from lambdaloop.kernel.simulate import TRACED
from lambdaloop.kernel.tally import add_trace
from lambdaloop.runtime.simulation import Simulation
from lambdaloop.sampling import Array
from lambdaloop.verify.events import Operator, act_on_plants, scans_in, timeline, withheld
from lambdaloop.verify.groups import parts_of
from lambdaloop.verify.rest import unrest
from lambdaloop.verify.scores import Failure, Scores, new_tallies, scores_of, unmet

Watcher = Callable[[int, Array], None]
"""Is given the number of a scan, and the TRACED values from there on as [scan, loop, value]."""

_PIECE = 100_000  # scans times loops in memory at once


class Trace(NamedTuple):
    """One value for each scan. After `time`, the fields are the kernel's TRACED."""

    time: Array
    sp: Array
    pv: Array
    out: Array
    measured: Array
    state: Array


class Outcome(NamedTuple):
    scores: dict[str, Scores]
    failures: list[Failure]

    @property
    def passed(self) -> bool:
        return not self.failures


def begin(config: Config, scenario: Scenario) -> Simulation:
    simulation = Simulation(config)
    simulation.take_control(at_rest=True, but=withheld(scenario))
    return simulation


def stretches(config: Config, scenario: Scenario, longest: int) -> Iterator[tuple[int, int]]:
    """The first scan and the length of each run of scans that no event interrupts."""
    first = 0
    for end in (*timeline(config, scenario), scans_in(scenario, config.period)):
        yield from ((scan, min(longest, end - scan)) for scan in range(first, end, longest))
        first = end


def play(config: Config, scenario: Scenario, watchers: Sequence[Watcher] = ()) -> Outcome:
    """Watchers see the loops in the order of the file."""
    names, simulation = list(config.loops), begin(config, scenario)
    operator, events = Operator(simulation.built), timeline(config, scenario)
    tallies = new_tallies(config, scenario, names)
    for first, scans in stretches(config, scenario, max(32, _PIECE // len(names))):
        for event in events.get(first, ()):
            act_on_plants(config, simulation.plants, event)
            simulation.command(operator.commands(event))
        piece = simulation.run(scans, names)
        add_trace(tallies, piece, first)
        for watcher in watchers:
            watcher(first, piece)
    in_auto = [simulation.status(name).state.mode == Mode.AUTO for name in names]
    return judge(config, scenario, tallies, in_auto)


def play_traced(config: Config, scenario: Scenario) -> tuple[Outcome, dict[str, Trace]]:
    """With every scan of every loop, for a scenario that is short enough."""
    pieces: list[Array] = []
    outcome = play(config, scenario, [lambda _, piece: pieces.append(piece)])
    whole = np.concatenate(pieces)
    time: Array = np.arange(len(whole), dtype=float) * config.period
    assert Trace._fields[1:] == TRACED
    return outcome, {name: Trace(time, *whole[:, i].T) for i, name in enumerate(config.loops)}


def judge(
    config: Config, scenario: Scenario, tallies: NDArray[np.void], in_auto: Sequence[bool]
) -> Outcome:
    """From a tally for each loop of the file, and whether the loop ended in auto."""
    scores = dict(zip(config.loops, scores_of(tallies, config.period), strict=True))
    parts, failures = parts_of(config, scenario), list[Failure]()
    for i, name in enumerate(config.loops):
        failures += unrest(config, parts[name], name, tallies[i : i + 1], in_auto[i])
        failures += unmet(name, scores[name], scenario.expect.get(name, {}))
    return Outcome(scores, failures)
