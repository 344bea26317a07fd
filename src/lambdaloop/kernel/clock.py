"""The real-time thread: it sleeps to absolute deadlines, allocates nothing and takes no lock."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from lambdaloop.kernel.image import WRITER, hand_over, take_newest
from lambdaloop.kernel.jit import entry, inner
from lambdaloop.kernel.native import address_of, atomic_load, clock_gettime, clock_nanosleep, send
from lambdaloop.kernel.rings import STOP, Rings, report_changes, take_commands, tape_scan
from lambdaloop.kernel.scan import scan_once
from lambdaloop.kernel.state import Scan
from lambdaloop.kernel.tiles import record_type
from lambdaloop.kernel.world import World, act, sense

SECOND = 1_000_000_000
LONGEST_SLEEP = SECOND // 20
"""So that a stop is seen soon, whatever the period."""
_MONOTONIC, _ABSOLUTE, _NO_WAIT_OR_SIGNAL = 1, 1, 0x4040  # Linux's values

BINS, BINS_PER_OCTAVE, FIRST_BIN = 1280, 32, 100
"""Bin i of a histogram ends at FIRST_BIN·(2^((i + 1)/BINS_PER_OCTAVE) − 1) nanoseconds."""
LATENESS, SCAN_TIME = range(2)

# Times are nanoseconds on the monotonic clock.
TIMING = record_type(
    period=int,
    deadline=int,
    until=int,
    wake=int,  # a socket that gets a byte after each scan; −1 for none
    scans=int,
    overruns=int,  # deadlines that were skipped
    missed=int,  # those since the last scan
    last_scan=int,
    longest=(int, 2),  # LATENESS and SCAN_TIME
    total=(float, 2),
)


class Clock(NamedTuple):
    timing: NDArray[Any]
    histograms: NDArray[Any]
    timespec: NDArray[Any]
    stamp: NDArray[Any]
    inputs: NDArray[Any]
    """Three frames, a row each."""
    arrived: NDArray[Any]
    """When each did, in seconds."""
    input_exchange: NDArray[Any]
    outputs: NDArray[Any]
    numbers: NDArray[Any]
    """How many scans there had been when each frame of outputs was done."""
    output_exchange: NDArray[Any]


@entry
def keep_time(clock: Clock, rings: Rings, scan: Scan, world: World, span: int) -> None:
    """Scan for `span` nanoseconds, or until STOP is set."""
    timing, timespec = clock.timing[0], clock.timespec
    timing.deadline = _now(timespec)  # here, or the way in from Python would count as lateness
    timing.until = timing.deadline + span
    while not atomic_load(rings.counters, STOP):
        now = _now(timespec)
        if now >= timing.deadline and timing.deadline < timing.until:
            tick(clock, rings, scan, world, now)
            if timing.wake >= 0:
                send(timing.wake, address_of(timespec), 1, _NO_WAIT_OR_SIGNAL)
            close_tick(clock, _now(timespec))
        elif now >= timing.until:
            break
        else:
            wake_at = min(timing.deadline, timing.until, now + LONGEST_SLEEP)
            timespec[0], timespec[1] = wake_at // SECOND, wake_at % SECOND
            clock_nanosleep(_MONOTONIC, _ABSOLUTE, address_of(timespec), 0)


@entry
def tick(clock: Clock, rings: Rings, scan: Scan, world: World, now: int) -> None:
    """The scan that is due. A world with plants in it stands in for the link."""
    timing, stamp = clock.timing[0], clock.stamp[0]
    _count(clock, LATENESS, now - timing.deadline)
    _skip(timing, (min(now, timing.until - 1) - timing.deadline) // timing.period)
    newest, filling = take_newest(clock.input_exchange), clock.output_exchange[WRITER]
    inputs, outputs = address_of(clock.inputs[newest]), address_of(clock.outputs[filling])
    stamp.scan, stamp.time, stamp.missed = timing.scans, now / SECOND, timing.missed
    stamp.age = max(stamp.time - clock.arrived[newest], 0.0)
    if len(world.plants):
        sense(world, inputs)
        stamp.age = world.head[0].age

    take_commands(rings, scan, stamp.scan)
    scan_once(scan, inputs, outputs, stamp.age, stamp.missed)

    act(world, outputs)
    report_changes(rings, scan, outputs, stamp.scan)
    tape_scan(rings, scan, clock.stamp, inputs, outputs)
    timing.deadline += timing.period
    timing.scans, timing.missed, timing.last_scan = timing.scans + 1, 0, now
    clock.numbers[filling] = timing.scans
    hand_over(clock.output_exchange)


@entry
def close_tick(clock: Clock, now: int) -> None:
    """Deadlines that passed during the scan are skipped: there is never a burst to catch up."""
    timing = clock.timing[0]
    _count(clock, SCAN_TIME, now - timing.last_scan)
    _skip(timing, (min(now, timing.until) - 1 - timing.deadline) // timing.period + 1)


@inner
def _skip(timing: Any, deadlines: int) -> None:
    if deadlines > 0:
        timing.deadline += deadlines * timing.period
        timing.overruns += deadlines
        timing.missed += deadlines


@inner
def _count(clock: Clock, kind: int, time: int) -> None:
    timing = clock.timing[0]
    timing.longest[kind], timing.total[kind] = (
        max(timing.longest[kind], time),
        timing.total[kind] + time,
    )
    place = int(math.log2(1 + max(time, 0) / FIRST_BIN) * BINS_PER_OCTAVE)
    clock.histograms[kind, min(place, BINS - 1)] += 1


@inner
def _now(timespec: Any) -> int:
    clock_gettime(_MONOTONIC, address_of(timespec))
    return int(timespec[0] * SECOND + timespec[1])
