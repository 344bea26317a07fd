"""The process image: what a scan takes in and gives out, a tile for each tile of loops.

Every field is a float, so that a frame is also a flat array that a link can index.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lambdaloop.kernel.jit import entry, inline
from lambdaloop.kernel.native import atomic_load, atomic_swap, pick
from lambdaloop.kernel.tiles import LANES, aligned_zeros, offset_of, tile_type

INPUT = tile_type(
    pv=float,
    pv_quality=float,
    sp=float,
    sp_quality=float,
    # Changes with each write that was answered: above 0 if Good, below if refused. NaN from a new
    # connection until the first answer on it.
    written=float,
    # From here on, a value that is not Good is NaN.
    applied=float,  # APPLIED, or without a handshake the output's tag
    limited=float,
    achieved=float,
    request=float,
    init_id=float,
    granted=float,
    dcs_beat=float,
    beat_echo=float,
    shed_reason=float,
    run_id=float,
    edge_beat=float,
)

OUTPUT = tile_type(
    # For the plant. NaN is not written.
    value=float,
    ready=float,
    init_ack=float,
    run_id=float,
    edge_beat=float,
    # For whoever watches
    sp=float,
    pv=float,
    out=float,
    target=float,  # where the setpoint is going
    readback=float,
    limited=float,  # 1 at the high limit or rate, −1 at the low, RESTRAINED by what comes after it
    state=float,  # STATE_FIELDS, a hexadecimal digit each, the first one lowest
)
RESTRAINED = 2
STATE_FIELDS = ("mode", "reason", "quality", "sp_quality", "shed_reason", "manual", "remote")

LAST_COUNT = 32767
"""The handshake's counters wrap from here to 1."""


@inline
def next_count(count: float) -> float:
    return float(pick((count > 0) & (count < LAST_COUNT), count + 1, 1.0))


def new_frame(tiles: int, dtype: np.dtype[np.void]) -> NDArray[np.void]:
    frame = aligned_zeros(tiles, dtype)
    frame.view(float)[:] = math.nan
    if dtype == INPUT:
        frame["written"] = frame["pv_quality"] = frame["sp_quality"] = 0
    return frame


def cell_index(dtype: np.dtype[np.void], field: str, lane: Any) -> Any:
    """Where a field of one or many lanes stands in `frame.view(float)`."""
    return (lane // LANES * dtype.itemsize + offset_of(dtype, field)) // 8 + lane % LANES


# Frames cross threads whole, by three buffers: the writer has one, the reader has one, and they
# swap theirs for the one in the middle.
WRITER, MIDDLE, READER, _FRESH = 0, 1, 2, 4


def new_exchange() -> NDArray[np.int64]:
    return np.array([WRITER, MIDDLE, READER], np.int64)


@entry
def hand_over(exchange: Any) -> None:
    """Publish the buffer `exchange[WRITER]`, and get another to fill."""
    exchange[WRITER] = atomic_swap(exchange, MIDDLE, exchange[WRITER] + _FRESH) % _FRESH


@entry
def take_newest(exchange: Any) -> int:
    """The buffer last published. It is the reader's until it calls again."""
    if atomic_load(exchange, MIDDLE) >= _FRESH:
        exchange[READER] = atomic_swap(exchange, MIDDLE, exchange[READER]) % _FRESH
    return int(exchange[READER])
