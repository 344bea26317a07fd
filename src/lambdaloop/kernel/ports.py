"""Whether the plant is using a loop's output, and what it has instead. This is the gateway's half
of the handshake; `dcs.py` is the other."""

import math
from typing import Any

import numpy as np

from lambdaloop.kernel.codes import Reason
from lambdaloop.kernel.image import LAST_COUNT, next_count
from lambdaloop.kernel.jit import inline, inner
from lambdaloop.kernel.law import clip, update, usable
from lambdaloop.kernel.native import pick
from lambdaloop.kernel.state import DIRECT, HANDSHAKE, SHADOW
from lambdaloop.kernel.tiles import Tile, lane_range

STARTING, READS_LOST = float(Reason.STARTING), float(Reason.READS_LOST)
WRITE_REFUSED, WATCHING = float(Reason.WRITE_REFUSED), float(Reason.WATCHING)
OTHER_GATEWAY, DCS_SILENT = float(Reason.OTHER_GATEWAY), float(Reason.DCS_SILENT)
WRITES_LOST, NOT_GRANTED = float(Reason.WRITES_LOST), float(Reason.NOT_GRANTED)
BAD_HANDSHAKE = float(Reason.BAD_HANDSHAKE)

ROUNDING = 1e-4
"""The share of its limits by which an output may come back changed, and count as ours."""
GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples have fractions that lie far apart."""


@inner
def read_back(loop: Tile, given: Tile, lanes: int, age: float, paused: float) -> None:
    """What holds for every port. Without a handshake, it is all.

    A loop that writes to a tag controls only once the server has accepted a write. Until then it
    sends back what it reads, so no outage is too short to be followed by a fresh start.
    """
    for j in lane_range(0, lanes):
        linked, written = _linked(loop, j, age), given.written[j]
        follow, refused = pick(linked, given.applied[j], math.nan), written < 0
        shadow, direct = loop.port[j] == SHADOW, loop.port[j] == DIRECT
        accepted = (written >= 0) | (not (direct | refused))
        # After a pause the inputs may be fresh again, though someone has moved the valve meanwhile.
        ours = abs(follow - loop.drive[j]) <= ROUNDING * (loop.high[j] - loop.low[j])
        overtaken = direct & (paused >= loop.stale_after[j]) & (not ours)
        loop.heard[j] = linked & pick(shadow, usable(follow), accepted) & (not overtaken)
        loop.follow[j], loop.applied[j] = follow, pick(shadow, follow, math.nan)
        reason = pick(linked, pick(refused, WRITE_REFUSED, STARTING), READS_LOST)
        loop.reason[j] = pick(age < math.inf, reason, STARTING)


@inner
def shake_hands(
    loop: Tile, given: Tile, result: Tile, lanes: int, age: float, elapsed: float, head: Any
) -> None:
    run_id, stopping = head.run_id, head.stopping != 0
    for j in lane_range(0, lanes):
        _watch(loop, given, j, _linked(loop, j, age), elapsed, run_id)
    for j in lane_range(0, lanes):
        linked = _linked(loop, j, age)
        _answer(loop, given, j, linked, elapsed, stopping)
        silence = pick((linked | stopping) & (loop.watch[j] <= 0), 0.0, math.nan)
        result.ready[j] = pick(loop.ready[j] != 0, 1.0, 0.0) + silence
        result.run_id[j] = run_id + silence
        result.init_ack[j] = loop.init_ack[j] + silence
        # With no VALUE beside it, a beat would vouch for whatever that tag holds.
        result.edge_beat[j] = pick(usable(loop.follow[j]), loop.beat[j], math.nan) + silence


@inline
def _linked(loop: Tile, j: int, age: float) -> bool:
    return bool((age <= loop.stale_after[j]) & (age < loop.timeout[j]))


@inline
def _watch(loop: Tile, given: Tile, j: int, linked: bool, elapsed: float, run_id: float) -> None:
    """Keep out while another gateway may be writing."""
    timeout, watch = loop.timeout[j], loop.watch[j]
    beat, seen_id = given.edge_beat[j], given.run_id[j]
    watching = watch > 0
    dark_for = pick(linked, 0.0, loop.dark_for[j]) + elapsed
    foreign = linked & (seen_id > 0) & (seen_id != run_id)
    beating = watching & _moved(beat, loop.seen_edge_beat[j])
    blind = watching & (not (linked & usable(beat)))
    # A server may show the last gateway's id for a while after our first write.
    replaced = foreign & (loop.confirmed[j] != 0)
    intruded = replaced | (foreign & (loop.talking_for[j] > timeout))
    watch = pick(
        beating | blind | (dark_for >= timeout), clip(watch, timeout, math.inf), watch - elapsed
    )
    # Random by the id, and new each time, so that two gateways that met do not come back together.
    lot = GOLDEN * run_id * clip(given.dcs_beat[j], 1.0, LAST_COUNT)
    watch = pick(intruded, timeout * (1 + lot - np.floor(lot)), watch)
    watch = pick(loop.port[j] == HANDSHAKE, watch, 0.0)
    talking = watch <= 1e-6 * elapsed
    loop.watch[j], loop.dark_for[j] = pick(talking, 0.0, watch), dark_for
    # Count on from the beat that the DCS has seen, or ours would look late to it.
    inherited = (not talking) & (beat >= 0) & (beat <= LAST_COUNT) & (seen_id != run_id)
    loop.seen_edge_beat[j], loop.beat[j] = beat, update(inherited, beat, loop.beat[j])
    loop.rival[j] = (not talking) & ((loop.rival[j] != 0) | replaced | (beating & foreign))
    loop.talking_for[j] = pick(talking, loop.talking_for[j] + elapsed, 0.0)
    loop.confirmed[j] = talking & ((loop.confirmed[j] != 0) | (linked & (seen_id == run_id)))


@inline
def _answer(loop: Tile, given: Tile, j: int, linked: bool, elapsed: float, stopping: bool) -> None:
    timeout, granted, written = loop.timeout[j], given.granted[j], given.written[j]
    follow, init_id = loop.follow[j], given.init_id[j]
    reset = pick(loop.target_is_setpoint[j] != 0, given.achieved[j], follow)
    sound = usable(follow) & usable(granted) & usable(init_id) & usable(given.limited[j])

    dcs_moved = sound & _moved(given.dcs_beat[j], loop.seen_dcs_beat[j])
    echo_moved = linked & _moved(given.beat_echo[j], loop.seen_echo[j])
    dcs_silent_for = pick(dcs_moved, 0.0, loop.dcs_silent_for[j] + elapsed)
    echo_silent_for = pick(echo_moved, 0.0, loop.echo_silent_for[j] + elapsed)
    loop.dcs_silent_for[j], loop.echo_silent_for[j] = dcs_silent_for, echo_silent_for
    loop.seen_dcs_beat[j], loop.seen_echo[j] = given.dcs_beat[j], given.beat_echo[j]

    # A beat vouches for values that the server has acknowledged.
    acknowledged = (written > 0) & (written != loop.seen_written[j])
    beat = loop.beat[j]
    loop.beat[j] = update(acknowledged & usable(follow), next_count(beat), beat)
    loop.seen_written[j] = written

    # READY returns only once the DCS has let go, so a grant from before a fault is never taken up.
    # A write that was given up may yet land, and only a newer beat shows the DCS that it is late.
    # So no grant is invited until the beat has moved on.
    free = sound & (granted == 0) & (written > 0)
    fit = pick(loop.ready[j] != 0, not lasting(loop, j), free & (loop.faulty_for[j] == 0))
    in_touch = (loop.confirmed[j] != 0) & (dcs_silent_for < timeout) & (echo_silent_for < timeout)
    in_touch &= (written > 0) | (granted != 0)
    ready = fit & in_touch & (loop.unfit[j] == 0) & (not stopping)
    init_ack = update(free, init_id, loop.init_ack[j])
    loop.ready[j], loop.init_ack[j] = ready, init_ack

    ours, heard = loop.port[j] == HANDSHAKE, ready & sound & (granted != 0) & (init_id == init_ack)
    loop.heard[j] = (loop.heard[j] != 0) & (heard | (not ours))
    loop.reason[j] = update(ours & linked, _why(loop, given, j, sound, heard), loop.reason[j])
    reset = pick(usable(reset), reset, follow)
    loop.applied[j] = update(ours & (given.limited[j] > 0), reset, loop.applied[j])


@inline
def _why(loop: Tile, given: Tile, j: int, sound: bool, granted: bool) -> Any:
    """The reason to show if the loop does not drive in this scan. The later lines win."""
    timeout, dcs_silent_for = loop.timeout[j], loop.dcs_silent_for[j]
    unechoed = (loop.echo_silent_for[j] >= timeout) & (loop.talking_for[j] >= timeout)
    reason = pick(unechoed, WRITES_LOST, NOT_GRANTED)
    # When the controller stops, the echo may be the first of the two to time out.
    reason = pick(dcs_silent_for >= pick(unechoed, timeout / 2, timeout), DCS_SILENT, reason)
    reason = pick(granted, STARTING, reason)
    reason = pick(given.written[j] < 0, WRITE_REFUSED, reason)
    reason = pick(loop.watch[j] > 0, pick(loop.rival[j] != 0, OTHER_GATEWAY, WATCHING), reason)
    counters = given.dcs_beat[j] + given.beat_echo[j] + given.edge_beat[j] + given.run_id[j]
    return pick(sound & usable(counters), reason, BAD_HANDSHAKE)


@inline
def _moved(count: float, before: float) -> bool:
    return (count < before) | (count > before)  # false if either is NaN


@inline
def lasting(loop: Tile, j: int) -> bool:
    return bool(loop.faulty_for[j] > loop.bad_after[j])
