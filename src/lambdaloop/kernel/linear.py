"""Linear blocks with dead time, and curves. Their numbers stand in one flat array.

A block is a `Sampled`. From its `start` come d, c, b_new, b_old, the state at rest for an input of
1, the state, room for its change, the matrix, and a ring of past inputs.
"""

from typing import Any

import numpy as np

from lambdaloop.errors import InputError
from lambdaloop.kernel.jit import inline, inner
from lambdaloop.kernel.law import clip, flush
from lambdaloop.kernel.state import BLOCK
from lambdaloop.sampling import Sampled

_C, _B_NEW, _B_OLD, _REST, _STATE, _CHANGE, _MATRIX = range(7)
MAX_BYTES = 2**30


class Store:
    """Collects the blocks and numbers, before the first scan."""

    def __init__(self) -> None:
        self._blocks: list[tuple[int, ...]] = []
        self._parts: list[tuple[int, Any]] = []
        self.size = 0

    def add(self, values: Any, room: int = 0) -> int:
        start, values = self.size, np.ravel(values)
        self._parts.append((start, values))
        self.size += len(values) + room
        if self.size * 8 > MAX_BYTES:
            raise InputError(
                "the delays of all loops together need more than the limit of 1 GB. "
                "Use a longer period."
            )
        return start

    def add_table(self, rows: Any) -> int:
        return self.add([len(rows), *np.ravel(rows)])

    def add_block(self, system: Sampled, *, settles: bool = False) -> int:
        """Only a block that `settles` can be given to `settle`."""
        change, b_new, b_old, c, d, delay, direct_delay = system
        n, length = len(c), max(delay + 2, direct_delay)
        rest = np.linalg.solve(-change, b_new + b_old) if settles and n else np.zeros(n)
        values = np.concatenate([[d], c, b_new, b_old, rest, np.zeros(2 * n), change.ravel()])
        self._blocks.append((n, self.add(values, length), delay, direct_delay, length, 0))
        return len(self._blocks) - 1

    def arrays(self) -> tuple[Any, Any]:
        numbers = np.zeros(self.size)
        for start, values in self._parts:
            numbers[start : start + len(values)] = values
        return np.array(self._blocks, BLOCK), numbers


@inline
def _at(shape: Any, part: int, i: int) -> Any:
    start, order = shape
    return np.uintp(start + 1 + part * order + i)  # unsigned: no check for wrapping


@inline
def _past(block: Any, back: int) -> Any:
    place = block.newest - back
    return _at(_shape(block), _MATRIX + block.order, place + (place < 0) * block.length)


@inline
def _shape(block: Any) -> tuple[int, int]:
    """Read once: for all that LLVM knows, each store to `numbers` changes the block."""
    return block.start, block.order


@inline
def respond(block: Any, numbers: Any, now: float) -> float:
    """The output in this scan. The input `now` counts only for a block with no delay at all."""
    shape, output = _shape(block), numbers[np.uintp(block.start)]
    if output:
        output *= numbers[_past(block, block.direct_delay - 1)] if block.direct_delay else now
    if block.order == 1:
        return float(output + numbers[_at(shape, _C, 0)] * numbers[_at(shape, _STATE, 0)])
    for i in range(block.order):
        output += numbers[_at(shape, _C, i)] * numbers[_at(shape, _STATE, i)]
    return float(output)


@inline
def advance(block: Any, numbers: Any, value: float) -> None:
    """Hold this input for one period."""
    block.newest = block.newest + 1 if block.newest + 1 < block.length else 0
    start, order = _shape(block)
    newest, new, old = _past(block, 0), _past(block, block.delay), _past(block, block.delay + 1)
    numbers[newest] = value
    if order == 1:  # the usual plant, for which a constant lets LLVM drop the loops
        _integrate((start, np.int64(1)), numbers, numbers[new], numbers[old])
    else:
        _integrate((start, order), numbers, numbers[new], numbers[old])


@inline
def _integrate(shape: Any, numbers: Any, new: float, old: float) -> None:
    n = shape[1]
    for i in range(n):
        change = numbers[_at(shape, _B_NEW, i)] * new + numbers[_at(shape, _B_OLD, i)] * old
        for k in range(n):
            change += numbers[_at(shape, _MATRIX + i, k)] * numbers[_at(shape, _STATE, k)]
        numbers[_at(shape, _CHANGE, i)] = change
    for i in range(n):
        state = _at(shape, _STATE, i)
        numbers[state] = flush(numbers[state] + numbers[_at(shape, _CHANGE, i)])


@inner
def settle(block: Any, numbers: Any, value: float) -> None:
    """As if this input had stood for ever, for a block with no delay."""
    shape = _shape(block)
    for i in range(block.order):
        numbers[_at(shape, _STATE, i)] = numbers[_at(shape, _REST, i)] * value


@inner
def on_curve(numbers: Any, table: int, x: float) -> float:
    """Straight lines between the table's points (x, y), and level beyond them."""
    y = numbers[table + 2]
    for at in range(table + 1, table + 2 * int(numbers[table]) - 1, 2):
        share = (x - numbers[at]) / (numbers[at + 2] - numbers[at])
        y += clip(share, 0.0, 1.0) * (numbers[at + 3] - numbers[at + 1])
    return float(y)


@inner
def under_curve(numbers: Any, table: int, x: float) -> float:
    """The integral of `on_curve` from its first point to x."""
    left, area = numbers[table + 1], 0.0
    for at in range(table + 3, table + 2 * int(numbers[table]), 2):
        right = clip(x, left, numbers[at])
        area += (right - left) * on_curve(numbers, table, (left + right) / 2)
        left = right
    return float(area + (x - left) * on_curve(numbers, table, x))
