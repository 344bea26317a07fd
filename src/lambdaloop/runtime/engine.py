"""The scan's thread, and Python's end of everything that crosses to it."""

import logging
import math
import socket
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config.root import Realtime
from lambdaloop.errors import RunError
from lambdaloop.kernel import clock, image, rings
from lambdaloop.kernel.clock import SECOND, Clock
from lambdaloop.kernel.codes import Op
from lambdaloop.kernel.image import INPUT, OUTPUT, hand_over, new_frame, take_newest
from lambdaloop.kernel.jit import compile_for
from lambdaloop.kernel.rings import Rings, read_counter, set_counter
from lambdaloop.kernel.state import Scan
from lambdaloop.kernel.tiles import LANES
from lambdaloop.kernel.world import World
from lambdaloop.runtime.commands import Command, packed
from lambdaloop.runtime.realtime import favour_this_thread

log = logging.getLogger(__name__)

MOST_WAITING = 256
"""Batches of commands that may wait for a scan."""
SCAN_GRACE = 2.0
"""Seconds by which a scan may be overdue before it counts as stopped."""
_NEVER = 2**62


class Spread(NamedTuple):
    """In seconds. A percentile is the top of its bin, so it is up to 2.2% high."""

    p50: float
    p99: float
    max: float


class Engine:
    """With `portable`, a Python thread keeps the time, as it must on other systems than Linux."""

    def __init__(
        self, scan: Scan, world: World, *, tape_slots: int = 0, portable: bool | None = None
    ) -> None:
        self.scan, self.world = scan, world
        self.portable = sys.platform != "linux" if portable is None else portable
        self.period = float(scan.head[0]["period"])
        self.clock = _new_clock(len(scan.loops))
        self.rings = _new_rings(scan, tape_slots)
        self.timing = self.clock.timing[0]
        self.timing["period"], self.timing["wake"] = round(self.period * SECOND), -1
        self._waker: socket.socket | None = None
        self._waiting: deque[tuple[NDArray[np.void], object]] = deque()
        self._collected = 0
        self._posting, self._viewing, self._halt = Lock(), Lock(), Event()
        self._thread: Thread | None = None

    def compile(self) -> None:
        """All that runs from here on, so that nothing is compiled while loops are in control."""
        if self.portable:
            compile_for(clock.tick, self.clock, self.rings, self.scan, self.world, 0)
            compile_for(clock.close_tick, self.clock, 0)
        else:
            compile_for(clock.keep_time, self.clock, self.rings, self.scan, self.world, 0)
        for exchange in (hand_over, take_newest):
            compile_for(exchange, self.clock.input_exchange)
        set_counter(self.rings.counters, rings.STOP, read_counter(self.rings.counters, rings.STOP))

    def wake_after_each_scan(self, waker: socket.socket) -> None:
        self._waker, self.timing["wake"] = waker, waker.fileno()

    def start(self, wish: Realtime, duration: float | None = None) -> None:
        if self.portable:
            log.warning("A Python thread keeps the time on this system, so scans may be late.")

        def run() -> None:
            favour_this_thread(wish)
            self._keep_time(_NEVER if duration is None else min(round(duration * SECOND), _NEVER))

        self._thread = Thread(target=run, name="scan", daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return bool(self._thread and self._thread.is_alive())

    def halt(self) -> None:
        """End the thread. The outputs stay those of its last scan."""
        set_counter(self.rings.counters, rings.STOP, 1)
        self._halt.set()
        if self._thread:
            self._thread.join()

    def last_scan(self) -> None:
        """After `halt`: one more, at once, that drops READY and goes to the safe values."""
        set_counter(self.rings.counters, rings.STOP, 0)
        self._halt.clear()
        self._post([Command(Op.STOP)], None)
        self._keep_time(1)

    def _keep_time(self, span: int) -> None:
        timing, parts = self.timing, (self.clock, self.rings, self.scan, self.world)
        if not self.portable:
            clock.keep_time(*parts, span)
            return
        now = time.monotonic_ns()
        timing["deadline"], timing["until"] = now, now + span
        while not self._halt.is_set():
            now = time.monotonic_ns()
            if timing["deadline"] <= now and timing["deadline"] < timing["until"]:
                clock.tick(*parts, now)
                if self._waker:
                    with suppress(OSError):  # full: the link has enough to wake it
                        self._waker.send(b"!")
                clock.close_tick(self.clock, time.monotonic_ns())
            elif now >= timing["until"]:
                return
            else:
                self._halt.wait((min(timing["deadline"], timing["until"]) - now) / SECOND)

    def put_inputs(self, frame: NDArray[np.void]) -> None:
        """From one thread only."""
        free = self.clock.input_exchange[image.WRITER]
        self.clock.inputs[free].view(float)[:] = frame.view(float)
        self.clock.arrived[free] = time.monotonic()
        hand_over(self.clock.input_exchange)

    @contextmanager
    def newest(self) -> Iterator[tuple[int, NDArray[np.void]]]:
        """The count of scans, and the last one's outputs. Other readers wait; the scan does not."""
        with self._viewing:
            taken = take_newest(self.clock.output_exchange)
            yield int(self.clock.numbers[taken]), self.clock.outputs[taken]

    def post(self, commands: Sequence[Command], note: object = None) -> None:
        """They take effect together, before the next scan. `obeyed` gives the note back."""
        with self._posting:
            if len(self._waiting) >= MOST_WAITING:
                raise RunError(
                    "too many changes are waiting for the next scan. Try again after it."
                )
            self._post(commands, note)

    def _post(self, commands: Sequence[Command], note: object) -> None:
        batch, number = packed(commands), self._collected + len(self._waiting)
        self.rings.batches[number % len(self.rings.batches)] = batch.ctypes.data, len(batch), -1
        self._waiting.append((batch, note))
        set_counter(self.rings.counters, rings.POSTED, number + 1)

    def when_obeyed(self) -> Callable[[], bool]:
        """Gives a function that says whether `newest` shows all that has been posted until now."""
        counters = self.rings.counters
        posted = read_counter(counters, rings.POSTED)

        def shown() -> bool:
            if read_counter(counters, rings.OBEYED) < posted:
                return False
            if read_counter(counters, rings.POSTED) - posted >= len(self.rings.batches):
                return True  # so long ago that its place in the ring was used again
            with self.newest() as (scans, _):
                return bool(
                    scans > self.rings.batches["scan"][(posted - 1) % len(self.rings.batches)]
                )

        return shown

    @property
    def scanning(self) -> bool:
        """The last scan is recent, for its period. A thread that lives but is stuck is not."""
        age = (time.monotonic_ns() - int(self.timing["last_scan"])) / SECOND
        return self.running and self.timing["scans"] > 0 and age < self.period + SCAN_GRACE

    def obeyed(self) -> list[tuple[int, NDArray[np.void], Any]]:
        """Since the last call: the number of the scan that each batch came before, it, its note."""
        with self._posting:
            first, self._collected = (
                self._collected,
                read_counter(self.rings.counters, rings.OBEYED),
            )
            scans = self.rings.batches["scan"].take(range(first, self._collected), mode="wrap")
            return [(int(scan), *self._waiting.popleft()) for scan in scans]

    def changes(self) -> list[tuple[int, int, float]]:
        """Since the last call: scan, lane and packed state. From one thread only."""
        counters = self.rings.counters
        first, end = counters[rings.CHANGES_READ], read_counter(counters, rings.CHANGED)
        found = self.rings.changes[np.arange(first, end) % len(self.rings.changes)].tolist()
        set_counter(counters, rings.CHANGES_READ, end)
        return list(found)

    def spread(self, kind: int) -> Spread:
        """Of clock.LATENESS or clock.SCAN_TIME."""
        counts, longest = np.cumsum(self.clock.histograms[kind]), self.timing["longest"][kind]
        tops = bin_tops()[np.searchsorted(counts, np.array([0.5, 0.99]) * counts[-1])]
        return Spread(*np.minimum([*tops, math.inf], longest / SECOND).tolist())


def bin_tops() -> NDArray[np.float64]:
    """Of the histograms, in seconds."""
    octaves = np.arange(1, clock.BINS + 1) / clock.BINS_PER_OCTAVE
    return np.asarray(clock.FIRST_BIN * (np.exp2(octaves) - 1) / SECOND)


def _new_clock(tiles: int) -> Clock:
    return Clock(
        timing=np.zeros(1, clock.TIMING),
        histograms=np.full((2, clock.BINS), 0),
        timespec=np.zeros(2, np.int64),
        stamp=np.zeros(1, rings.STAMP),
        inputs=new_frame(3 * tiles, INPUT).reshape(3, tiles),
        arrived=np.full(3, -math.inf),
        input_exchange=image.new_exchange(),
        outputs=new_frame(3 * tiles, OUTPUT).reshape(3, tiles),
        numbers=np.zeros(3, np.int64),
        output_exchange=image.new_exchange(),
    )


def _new_rings(scan: Scan, tape_slots: int) -> Rings:
    """np.full touches each page now. With np.zeros the scan would wait for it later."""
    tiles = len(scan.loops)
    slot = rings.STAMP.itemsize + tiles * (INPUT.itemsize + OUTPUT.itemsize)
    return Rings(
        counters=np.zeros(rings.STOP + 1, np.int64),
        batches=np.zeros(MOST_WAITING + 1, rings.BATCH),  # one is kept for the stop
        changes=np.full(max(4096, tiles * LANES), np.zeros((), rings.CHANGE)),
        reported=np.full((tiles, LANES), math.nan),
        tape=np.full((tape_slots, slot), 0, np.uint8),
        snapshot=np.full(sum(part.nbytes for part in scan) * bool(tape_slots), 0, np.uint8),
    )
