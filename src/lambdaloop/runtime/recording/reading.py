"""A recording, for those who read it. It may still be growing, and it may be damaged."""

import math
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config.fields import parse_time
from lambdaloop.config.problems import suggestion
from lambdaloop.errors import InputError
from lambdaloop.kernel.image import STATE_FIELDS
from lambdaloop.runtime.recording.format import (
    STAMP_FIELDS,
    UNPACKING_ERRORS,
    VERSION,
    Gap,
    log_of,
    unpack_arrays,
    unpack_json,
    unpack_rows,
    version_of,
)
from lambdaloop.sampling import Array

Progress = Callable[[int, int], None]

_BATCH_CELLS, _BATCH_SCANS = 1_000_000, 2000


class Scans(NamedTuple):
    """The last axis of each array is the scan."""

    number: Array
    time: Array
    """Seconds from the first scan of the run."""
    age: Array
    missed: Array
    epoch: Array
    inputs: dict[str, Array]
    """By field, with a row for each of the recording's `names`."""
    outputs: dict[str, Array]


class Event(NamedTuple):
    scan: int
    time: float
    unix_time: float
    name: str
    """Empty if it is the whole run's."""
    text: str


@contextmanager
def open_recording(path: Path) -> Iterator["Recording"]:
    try:
        version = version_of(path)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}).") from None
    if version is None:
        raise InputError(f"{path} is not a recording. `lambdaloop run --record FILE` makes one.")
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this lambdaloop reads up to {VERSION}. "
            "Upgrade lambdaloop."
        )
    # With no log, nobody is writing, and the folder need not be writable for SQLite's locks.
    real = path.resolve()
    uri = f"{real.as_uri()}?{'mode=ro' if log_of(real).exists() else 'immutable=1'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as db:
            db.text_factory = lambda data: data.decode(errors="replace")
            db.execute("BEGIN")  # one view, whatever a run adds or drops meanwhile
            yield Recording(path, db)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise damaged(path, error) from None


def damaged(path: Path, what: object) -> InputError:
    return InputError(
        f"{path} is damaged ({what}). If it is a copy, copy it again once the run has stopped, "
        "with its -wal file if it has one."
    )


class Recording:
    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.path, self._db = path, db
        self.about = self._json(self._one("SELECT data FROM about"), "its description")
        self.names: list[str] = self.about["names"]
        self.period: float = self.about["period"]
        self.row_of = {name: row for row, name in enumerate(self.names)}
        first = self._one("SELECT min(scan) FROM blocks") or 0
        end = self._one("SELECT scan + count FROM blocks ORDER BY scan DESC LIMIT 1") or 0
        if not isinstance(end, int) or not 0 <= first <= end:
            raise damaged(path, "its scans are out of order")
        self.whole = range(first, end)
        self._gaps = [Gap(*row) for row in db.execute("SELECT * FROM gaps WHERE count + 0 = count")]

    def _one(self, query: str, *values: float) -> Any:
        row = self._db.execute(query, values).fetchone()
        return row[0] if row else None

    def _json(self, data: bytes, what: str) -> Any:
        try:
            return unpack_json(data)
        except UNPACKING_ERRORS:
            raise damaged(self.path, f"{what} cannot be read") from None

    def loops(self, chosen: Sequence[str] = ()) -> list[str]:
        """Those that were chosen, or else all."""
        known: list[str] = self.about["loops"]
        for name in chosen:
            if name not in known:
                raise InputError(
                    f'--loop "{name}" is not in {self.path}. {suggestion(name, known)}'
                )
        return list(dict.fromkeys(chosen)) or known

    def configuration(self, window: range) -> dict[str, Any]:
        """The one in force at the window's end. See `describe.configuration`."""
        query = "SELECT data FROM configurations WHERE scan <= ? ORDER BY scan DESC LIMIT 1"
        return dict(self._json(self._one(query, max(window.stop - 1, 0)), "its configuration"))

    def gaps(self, window: range) -> list[Gap]:
        start, end = self._reach(window)
        return [gap for gap in self._gaps if start <= gap.scan < end]

    def _reach(self, window: range) -> tuple[float, float]:
        """A run may begin or end in a gap, which belongs to a window at that end."""
        start = 0 if window.start == self.whole.start else window.start
        return start, math.inf if window.stop == self.whole.stop else window.stop

    def events(self, window: range) -> Iterator[Event]:
        query = "SELECT * FROM events WHERE scan >= ? AND scan < ? ORDER BY scan, rowid"
        last, moment = None, (math.nan, math.nan)
        for scan, name, text in self._db.execute(query, self._reach(window)):
            if isinstance(scan, int):
                last, moment = scan, moment if scan == last else self.moment(scan)
                yield Event(scan, *moment, str(name), str(text))

    def moment(self, scan: int) -> tuple[float, float]:
        """Seconds from the run's first scan, and Unix time. In a gap they are estimates."""
        if scans := self._last_block("scan <= ?", max(scan, self.whole.start)):
            i = min(max(scan - int(scans.number[0]), 0), len(scans.number) - 1)
            time = float(scans.time[i] + (scan - scans.number[i]) * self.period)
            return time, time + float(scans.epoch[i])
        return math.nan, math.nan

    def window(self, start: str | float | None, end: str | float | None) -> range:
        """The numbers of the scans from one time to another, as a user writes them."""
        if (start is None and end is None) or not self.whole:
            return self.whole
        first = self.whole.start if start is None else self._scan_at("--from", start, "left")
        stop = self.whole.stop if end is None else self._scan_at("--to", end, "right")
        if not any(self.read(range(first, stop))):
            (t0, unix0), (t1, unix1) = self.moment(self.whole[0]), self.moment(self.whole[-1])
            raise InputError(
                f"No recorded scan lies between --from and --to: {self.path} runs from {t0:.6g} s "
                f"({local_time(unix0)}) to {t1:.6g} s ({local_time(unix1)})."
            )
        return range(first, stop)

    def _scan_at(self, option: str, given: str | float, side: Any) -> int:
        try:
            time, on_the_wall = parse_time(given), False
        except ValueError:
            try:
                time, on_the_wall = datetime.fromisoformat(str(given)).timestamp(), True
            except (ValueError, OverflowError):
                raise InputError(
                    f"{option} needs a time after the run's start, such as 90 or 2h; one before "
                    "its end, such as -10min; or a date and time, such as 2026-03-14T02:30."
                ) from None
        if time < 0 and not on_the_wall:
            time += self.moment(self.whole[-1])[0]
        scans = self._last_block("time + epoch <= ?" if on_the_wall else "time <= ?", time)
        if not scans:
            return self.whole.start
        times = scans.time + on_the_wall * scans.epoch
        return int(scans.number[0]) + int(np.searchsorted(times, time, side))

    def _last_block(self, condition: str, value: float) -> Scans | None:
        query = f"SELECT scan, count, data FROM blocks WHERE {condition} ORDER BY scan DESC"
        blocks = (self._unpack(*row) for row in self._db.execute(query, (value,)))
        return next((self._scans([rows]) for rows in blocks if rows is not None), None)

    def read(self, window: range) -> Iterator[Scans]:
        """In batches, without the gaps. What is damaged is left out too."""
        first = self._one("SELECT max(scan) FROM blocks WHERE scan <= ?", window.start)
        query = "SELECT scan, count, data FROM blocks WHERE scan >= ? AND scan < ? ORDER BY scan"
        most = min(_BATCH_SCANS, _BATCH_CELLS // self._height)
        batch, size = [], 0
        for scan, count, data in self._db.execute(query, (first or 0, window.stop)):
            if (rows := self._unpack(scan, count, data)) is None:
                continue
            batch.append(rows[:, max(window.start - scan, 0) : window.stop - scan])
            size += batch[-1].shape[1]
            if size > most:
                yield self._scans(batch)
                batch, size = [], 0
        if size:
            yield self._scans(batch)

    @property
    def _height(self) -> int:
        fields = len(self.about["inputs"]) + len(self.about["outputs"])
        return len(STAMP_FIELDS) + len(self.names) * fields

    def _unpack(self, scan: int, count: int, data: bytes) -> Array | None:
        with suppress(*UNPACKING_ERRORS):
            rows = unpack_rows(data, self._height, count)
            if (rows[0, 0], rows.shape[1]) == (scan, count):
                return rows
        return None

    def _scans(self, blocks: list[Array]) -> Scans:
        rows = np.hstack(blocks)
        number, time, age, missed, epoch = rows[: len(STAMP_FIELDS)]
        values = rows[len(STAMP_FIELDS) :].reshape(len(self.names), -1, len(number))
        fields = iter(values.swapaxes(0, 1))
        inputs, outputs = ({f: next(fields) for f in self.about[k]} for k in ("inputs", "outputs"))
        return Scans(number, time, age, missed, epoch, inputs, outputs)

    def stretches(self, window: range) -> list[range]:
        """From each snapshot to the next, so that they cover the window."""
        query = "SELECT scan FROM snapshots WHERE scan > ? AND scan < ? ORDER BY scan"
        later = self._db.execute(query, (self.whole.start, window.stop))
        starts = [self.whole.start, *(scan for (scan,) in later)]
        spans = map(range, starts, [*starts[1:], window.stop])
        return [span for span in spans if span.stop > window.start]

    def snapshot(self, scan: int) -> dict[str, NDArray[Any]] | None:
        """None if it is damaged."""
        with suppress(*UNPACKING_ERRORS):
            return unpack_arrays(self._one("SELECT data FROM snapshots WHERE scan = ?", scan))
        return None

    def commands(self, window: range) -> dict[int, list[NDArray[Any]]] | None:
        """The batches that came before each scan. None if one is damaged."""
        query = "SELECT * FROM commands WHERE scan >= ? AND scan < ? ORDER BY scan, rowid"
        found: dict[int, list[NDArray[Any]]] = {}
        with suppress(*UNPACKING_ERRORS):
            for scan, data in self._db.execute(query, (window.start, window.stop)):
                found.setdefault(scan, []).append(unpack_arrays(data)["commands"])
            return found
        return None


def digit(states: Array, field: str) -> NDArray[np.int8]:
    """One field of the output `state`."""
    place = STATE_FIELDS.index(field)
    return (states.astype(np.int64) >> 4 * place & 15).astype(np.int8)


def local_time(unix_time: float) -> str:
    if math.isnan(unix_time):
        return "time unknown"
    return datetime.fromtimestamp(unix_time).astimezone().isoformat(" ", "milliseconds")
