"""Loops lie in tiles: records whose every field is a row of lanes, one lane a loop.

A loop over the lanes of one tile reads fields at fixed distances from one address, which is what
lets LLVM vectorise it. It gives up if the fields differ in width, so even flags take 8 bytes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lambdaloop.kernel.jit import inline, macro

LANES = 32

Tile = Any
"""One record of an array made from `tile_type`."""

_CACHE_LINE = 64


def tile_type(**fields: type | tuple[type, int]) -> np.dtype[np.void]:
    """From each field's type, `float` or `int`, or its (type, rows)."""
    members = [
        (name, kind[0], (kind[1], LANES)) if isinstance(kind, tuple) else (name, kind, (LANES,))
        for name, kind in fields.items()
    ]
    return np.dtype(members, align=True)


def record_type(**fields: type | tuple[type, int]) -> np.dtype[np.void]:
    """A plain record, for what is not worth vectorising."""
    return np.dtype(list(fields.items()), align=True)


def records(dtype: np.dtype[np.void], rows: Sequence[Mapping[str, Any]]) -> NDArray[np.void]:
    """A field that a row leaves out is 0."""
    result = np.zeros(len(rows), dtype)
    for field in set().union(*rows):
        result[field] = np.array([row.get(field, 0) for row in rows], dtype[field])
    return result


@inline
def lane_range(first: int, end: int) -> range:
    """Unsigned, or numba checks each index for counting from the end, and nothing vectorises."""
    return range(np.uintp(first), np.uintp(min(end, LANES)))


@macro
def locate(tiles: Any, lane: int) -> tuple[Tile, int]:
    return tiles[lane // LANES], lane % LANES


def aligned_zeros(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Starts on a cache line: a vector that straddles two costs twice as much."""
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype)


def offset_of(dtype: np.dtype[np.void], field: str) -> int:
    assert dtype.fields
    return dtype.fields[field][1]


def tiles_for(lanes: int) -> int:
    return -(-lanes // LANES)


def column(tiles: NDArray[np.void], field: str) -> NDArray[Any]:
    """A copy of one field, by lane."""
    return tiles[field].flatten()


def fill(tiles: NDArray[np.void], field: str, lanes: Any, values: Any) -> None:
    """Set one field of these lanes. A field with rows takes a row of values for each lane."""
    tile, lane = np.divmod(lanes, LANES)
    tiles[field][tile, ..., lane] = values
