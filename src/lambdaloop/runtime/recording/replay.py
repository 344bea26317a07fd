"""Recorded inputs and commands through the scan again, from each snapshot to the next."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.errors import InputError
from lambdaloop.kernel import state
from lambdaloop.kernel.image import INPUT, OUTPUT, new_frame
from lambdaloop.kernel.jit import compile_for
from lambdaloop.kernel.scan import COMMAND, obey, scan_once
from lambdaloop.kernel.state import Scan
from lambdaloop.kernel.tiles import LANES, aligned_zeros
from lambdaloop.runtime import build, strategies
from lambdaloop.runtime.recording.reading import Progress, Recording, Scans
from lambdaloop.sampling import Array

_RECORD_TYPES = {
    "head": state.HEAD,
    "loops": state.LOOP,
    "shapes": state.SHAPE,
    "strategies": state.STRATEGY,
    "blocks": state.BLOCK,
}
_BLANKS = {"loops": build.BLANK, "strategies": strategies.BLANK}


class Difference(NamedTuple):
    scan: int
    time: float
    loop: str
    field: str
    recorded: float
    replayed: float

    @property
    def size(self) -> float:
        return abs(self.replayed - self.recorded)


@dataclass
class Replay:
    scans: int = 0
    """That were compared."""
    differing: int = 0
    first: Difference | None = None
    largest: float = 0.0
    """Of any loop's `out`."""
    unchecked: int = 0
    """Scans that could not be compared, as they or what they need is damaged."""
    first_unchecked: int | None = None

    @property
    def identical(self) -> bool:
        return not (self.differing or self.unchecked)


def replay(recording: Recording, window: range, progress: Progress = lambda *_: None) -> Replay:
    result = Replay()
    for stretch in recording.stretches(window):
        snapshot, commands = recording.snapshot(stretch.start), recording.commands(stretch)
        reached = stretch.start
        if snapshot is not None and commands is not None:
            scan = restore(snapshot)
            for scans in recording.read(stretch):
                count = int((scans.number == reached + np.arange(len(scans.number))).sum())
                outputs = _run(scan, recording.about["lanes"], scans, count, commands)
                _compare(result, recording.names, scans, outputs, window)
                reached += count
                progress(max(reached - window.start, 0), len(window))
                if count < len(scans.number):
                    break
        rest = range(max(reached, window.start), stretch.stop)
        end = min(
            [rest.stop, *(gap.scan for gap in recording.gaps(stretch) if gap.scan in stretch)]
        )
        if end > rest.start:
            result.first_unchecked = result.first_unchecked if result.unchecked else rest.start
            result.unchecked += end - rest.start
    return result


def restore(snapshot: Mapping[str, NDArray[Any]]) -> Scan:
    """A field that is newer than the recording is as in a loop that makes no use of it."""
    arrays = {"numbers": snapshot["numbers"].astype(float)}
    for name, dtype in _RECORD_TYPES.items():
        arrays[name] = _by_name(snapshot[name], dtype, _BLANKS.get(name, {}))
    return Scan(**arrays)


def _by_name(stored: NDArray[Any], dtype: np.dtype[np.void], blank: Mapping[str, Any]) -> Any:
    array = aligned_zeros(len(stored), dtype)
    for field in dtype.names or ():
        if field not in (stored.dtype.names or ()):
            array[field] = blank.get(field, 0)
        elif stored[field].shape == array[field].shape:
            array[field] = stored[field]
        else:
            raise InputError(f'The state "{field}" in the recording does not fit this release.')
    return array


def _run(
    scan: Scan, lanes: list[int], scans: Scans, count: int, commands: Mapping[int, list[Any]]
) -> dict[str, Array]:
    """The outputs of the first `count` scans, laid out as the recorded ones."""
    tiles, (tile, lane) = len(scan.loops), np.divmod(lanes, LANES)
    inputs, outputs = (new_frame(count * tiles, t).reshape(count, tiles) for t in (INPUT, OUTPUT))
    for field in scans.inputs.keys() & set(INPUT.names or ()):
        inputs[field][:, tile, lane] = scans.inputs[field][:, :count].T
    step, given, result = compile_for(scan_once, scan, 0, 0, 0.0, 0), inputs.ctypes, outputs.ctypes
    address, result_address = given.data, result.data
    stamps = scans.number.astype(int), scans.age, scans.missed.astype(int)
    for number, age, missed in zip(*(each[:count].tolist() for each in stamps), strict=True):
        for stored in commands.get(number, ()):
            batch = _by_name(stored, COMMAND, {})
            obey(scan, batch.ctypes.data, len(batch))
        step(scan, address, result_address, age, missed)
        address += tiles * INPUT.itemsize
        result_address += tiles * OUTPUT.itemsize
    shared = [field for field in scans.outputs if field in (OUTPUT.names or ())]
    return {field: outputs[field][:, tile, lane].T for field in shared}


def _compare(
    result: Replay, names: list[str], scans: Scans, outputs: dict[str, Array], window: range
) -> None:
    fields = sorted(outputs, key=lambda field: field != "out")  # the one to name, if it differs
    replayed = np.array([outputs[field] for field in fields])
    recorded = np.array([scans.outputs[field][:, : replayed.shape[2]] for field in fields])
    inside = scans.number[: replayed.shape[2]] >= window.start
    # Processors differ in the sign that they give a NaN.
    both_nan = np.isnan(replayed) & np.isnan(recorded)
    differs = (replayed.view(np.int64) != recorded.view(np.int64)) & ~both_nan & inside
    result.scans += int(inside.sum())
    if not differs.any():
        return
    by_scan = differs.any(axis=(0, 1))
    result.differing += int(by_scan.sum())
    sizes = abs(replayed[0] - recorded[0])[differs[0]]
    result.largest = float(np.fmax.reduce(sizes, initial=result.largest))
    if not result.first:
        i = int(by_scan.argmax())
        field, row = np.argwhere(differs[:, :, i])[0]
        where = int(scans.number[i]), float(scans.time[i]), names[row], fields[field]
        values = float(recorded[field, row, i]), float(replayed[field, row, i])
        result.first = Difference(*where, *values)
