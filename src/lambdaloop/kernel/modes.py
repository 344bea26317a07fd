"""Choose each loop's setpoint and mode, and report what came of it."""

import math
from typing import Any

import numpy as np

from lambdaloop.kernel.codes import Reason
from lambdaloop.kernel.image import RESTRAINED
from lambdaloop.kernel.jit import inline, inner
from lambdaloop.kernel.law import AUTO, HOLD, MANUAL, SKIP, TRACK, UNSEEDED, clip, update, usable
from lambdaloop.kernel.native import pick
from lambdaloop.kernel.ports import WATCHING, lasting
from lambdaloop.kernel.signals import GOOD
from lambdaloop.kernel.state import DIRECT, HANDSHAKE, SHADOW
from lambdaloop.kernel.tiles import Tile, lane_range

BAD_PV, BAD_SP = float(Reason.BAD_PV), float(Reason.BAD_SP)
INNER_HELD, SAFE_VALUE = float(Reason.INNER_HELD), float(Reason.SAFE_VALUE)
NOT_HEARD, STOPPED = float(Reason.NOT_HEARD), float(Reason.STOPPED)


@inline
def driving(loop: Tile, j: int) -> bool:
    """Every transfer passes through one scan in track, so the output starts where the plant is."""
    return bool((loop.heard[j] != 0) & (loop.synced[j] != 0))


@inner
def choose(loop: Tile, first: int, end: int, scans: float, head: Any) -> None:
    elapsed, stopping = scans * head.period, head.stopping != 0
    for j in lane_range(first, end):
        _choose_setpoint(loop, j)
    for j in lane_range(first, end):
        _choose_mode(loop, j, scans, elapsed, stopping)
    for j in lane_range(first, end if scans > 1 else first):
        missed = int((scans - 1) / loop.every[j])
        loop.idle[j] = min(loop.idle[j] + missed, UNSEEDED)


@inline
def _choose_setpoint(loop: Tile, j: int) -> None:
    low, high, pv, remote = loop.sp_low[j], loop.sp_high[j], loop.measured[j], loop.remote[j] != 0
    elsewhere = (loop.reason[j] >= WATCHING) & (loop.reason[j] <= NOT_HEARD)
    lent = pick(driving(loop, j), loop.manual[j] != 0, elsewhere)
    follows = (loop.sp_tracks[j] != 0) & lent & usable(pv)
    sp_quality = update(remote, loop.sp_quality[j], GOOD)
    target = pick(remote & (sp_quality == GOOD), loop.source[j], loop.target[j])
    target = pick(follows | (not usable(target)), pv, target)
    target = pick(usable(target), clip(target, low, high), target)
    last = pick(follows | (not usable(loop.working_sp[j])), pv, loop.working_sp[j])
    step = clip(loop.sp_step[j], 0.0, loop.ramp_step[j])
    sp = pick(
        usable(last), clip(target, last - step, last + step), pick(step < math.inf, last, target)
    )
    loop.target[j], loop.working_sp[j], loop.sp_quality[j] = target, sp, sp_quality
    loop.sp[j] = pick(sp_quality == GOOD, sp, math.nan)


@inline
def _choose_mode(loop: Tile, j: int, scans: float, elapsed: float, stopping: bool) -> None:
    drives, manual, follow = driving(loop, j), loop.manual[j] != 0, loop.follow[j]
    bad_pv, bad_sp = loop.quality[j] != GOOD, loop.sp_quality[j] != GOOD
    loop.faulty_for[j] = pick(bad_pv | bad_sp, loop.faulty_for[j] + elapsed, 0.0)
    # A stop needs no fresh read to go there: the safe value does not depend on the plant's.
    failed = drives & lasting(loop, j) & (not manual)
    to_safety = usable(loop.safe[j]) & pick(stopping, loop.port[j] != SHADOW, failed)
    countdown = loop.countdown[j] - scans
    due = countdown <= 0

    wanted = pick(due, pick(manual | to_safety, MANUAL, AUTO), SKIP)
    wanted = pick(drives, wanted, pick(usable(follow), TRACK, HOLD))
    loop.wanted[j] = pick(stopping, pick(to_safety, TRACK, HOLD), wanted)  # no scan is left to ramp
    loop.demand[j] = pick(to_safety, loop.safe[j], pick(drives, loop.manual_out[j], follow))
    loop.synced[j] = drives | to_safety | (usable(follow) & (not stopping))
    loop.countdown[j] = pick(due, loop.every[j], countdown)

    reason = pick(bad_pv, BAD_PV, pick(bad_sp, BAD_SP, pick(usable(loop.pv[j]), 0.0, INNER_HELD)))
    reason = pick(drives, pick(manual, 0.0, reason), loop.reason[j])
    loop.reason[j] = pick(to_safety, SAFE_VALUE, pick(stopping, STOPPED, reason))


@inner
def take_output(loop: Tile, first: int, end: int) -> None:
    for j in lane_range(first, end):
        loop.drive[j] = update(loop.synced[j] != 0, loop.out[j], loop.drive[j])


@inner
def publish(loop: Tile, given: Tile, result: Tile, lanes: int) -> None:
    for j in lane_range(0, lanes):
        port, reason, drive = loop.port[j], loop.reason[j], loop.drive[j]
        by_hand = (loop.manual[j] != 0) & (reason == 0)
        loop.manual_out[j] = update(by_hand, loop.manual_out[j], drive)
        writes = (port == DIRECT) | (port == HANDSHAKE)
        writes &= (loop.synced[j] != 0) & (loop.watch[j] <= 0)
        result.value[j], result.out[j] = pick(writes, drive, math.nan), drive
        result.sp[j], result.target[j] = loop.working_sp[j], loop.target[j]
        result.pv[j], result.readback[j] = loop.measured[j], loop.follow[j]
        # Choices among constants: AVX2 cannot turn a vector of integers into floats.
        restrained = usable(loop.applied[j]) & (port <= HANDSHAKE) & (reason == 0)
        limited = pick(loop.limited[j] < 0, -1.0, pick(restrained, float(RESTRAINED), 0.0))
        result.limited[j] = pick(loop.limited[j] > 0, 1.0, limited)
        mode = pick(loop.mode[j] & 1 != 0, 1.0, 0.0) + pick(loop.mode[j] & 2 != 0, 2.0, 0.0)
        shed = np.floor(given.shed_reason[j])  # a fraction would spill into the other digits
        state = pick(loop.remote[j] != 0, 16.0, 0.0) + pick(loop.manual[j] != 0, 1.0, 0.0)
        state = state * 16 + pick((shed >= 0) & (shed < 16), shed, 0.0)
        state = ((state * 16 + loop.sp_quality[j]) * 16 + loop.quality[j]) * 16 + reason
        result.state[j] = state * 16 + pick(reason == SAFE_VALUE, float(HOLD), mode)
