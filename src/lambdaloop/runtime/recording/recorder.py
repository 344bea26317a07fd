"""The thread that takes scans from the tape to the disk. Nothing ever waits for it."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from threading import Event, Thread
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.errors import InputError
from lambdaloop.kernel import rings
from lambdaloop.kernel.image import INPUT, OUTPUT, cell_index
from lambdaloop.kernel.rings import STAMP, read_counter, set_counter
from lambdaloop.links.layout import Layout
from lambdaloop.runtime.recording import describe
from lambdaloop.runtime.recording.format import (
    STAMP_FIELDS,
    Block,
    Gap,
    pack_arrays,
    pack_json,
    pack_rows,
)
from lambdaloop.runtime.recording.store import DISK_ERRORS, Rows, Store, size_of
from lambdaloop.runtime.running import Change, Order, Runtime

log = logging.getLogger(__name__)

MB = 1_000_000
DEFAULT_CAP = 1000 * MB
COMMIT_EVERY, RETRY_AFTER, CLOSING_WAIT = 0.4, 2.0, 10.0
TAPE_SECONDS, TAPE_BYTES = 30.0, 32 * MB
"""The disk may stall until the tape is full, by whichever of these comes first."""
_BLOCK_BYTES, _SNAPSHOT_EVERY = 2 * MB, 4 * MB
_MOST_EVENTS = 100_000
_TOO_SLOW = "the recorder could not keep up"


def tape_slots(config: Config) -> int:
    """What a Runtime needs for being recorded."""
    slot = Layout(config).tiles * (INPUT.itemsize + OUTPUT.itemsize)
    return max(4, min(math.ceil(TAPE_SECONDS / config.period), TAPE_BYTES // slot))


class _Snapshot(NamedTuple):
    """The state before this scan and its commands."""

    scan: int
    data: bytes


class Recorder:
    """Enter it just before `runtime.start`, and leave it after `runtime.stop`.

    A scan is stored only if it follows a snapshot or a stored scan, and only with the commands
    that came before it. So whatever is in the file can be replayed.
    """

    def __init__(self, runtime: Runtime, pattern: Path, cap: int = DEFAULT_CAP) -> None:
        self._runtime, self._rings = runtime, runtime.engine.rings
        assert len(self._rings.tape), "the runtime was built without tape_slots"
        least = 200_000 + 8 * len(self._rings.snapshot)
        if cap < least:
            needed = math.ceil(least / MB)
            raise InputError(
                f"--record-size is too small for these loops. Give {needed} MB or more."
            )
        first: Rows = {
            "about": [(pack_json(describe.about(runtime)),)],
            "configurations": [(0, pack_json(describe.configuration(runtime.config)))],
        }
        self._store = Store(pattern, first, cap)
        self._cells = _cells(runtime.built.layout)
        self._portion = cap // 16
        self.recorded = self._lost = 0
        self._end = self._seen = 0  # the scan after the last one stored, and the last one taken
        self._origin = math.nan
        self._snapshot: _Snapshot | None = None
        self._asked, self._since_snapshot = False, 0
        self._trouble, self._retry_at = "", -math.inf
        self._orders: deque[Order] = deque()
        self._orders_heard, self._last_order = 0, 0
        self._events: deque[tuple[int, str, str]] = deque()
        self._most_events = min(_MOST_EVENTS, self._portion // 100)
        self._link_log = _Relay(self)
        self._closing = Event()
        self._thread = Thread(target=self._work, name="recorder", daemon=True)

    @property
    def path(self) -> Path:
        return self._store.path

    @property
    def lost(self) -> int:
        """Scans that never reached the file. Those that the cap has dropped do not count."""
        on_their_way = 2 * len(self._rings.tape)  # at most, while the disk does not answer
        self._lost = max(self._lost, self._scans - self.recorded - on_their_way)
        return self._lost

    def summary(self) -> dict[str, Any]:
        return {"file": str(self.path), "scans": self.recorded, "lost": self.lost}

    def __enter__(self) -> Self:
        self._store.begin()
        self._snapshot = _Snapshot(0, pack_arrays(self._runtime.engine.scan._asdict()))
        self._runtime.listeners.append(self._hear)
        self._runtime.unrecorded = lambda: self.lost
        logging.getLogger("lambdaloop.links").addHandler(self._link_log)
        self._thread.start()
        log.info("Recording to %s.", self.path)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("lambdaloop.links").removeHandler(self._link_log)
        self._runtime.listeners.remove(self._hear)
        self._closing.set()
        self._thread.join(CLOSING_WAIT)
        self._lost = self._scans - self.recorded
        if self.lost:
            why = "the disk does not answer" if self._thread.is_alive() else "see its gaps"
            log.warning("%s lacks %d of %d scans: %s.", self.path, self.lost, self._scans, why)

    @property
    def _scans(self) -> int:
        return int(self._runtime.engine.timing["scans"])

    def _hear(self, event: Change | Order) -> None:
        if isinstance(event, Order):
            self._orders.append(event)
            self._last_order = event.scan
            self._orders_heard += 1
        elif event.text:
            self.note(str(event.slot), event.text, event.scan)

    def note(self, name: str, text: str, scan: int | None = None) -> None:
        """Add an event of this loop, or of the run if `name` is empty. From any thread."""
        if len(self._events) < self._most_events:
            self._events.append((self._scans if scan is None else scan, name, text))

    def _work(self) -> None:
        period = self._runtime.engine.period
        usual = pause = min(COMMIT_EVERY, len(self._rings.tape) * period / 4)
        try:
            while not self._closing.wait(pause):
                pause = usual if self._commit() else min(usual, 0.02)
            self._retry_at = -math.inf
            for _ in self._rings.tape:  # each takes a scan or more, unless an order is amiss
                if self._commit():
                    break
            if self._scans > self._end:
                self._write({"gaps": [self._gap(self._end, self._scans)]})
            self._store.close()
        except Exception:
            log.exception("The recording has stopped. The loops go on.")

    def _commit(self) -> bool:
        """Store a portion of the tape. False if more was waiting."""
        counters = self._rings.counters
        # In this order: whatever came before a taped scan then shows in the later readings.
        taped = read_counter(counters, rings.TAPED)
        all_heard = read_counter(counters, rings.OBEYED) == self._orders_heard
        before = math.inf if all_heard else self._last_order
        self._collect_snapshot()

        rows: dict[str, list[Any]] = {"blocks": [], "snapshots": [], "gaps": []}
        end = self._end
        for block in self._take(taped, before):
            if self._snapshot and self._snapshot.scan == block.scan:
                rows["snapshots"].append(self._snapshot)
                rows["gaps"] += [self._gap(end, block.scan)] * (block.scan > end)
            elif block.scan != end:
                continue
            rows["blocks"].append(block)
            end = block.scan + block.scans
            if size_of(rows) > self._portion / 2:
                break
        if self._snapshot and self._snapshot.scan < self._seen:
            self._snapshot = None

        is_time = time.monotonic() >= self._retry_at
        if (rows["blocks"] or (is_time and (self._events or self._orders))) and self._write(rows):
            self._stored(rows, end)
        self._lost = max(self._lost, self._seen - self.recorded)
        due = self._since_snapshot > min(
            self._portion, max(_SNAPSHOT_EVERY, len(self._rings.snapshot))
        )
        if (due or self._end < self._seen) and is_time and not (self._asked or self._snapshot):
            self._asked = True
            set_counter(counters, rings.SNAPSHOT_WANTED, 1)
        return bool(counters[rings.TAPE_READ] == taped)

    def _collect_snapshot(self) -> None:
        counters = self._rings.counters
        if self._asked and not read_counter(counters, rings.SNAPSHOT_WANTED):
            arrays, place = {}, 0
            for name, like in self._runtime.engine.scan._asdict().items():
                arrays[name] = self._rings.snapshot[place : place + like.nbytes].view(like.dtype)
                place += like.nbytes
            self._snapshot = _Snapshot(int(counters[rings.SNAPSHOT_AT]), pack_arrays(arrays))
            self._asked = False

    def _take(self, taped: int, before: float) -> Iterator[Block]:
        """Blocks from the tape, which is freed as they go. One ends at a gap or a snapshot."""
        counters, tape = self._rings.counters, self._rings.tape
        most = max(1, min(_BLOCK_BYTES, self._portion) // (8 * len(self._cells)))
        while (first := int(counters[rings.TAPE_READ])) < taped:
            places = np.arange(first, min(taped, first + most)) % len(tape)
            stamps = tape[places, : STAMP.itemsize].view(STAMP)[:, 0]
            numbers, scan = stamps["scan"], int(stamps["scan"][0])
            fits = (numbers == scan + np.arange(len(numbers))) & (numbers < before)
            if self._snapshot and self._snapshot.scan > scan:
                fits &= numbers < self._snapshot.scan
            if not (count := int(fits.sum())):
                return
            if math.isnan(self._origin):
                self._origin = float(stamps["time"][0])
            stamps["time"] -= self._origin
            values = tape.view(np.float64)[places[:count], self._cells[:, None]]
            set_counter(counters, rings.TAPE_READ, first + count)
            self._seen = scan + count
            epoch = time.time() - time.monotonic() + self._origin
            head = [stamps[field][:count] for field in STAMP_FIELDS[:-1]]
            data = pack_rows(np.vstack([*head, np.full(count, epoch), values]))
            yield Block(scan, count, float(stamps["time"][0]), epoch, data)

    def _gap(self, first: int, end: int) -> Gap:
        return Gap(first, end - first, self._trouble or _TOO_SLOW)

    def _write(self, rows: Rows) -> bool:
        """With all that has happened. If it fails, the scans are lost and the rest is kept."""
        orders, events = list(self._orders), list(self._events)
        reloads = [
            (o.scan, pack_json(describe.configuration(o.config))) for o in orders if o.config
        ]
        happened: Rows = {
            "configurations": reloads,
            "commands": [(o.scan, pack_arrays({"commands": o.commands})) for o in orders],
            "events": [(order.scan, "", order.text) for order in orders] + events,
        }
        try:
            self._store.write({**rows, **happened})
        except DISK_ERRORS as error:
            if not self._trouble:
                log.error("Cannot write %s: %s. The loops go on, unrecorded.", self.path, error)
            self._trouble = f"the file could not be written: {error}"
            self._retry_at = time.monotonic() + RETRY_AFTER
            return False
        self._since_snapshot += size_of(happened)
        for queue, done in ((self._orders, orders), (self._events, events)):
            for _ in done:
                queue.popleft()
        return True

    def _stored(self, rows: Rows, end: int) -> None:
        for _, count, why in rows["gaps"]:
            log.warning("The recording goes on, after a gap of %d scans: %s.", count, why)
        if rows["blocks"]:
            self._trouble = ""
        if rows["snapshots"]:
            self._since_snapshot = 0
        self._since_snapshot += size_of({"blocks": rows["blocks"]})
        self._end, self.recorded = end, self.recorded + sum(block[1] for block in rows["blocks"])


class _Relay(logging.Handler):
    """What the link logs explains what the loops did next."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def emit(self, record: logging.LogRecord) -> None:
        self._recorder.note("", record.getMessage())


def _cells(layout: Layout) -> NDArray[np.intp]:
    """Where the rows of a block stand in a slot of the tape, seen as floats."""
    lanes, start = np.fromiter(layout.slots, np.intp), STAMP.itemsize // 8
    columns = []
    for frame in (INPUT, OUTPUT):
        columns += [start + cell_index(frame, field, lanes) for field in frame.names or ()]
        start += layout.tiles * frame.itemsize // 8
    return np.column_stack(columns).ravel()
