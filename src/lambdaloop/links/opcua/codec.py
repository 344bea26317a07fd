"""The Read and Write services in OPC UA's binary encoding (OPC 10000-6, 5.2), as arrays.

A request is encoded once. A Write is then patched in place. A Read's reply nearly always has the
layout of the one before, and then NumPy picks the numbers out of it.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from asyncua import ua
from numpy.typing import NDArray

from lambdaloop.links.opcua.internals import Malformed, check_trailer, decode_variant, encode_node
from lambdaloop.links.protocol import Limits

NULL, BOOLEAN, SBYTE, BYTE, FLOAT, DOUBLE = 0, 1, 2, 3, 10, 11
_CODES = ("u1", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")
DTYPES = {kind: np.dtype("<" + code) for kind, code in enumerate(_CODES, start=BOOLEAN)}
"""By the number of the built-in type."""
UNCERTAIN, BAD = 0x4000_0000, 0x8000_0000
"""The least status code of each severity."""

_HAS_VALUE, _HAS_STATUS = 1, 2
_STAMP_BYTES = [8 * (mask & 12).bit_count() + 2 * (mask & 48).bit_count() for mask in range(64)]
_VALUE_BYTES = {NULL: 0} | {kind: dtype.itemsize for kind, dtype in DTYPES.items()}
_STATUS = np.dtype("<u4")
_NULL_TEXT = struct.pack("<i", -1)


def at_any_offset(data: bytes | NDArray[np.uint8], dtype: np.dtype[Any]) -> NDArray[Any]:
    """A view whose element i is the number that starts at byte i."""
    return np.ndarray(max(len(data) - dtype.itemsize + 1, 0), dtype, data, strides=(1,))


def by_type(types: NDArray[np.uint8]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    return ((kind, np.flatnonzero(types == kind)) for kind in set(types.tolist()) & set(DTYPES))


@dataclass(slots=True)
class Values:
    """The results of a Read, in the order of its nodes."""

    numbers: NDArray[np.float64]
    """NaN where the value is not a single number or Boolean."""
    statuses: NDArray[np.uint32]
    types: NDArray[np.uint8]
    """Each Variant's first byte: its built-in type, and the high bits for an array."""
    others: dict[int, Any] = field(default_factory=dict)
    """By position, the values that are neither a number nor null."""

    @classmethod
    def join(cls, parts: Sequence["Values"]) -> "Values":
        if len(parts) == 1:
            return parts[0]
        others, start = {}, 0
        for part in parts:
            others.update({start + i: value for i, value in part.others.items()})
            start += len(part.numbers)
        return cls(
            np.concatenate([part.numbers for part in parts]),
            np.concatenate([part.statuses for part in parts]),
            np.concatenate([part.types for part in parts]),
            others,
        )

    @classmethod
    def unreadable(cls, count: int) -> "Values":
        statuses = np.full(count, ua.StatusCodes.BadDecodingError, np.uint32)
        return cls(np.full(count, np.nan), statuses, np.zeros(count, np.uint8))


class _Layout:
    """Where the numbers are in a reply, and the bytes that decide it.

    One bad status moves every later byte. But a reply of the same length that has the same
    deciding bytes in the same places would be walked through in the same way.
    """

    def __init__(self, reply: bytes, count: int) -> None:
        if reply[:4] != struct.pack("<i", count):
            raise Malformed("The server's reply has the wrong number of values.")
        self._others: dict[int, Any] = {}
        deciding, types, value_at, status_at = [0, 1, 2, 3], [NULL] * count, [0] * count, {}
        at = 4
        try:
            for i in range(count):
                mask = reply[at]
                deciding.append(at)
                at += 1
                if mask & _HAS_VALUE:
                    types[i] = kind = reply[at]
                    if kind in _VALUE_BYTES:
                        deciding.append(at)
                        value_at[i] = at + 1
                        at += 1 + _VALUE_BYTES[kind]
                    else:
                        variant, end = decode_variant(reply, at)
                        self._others[i] = variant.Value
                        deciding += range(at, end)
                        at = end
                if mask & _HAS_STATUS:
                    status_at[i] = at
                    at += 4
                at += _STAMP_BYTES[mask]
        except IndexError:
            raise Malformed("The server's reply is cut short, or garbled.") from None
        check_trailer(reply, at)
        self._length = len(reply)
        self._deciding = np.array([*deciding, *range(at, len(reply))])
        self._pattern = self._pattern_of(reply)
        self._types = np.array(types, np.uint8)
        offsets = np.array(value_at, np.intp)
        self._groups = [(kind, rows, offsets[rows]) for kind, rows in by_type(self._types)]
        self._with_status = np.array([*status_at], np.intp)
        self._status_at = np.array([*status_at.values()], np.intp)

    def _pattern_of(self, reply: bytes) -> bytes:
        return np.frombuffer(reply, np.uint8).take(self._deciding).tobytes()

    def fits(self, reply: bytes) -> bool:
        return len(reply) == self._length and self._pattern_of(reply) == self._pattern

    def decode(self, reply: bytes) -> Values:
        numbers = np.full(len(self._types), np.nan)
        with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN
            for kind, rows, offsets in self._groups:
                raw = at_any_offset(reply, DTYPES[kind])[offsets]
                numbers[rows] = raw != 0 if kind == BOOLEAN else raw
        statuses = np.zeros(len(self._types), np.uint32)
        statuses[self._with_status] = at_any_offset(reply, _STATUS)[self._status_at]
        return Values(numbers, statuses, self._types, self._others)


class ReadRequest:
    def __init__(self, nodes: Sequence[ua.NodeId], attribute: int) -> None:
        self.count = len(nodes)
        whole_value = struct.pack("<I", attribute) + _NULL_TEXT + b"\0\0" + _NULL_TEXT
        # A maximum age of 0 asks for the device's value. Time stamps would tell us nothing.
        head = struct.pack("<dii", 0, ua.TimestampsToReturn.Neither, self.count)
        self.parameters = head + b"".join(encode_node(node) + whole_value for node in nodes)
        self._layout: _Layout | None = None

    def decode(self, reply: bytes) -> Values:
        if not (self._layout and self._layout.fits(reply)):
            try:
                self._layout = _Layout(reply, self.count)
            except Malformed:
                return Values.unreadable(self.count)
        return self._layout.decode(reply)


class WriteRequest:
    """Each value goes alone, with no status and no time stamp, in its node's own type."""

    def __init__(self, nodes: Sequence[ua.NodeId], types: Sequence[int]) -> None:
        """A node whose type is not in DTYPES is never written."""
        value = struct.pack("<I", ua.AttributeIds.Value) + _NULL_TEXT + bytes([_HAS_VALUE])
        items = [
            encode_node(node) + value + bytes([kind]) + bytes(_VALUE_BYTES.get(kind, 0))
            for node, kind in zip(nodes, types, strict=True)
        ]
        self._items = np.frombuffer(bytearray().join(items), np.uint8)
        self._sizes = np.array([len(item) for item in items], np.intp)
        self._ends = np.cumsum(self._sizes)
        self._typed = np.array([kind in DTYPES for kind in types], np.bool_)
        self._groups = [
            (kind, rows, self._ends[rows] - _VALUE_BYTES[kind], range_of(kind))
            for kind, rows in by_type(np.array(types, np.uint8))
        ]

    def fill(self, values: NDArray[np.float64], limits: Limits | None = None) -> NDArray[np.intp]:
        """Patch the values in, and give the positions that are fit to send."""
        finite = np.isfinite(values)
        values = np.where(finite, values, 0.0)
        for kind, rows, offsets, (low, high) in self._groups:
            group = values[rows].clip(low, high)
            rounded = group.astype(DTYPES[kind]) if kind >= FLOAT else np.rint(group)
            if limits:
                _round_inwards(rounded, group, limits[0][rows], limits[1][rows], kind)
            at_any_offset(self._items, DTYPES[kind])[offsets] = rounded
        return np.flatnonzero(finite & self._typed)

    def parameters(self, rows: NDArray[np.intp]) -> bytes:
        """`rows` ascend, and there is at least one."""
        first, last = rows[0], rows[-1]
        items = self._items[self._ends[first] - self._sizes[first] : self._ends[last]]
        if len(rows) <= last - first:
            chosen = np.zeros(last - first + 1, np.bool_)
            chosen[rows - first] = True
            items = items[chosen.repeat(self._sizes[first : last + 1])]
        return struct.pack("<i", len(rows)) + items.tobytes()

    @staticmethod
    def decode(reply: bytes, count: int) -> NDArray[np.uint32]:
        try:
            if reply[:4] == struct.pack("<i", count):
                check_trailer(reply, 4 + 4 * count)
                return np.frombuffer(reply, _STATUS, count, offset=4)
        except Malformed:
            pass
        return Values.unreadable(count).statuses


def _round_inwards(
    rounded: NDArray[Any], values: NDArray[Any], low: NDArray[Any], high: NDArray[Any], kind: int
) -> None:
    """A value that was outside already is the plant's own, and stays."""
    over, under = (rounded > high) & (values <= high), (rounded < low) & (values >= low)
    for past, way in ((over, -1), (under, 1)):
        if past.any():
            near = rounded[past]
            rounded[past] = np.nextafter(near, way * np.inf) if kind >= FLOAT else near + way


def range_of(kind: int) -> tuple[float, float]:
    if kind == BOOLEAN:
        return 0.0, 1.0
    if kind >= FLOAT:
        largest = float(np.finfo(DTYPES[kind]).max)
        return -largest, largest
    limits = np.iinfo(DTYPES[kind])
    high = float(limits.max)  # rounds up, out of range, for the 64-bit types
    return float(limits.min), high if high <= limits.max else float(np.nextafter(high, 0))
