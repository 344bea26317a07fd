"""Which lane of the process image each loop, signal and split output has."""

from collections.abc import Iterator
from typing import NamedTuple

from lambdaloop.config import Config
from lambdaloop.config.loop import Loop
from lambdaloop.kernel.tiles import LANES, tiles_for


class Slot(NamedTuple):
    name: str
    branch: int | None = None
    """Which output of the loop's split range; None for the loop or signal itself."""

    def __str__(self) -> str:
        return self.name if self.branch is None else f"{self.name}.out.split[{self.branch}]"


class Layout:
    """Plain loops and signals come first. Strategies begin a new tile, in running order."""

    def __init__(self, config: Config) -> None:
        joined = [name for name, loop in config.loops.items() if not _is_plain(config, name, loop)]
        roots = [name for name in joined if not config.feeds(name)]
        self.strategies = [slot for name in roots for slot in _in_order(config, name)]
        plain = config.loops.keys() - set(joined)
        first = [
            Slot(name)
            for name in (*config.loops, *config.signals)
            if name not in config.loops or name in plain
        ]
        self.plain_tiles = tiles_for(len(first))
        self.tiles = self.plain_tiles + tiles_for(len(self.strategies))
        self.slots = dict(enumerate(first))
        self.slots.update(enumerate(self.strategies, self.plain_tiles * LANES))
        self._lanes = {slot: lane for lane, slot in self.slots.items()}

    def lane(self, name: str, branch: int | None = None) -> int:
        return self._lanes[Slot(name, branch)]


def _is_plain(config: Config, name: str, loop: Loop) -> bool:
    own = loop.imc or loop.schedule or loop.feedforward or loop.override or loop.out.split
    return not (own or loop.setpoint.outer or loop.setpoint.ratio or config.feeds(name))


def _in_order(config: Config, name: str) -> Iterator[Slot]:
    loop = config.loops[name]
    for feeder in (loop.setpoint.outer, *(loop.override.by if loop.override else ())):
        if feeder is not None:
            yield from _in_order(config, feeder)
    yield Slot(name)
    yield from (Slot(name, branch) for branch in range(len(loop.out.split)))
