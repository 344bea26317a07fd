"""Loops that act on one another, and so must be simulated and judged together."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from lambdaloop.config import Config
from lambdaloop.config.scenario import Event, Scenario


def groups(config: Config) -> list[list[str]]:
    """In the order of the file. To read the same signal does not join two loops."""
    neighbours = defaultdict(list)
    for name in config.loops:
        for other in filter(config.loops.__contains__, _used_by(config, name)):
            neighbours[name].append(other)
            neighbours[other].append(name)
    first_of: dict[str, str] = {}
    members = defaultdict(list)
    for first in config.loops:
        waiting = [first]
        while waiting:
            if (name := waiting.pop()) not in first_of:
                first_of[name] = first
                waiting += neighbours[name]
        members[first_of[first]].append(first)
    return list(members.values())


def signals_of(config: Config, names: Iterable[str]) -> list[str]:
    used = {other for name in names for other in _used_by(config, name)}
    return sorted(filter(config.signals.__contains__, used))


def only(config: Config, names: Sequence[str]) -> Config:
    """What it takes to simulate this group."""
    return Config.model_construct(
        period=config.period,
        loops={name: config.loops[name] for name in names},
        signals={name: config.signals[name] for name in signals_of(config, names)},
    )


def parts_of(config: Config, scenario: Scenario) -> dict[str, Scenario]:
    """For each loop, the scenario with just those events that can reach it."""
    places = defaultdict(list)
    for i, event in enumerate(scenario.events):
        places[event.loop].append(i)
    # An event of the link may name a loop as well, and the rest of it is for that loop alone.
    links = {i: Event(at=e.at, link=e.link) for i, e in enumerate(scenario.events) if e.link}
    parts: dict[str, Scenario] = {}
    for names in groups(config):
        members = (*names, *signals_of(config, names))
        own = links | {i: scenario.events[i] for name in members for i in places[name]}
        events = tuple(own[i] for i in sorted(own))
        parts |= dict.fromkeys(names, scenario.model_copy(update={"events": events}))
    return parts


def _used_by(config: Config, name: str) -> Iterator[str]:
    loop = config.loops[name]
    if taker := config.feeds(name):
        yield taker
    parts = (loop.feedforward, loop.schedule, loop.setpoint.ratio)
    for text in (loop.plant.input, *(part.signal for part in parts if part)):
        if text and (source := config.reference(text, name)):
            yield source.name
