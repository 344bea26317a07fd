"""Loops that act on one another, and so must be simulated together."""

from collections import defaultdict
from collections.abc import Iterator

from lambdaloop.config import Config


def groups(config: Config) -> list[list[str]]:
    """Each holds loops and the signals that they use, in the order of the file."""
    neighbours = defaultdict(list)
    for name in config.loops:
        for other in _used_by(config, name):
            neighbours[name].append(other)
            neighbours[other].append(name)
    first_of: dict[str, str] = {}
    for first in config.loops:
        waiting = [first]
        while waiting:
            if (name := waiting.pop()) not in first_of:
                first_of[name] = first
                waiting += neighbours[name]
    members = defaultdict(list)
    for name in (*config.loops, *config.signals):
        if name in first_of:
            members[first_of[name]].append(name)
    return list(members.values())


def _used_by(config: Config, name: str) -> Iterator[str]:
    loop = config.loops[name]
    if taker := config.feeds(name):
        yield taker
    parts = (loop.feedforward, loop.schedule, loop.setpoint.ratio)
    for text in (loop.plant.input, *(part.signal for part in parts if part)):
        if text and (source := config.reference(text, name)):
            yield source.name
