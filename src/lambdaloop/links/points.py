"""The file's tags, and where each stands in the process image."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.loop import Loop
from lambdaloop.config.wiring import GATEWAY_TAGS, handshake_tags
from lambdaloop.kernel.image import cell_index
from lambdaloop.links.layout import Layout
from lambdaloop.links.protocol import Point, kind_of

Ends = tuple[float, float]

_IN_OUTPUT_UNITS = ("VALUE", "APPLIED", "ACHIEVED")
_WATCHED = ("RUN_ID", "EDGE_BEAT")


class Channel(NamedTuple):
    point: Point
    lane: int
    field: str
    """Of the image's inputs for a read, and of its outputs for a write."""
    scale: float = 1.0
    offset: float = 0.0
    """The value in the image is `offset` + `scale`·the tag's."""
    raw: Ends | None = None


class Channels:
    """A list of channels as arrays."""

    def __init__(self, channels: Iterable[Channel], dtype: np.dtype[np.void]) -> None:
        self.all = list(channels)
        self.points = [channel.point for channel in self.all]
        self.lanes = np.array([channel.lane for channel in self.all], np.intp)
        self.cells = np.array([cell_index(dtype, c.field, c.lane) for c in self.all], np.intp)
        self._scale = np.fromiter((channel.scale for channel in self.all), np.float64)
        self._offset = np.fromiter((channel.offset for channel in self.all), np.float64)

    def from_raw(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        with np.errstate(all="ignore"):  # the scan judges what is not finite
            return self._offset + self._scale * values

    def to_raw(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return (values - self._offset) / self._scale


def reads(config: Config, layout: Layout) -> Iterator[Channel]:
    for name, signal in config.signals.items():
        where = f"signals.{name}.tag"
        yield from _number(signal.tag, where, layout.lane(name), "pv", signal.raw, signal.range)
    for name, loop in config.loops.items():
        lane, pv, sp = layout.lane(name), loop.pv, loop.setpoint
        yield from _number(pv.tag, f"loops.{name}.pv.tag", lane, "pv", pv.raw, pv.range)
        yield from _number(sp.tag, f"loops.{name}.setpoint.tag", lane, "sp", sp.raw, pv.range)
        yield from _outputs(layout, name, loop, "applied")
        for role, channel in _handshake(lane, name, loop):
            if role not in GATEWAY_TAGS or role in _WATCHED:
                yield channel


def writes(config: Config, layout: Layout) -> Iterator[Channel]:
    for name, loop in config.loops.items():
        yield from _outputs(layout, name, loop, "value")
        for role, channel in _handshake(layout.lane(name), name, loop):
            if role in GATEWAY_TAGS:
                yield channel


def _outputs(layout: Layout, name: str, loop: Loop, field: str) -> Iterator[Channel]:
    out, where = loop.out, f"loops.{name}.out"
    if not loop.dcs_handshake:
        yield from _number(out.tag, f"{where}.tag", layout.lane(name), field, out.raw, out.range)
    for i, branch in enumerate(out.split):
        lane, place = layout.lane(name, i), f"{where}.split[{i}].tag"
        yield from _number(branch.tag, place, lane, field, branch.raw, branch.range)


def _handshake(lane: int, name: str, loop: Loop) -> Iterator[tuple[str, Channel]]:
    for role, tag in handshake_tags(loop):
        where, field = f"loops.{name}.handshake.tags.{role}", role.lower()
        if role in _IN_OUTPUT_UNITS:
            for channel in _number(tag, where, lane, field, loop.out.raw, loop.out.range):
                yield role, channel
        elif tag:
            yield role, Channel(Point(tag, where, kind_of(role)), lane, field)


def _number(
    tag: str | None, where: str, lane: int, field: str, raw: Ends | None, span: Ends
) -> Iterator[Channel]:
    if tag and raw:
        scale = (span[1] - span[0]) / (raw[1] - raw[0])
        yield Channel(Point(tag, where), lane, field, scale, span[0] - scale * raw[0], raw)
    elif tag:
        yield Channel(Point(tag, where), lane, field)
