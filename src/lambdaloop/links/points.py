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

_UNIT = (0.0, 1.0)
_IN_OUTPUT_UNITS = ("VALUE", "APPLIED", "ACHIEVED")
_WATCHED = ("RUN_ID", "EDGE_BEAT")


class Channel(NamedTuple):
    point: Point
    lane: int
    field: str
    """Of the image's inputs for a read, and of its outputs for a write."""
    raw: Ends | None = None
    span: Ends = _UNIT
    """The tag's values `raw` stand for these in the image."""

    @property
    def scale(self) -> float:
        """The value in the image is `offset` + `scale`·the tag's."""
        low, high = self.raw or _UNIT
        return (self.span[1] - self.span[0]) / (high - low)

    @property
    def offset(self) -> float:
        return self.span[0] - self.scale * (self.raw or _UNIT)[0]


class Channels:
    """A list of channels as arrays."""

    def __init__(self, channels: Iterable[Channel], dtype: np.dtype[np.void]) -> None:
        self.all = list(channels)
        self.points = [channel.point for channel in self.all]
        self.lanes = np.array([channel.lane for channel in self.all], np.intp)
        self.cells = np.array([cell_index(dtype, c.field, c.lane) for c in self.all], np.intp)
        self._raw = _start_and_width([channel.raw or _UNIT for channel in self.all])
        self._span = _start_and_width([channel.span for channel in self.all])

    def from_raw(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return _rescale(values, self._raw, self._span)

    def to_raw(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return _rescale(values, self._span, self._raw)


def _start_and_width(ends: list[Ends]) -> NDArray[np.float64]:
    start, end = np.reshape(ends, (-1, 2)).T
    return np.array([start, end - start], np.float64)


def _rescale(
    values: NDArray[np.float64], old: NDArray[np.float64], new: NDArray[np.float64]
) -> NDArray[np.float64]:
    """By way of the share of the span, so that its ends come out exact."""
    with np.errstate(all="ignore"):  # the scan judges what is not finite
        return np.asarray(new[0] + (values - old[0]) / old[1] * new[1])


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
        yield Channel(Point(tag, where), lane, field, raw, span)
    elif tag:
        yield Channel(Point(tag, where), lane, field)
