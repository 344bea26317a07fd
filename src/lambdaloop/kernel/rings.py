"""What crosses between the scan's thread and Python, beside the image: commands in; changes of
state, and the tape of a recording, out. Each is a ring with one writer and one reader, and the
scan never waits for any of them."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from lambdaloop.kernel.image import INPUT, OUTPUT
from lambdaloop.kernel.jit import entry, inner
from lambdaloop.kernel.native import address_of, atomic_load, atomic_swap, copy_bytes, record_at
from lambdaloop.kernel.scan import obey
from lambdaloop.kernel.state import Scan
from lambdaloop.kernel.tiles import LANES, lane_range, record_type

BATCH = record_type(address=int, count=int, scan=int)
CHANGE = record_type(scan=int, lane=int, state=float)
STAMP = record_type(scan=int, time=float, age=float, missed=int)
"""A slot of the tape is this, then the frame of inputs, then that of outputs."""
_STAMP_BYTES, _INPUT_BYTES, _OUTPUT_BYTES = STAMP.itemsize, INPUT.itemsize, OUTPUT.itemsize

# The counters only ever grow.
POSTED, OBEYED, CHANGED, CHANGES_READ, TAPED, TAPE_READ, SNAPSHOT_WANTED, SNAPSHOT_AT, STOP = range(
    9
)


class Rings(NamedTuple):
    counters: NDArray[Any]
    batches: NDArray[Any]
    changes: NDArray[Any]
    reported: NDArray[Any]
    """The last state that went into `changes`, by tile and lane."""
    tape: NDArray[Any]
    """Bytes, a row for each slot. It has no rows unless the run is recorded."""
    snapshot: NDArray[Any]
    """Bytes: room for the arrays of a Scan, one after the other."""


@entry
def read_counter(counters: Any, index: int) -> int:
    return int(atomic_load(counters, index))


@entry
def set_counter(counters: Any, index: int, value: int) -> None:
    atomic_swap(counters, index, value)


@inner
def take_commands(rings: Rings, scan: Scan, number: int) -> None:
    for i in range(rings.counters[OBEYED], atomic_load(rings.counters, POSTED)):
        batch = rings.batches[i % len(rings.batches)]
        obey(scan, batch.address, batch["count"])
        batch.scan = number
        atomic_swap(rings.counters, OBEYED, i + 1)


@inner
def report_changes(rings: Rings, scan: Scan, outputs: int, number: int) -> None:
    """While the ring is full a change waits, so the last state of a lane is never lost."""
    counters = rings.counters
    for t in range(len(scan.shapes)):
        result, lanes, changed = record_at(outputs, t, OUTPUT), scan.shapes[t].lanes, False
        for j in lane_range(0, lanes):
            changed |= result.state[j] != rings.reported[t, j]
        for j in range(lanes if changed else 0):
            full = counters[CHANGED] - atomic_load(counters, CHANGES_READ) == len(rings.changes)
            if result.state[j] != rings.reported[t, j] and not full:
                change = rings.changes[counters[CHANGED] % len(rings.changes)]
                change.scan, change.lane, change.state = number, t * LANES + j, result.state[j]
                rings.reported[t, j] = result.state[j]
                atomic_swap(counters, CHANGED, counters[CHANGED] + 1)


@inner
def tape_scan(rings: Rings, scan: Scan, stamp: Any, inputs: int, outputs: int) -> None:
    """A scan that finds the tape full is left out. Its number shows the gap."""
    counters, tiles = rings.counters, len(scan.shapes)
    if counters[TAPED] - atomic_load(counters, TAPE_READ) < len(rings.tape):
        slot = address_of(rings.tape) + counters[TAPED] % len(rings.tape) * rings.tape.shape[1]
        slot = _append(slot, address_of(stamp), _STAMP_BYTES)
        _append(_append(slot, inputs, tiles * _INPUT_BYTES), outputs, tiles * _OUTPUT_BYTES)
        atomic_swap(counters, TAPED, counters[TAPED] + 1)
    if atomic_load(counters, SNAPSHOT_WANTED):
        place = _append(address_of(rings.snapshot), address_of(scan.head), scan.head.nbytes)
        place = _append(place, address_of(scan.loops), scan.loops.nbytes)
        place = _append(place, address_of(scan.shapes), scan.shapes.nbytes)
        place = _append(place, address_of(scan.strategies), scan.strategies.nbytes)
        place = _append(place, address_of(scan.blocks), scan.blocks.nbytes)
        _append(place, address_of(scan.numbers), scan.numbers.nbytes)
        counters[SNAPSHOT_AT] = stamp[0].scan + 1
        atomic_swap(counters, SNAPSHOT_WANTED, 0)


@inner
def _append(place: int, source: int, size: int) -> int:
    copy_bytes(place, source, size)
    return place + size
