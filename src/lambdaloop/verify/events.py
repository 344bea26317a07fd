"""When a scenario's events happen, and what they do to each side of the link.

On a rig the two sides are two processes. Give every event to both: each takes what is its own.
"""

import math
from collections.abc import Iterator
from itertools import groupby

from lambdaloop.config import Config
from lambdaloop.config.root import Reference
from lambdaloop.config.scenario import Event, Scenario
from lambdaloop.kernel.world import SENSOR_FAULTS
from lambdaloop.links.simulated import Plants, start_of
from lambdaloop.runtime.build import Built
from lambdaloop.runtime.commands import Command, operate, retune

_MOST_STAIRS = 1000


def scan_at(time: float, period: float) -> int:
    """The first scan at or after this time."""
    return math.ceil(time / period - 1e-6)


def scans_in(scenario: Scenario, period: float) -> int:
    return max(1, scan_at(scenario.duration, period))


def in_order(scenario: Scenario) -> list[Event]:
    return sorted(scenario.events, key=lambda event: event.at)


def timeline(config: Config, scenario: Scenario) -> dict[int, list[Event]]:
    """By the scan before which they happen, rising. A ramp of a setpoint's tag becomes stairs."""
    events = sorted(_with_stairs(config, in_order(scenario)), key=lambda event: event.at)
    grouped = groupby(events, lambda event: scan_at(event.at, config.period))
    return {scan: list(due) for scan, due in grouped if scan < scans_in(scenario, config.period)}


def _with_stairs(config: Config, events: list[Event]) -> Iterator[Event]:
    tags: dict[str, float] = {}
    for i, event in enumerate(events):
        name, target = event.loop, event.setpoint
        if name is None or target is None or not config.loops[name].setpoint.tag:
            yield event
            continue
        if not event.ramp:
            tags[name] = target
            yield event
            continue
        yield event.model_copy(update={"setpoint": None, "ramp": None})
        start = tags.setdefault(name, start_of(config, Reference(name, "pv")))
        later = (e.at for e in events[i + 1 :] if e.loop == name and e.setpoint is not None)
        end, stairs = next(later, math.inf), scan_at(event.ramp, config.period)
        stairs = min(max(stairs, 1), _MOST_STAIRS)
        for stair in range(stairs):
            if (at := event.at + event.ramp * stair / stairs) < end:
                tags[name] = start + (target - start) * (stair + 1) / stairs
                yield Event.model_construct(at=at, loop=name, setpoint=tags[name])


def withheld(scenario: Scenario) -> list[str]:
    """The loops that the DCS has at the start: those whose first `request` asks for the gateway."""
    requests = (event for event in reversed(in_order(scenario)) if event.request is not None)
    first = {event.loop: event.request for event in requests}
    return [name for name, asks in first.items() if name and asks]


def act_on_plants(config: Config, plants: Plants, event: Event) -> None:
    """The part of an event that happens to the process, its sensors, the DCS or the link."""
    if event.link:
        plants.world.head["link_lost"] = event.link == "lost"
    if event.loop is None:
        return
    plant = plants.plant(event.loop)
    if event.load is not None:
        plant["load"] = event.load
    if event.value is not None:
        plant["start_pv"] = event.value
    if event.pv:
        plant["sensor_fault"] = SENSOR_FAULTS.index(event.pv)
    if event.request is not None:
        plants.dcs(event.loop)["request"] = event.request
    if event.setpoint is not None and config.loops[event.loop].setpoint.tag:
        plant["sp_tag"] = event.setpoint


class Operator:
    """The part of an event that is done at the controller. Use a new one for each scenario."""

    def __init__(self, built: Built) -> None:
        self._built, self._pids = built, dict(built.pids)

    def commands(self, event: Event) -> list[Command]:
        name, built = event.loop, self._built
        if name is None or not (loop := built.config.loops.get(name)):
            return []
        sp = None if loop.setpoint.tag else event.setpoint
        commands = operate(built, name, sp=sp, ramp=event.ramp, mode=event.mode, out=event.out)
        if event.pid:
            old = self._pids[name]
            self._pids[name] = new = event.pid.build(loop.process_sign)
            commands += retune(built, name, old, new)
        return commands
