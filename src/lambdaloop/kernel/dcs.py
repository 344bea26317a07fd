"""A simulated DCS: its half of the handshake, and a local controller to shed to."""

import math
from typing import Any

from lambdaloop.kernel.codes import Shed
from lambdaloop.kernel.image import LAST_COUNT, next_count
from lambdaloop.kernel.jit import inner
from lambdaloop.kernel.law import AUTO, TRACK, clip, step_lanes, usable
from lambdaloop.kernel.tiles import Tile, record_type

MATCH = 0.005
"""The share of the span within which VALUE must be of APPLIED, for a grant."""

DCS = record_type(
    timeout=float,
    span=float,
    low=float,
    high=float,
    step=float,
    reach_low=float,  # what its own loop can achieve, where the target is its setpoint
    reach_high=float,
    # The operator's, and faults to try
    request=int,
    local_auto=int,  # else the target stays where it is while the gateway does not have it
    local_sp=float,
    move_to=float,  # moves the target by hand, once; then NaN
    interlock=int,
    trip_to=float,  # where an interlock forces the target; NaN leaves it
    frozen=int,
    watchdog=int,
    # The gateway's tags, as last written
    value=float,
    ready=float,
    init_ack=float,
    run_id=float,
    edge_beat=float,
    # Its own tags
    applied=float,
    limited=int,
    achieved=float,
    init_id=float,
    granted=int,
    dcs_beat=float,
    beat_echo=float,
    shed_reason=int,
    # Memory
    requested=int,
    waited=float,
    mark=float,
    mark_age=float,
    marked_run=float,
    granted_run=float,
)


@inner
def scan_dcs(dcs: Any, local: Tile, j: int, pv: float, period: float) -> None:
    if dcs.frozen:
        return
    moved = dcs.edge_beat != dcs.beat_echo
    dcs.dcs_beat, dcs.beat_echo = next_count(dcs.dcs_beat), dcs.edge_beat
    lead = (dcs.edge_beat - dcs.mark) % LAST_COUNT
    late = lead > LAST_COUNT // 2
    dcs.mark_age += period
    if dcs.run_id != dcs.marked_run:
        dcs.marked_run, dcs.mark, dcs.mark_age, late = dcs.run_id, dcs.edge_beat, math.inf, False
    elif lead and (not late or (moved and dcs.mark_age > dcs.timeout)):
        dcs.mark, dcs.mark_age, late = dcs.edge_beat, 0.0, False
    fault = _fault(dcs, dcs.mark_age < dcs.timeout - period / 2 or not dcs.watchdog)

    if dcs.request and not dcs.requested:
        dcs.init_id, dcs.shed_reason, dcs.waited = next_count(dcs.init_id), Shed.NONE, 0.0
    if dcs.granted:
        if fault:
            dcs.granted, dcs.request, dcs.shed_reason = False, False, fault
    elif dcs.request:
        dcs.waited += period
        matched = dcs.init_ack == dcs.init_id and abs(dcs.value - dcs.applied) <= MATCH * dcs.span
        if matched and not fault:
            dcs.granted, dcs.granted_run = True, dcs.run_id
        elif dcs.waited > 2 * dcs.timeout:
            dcs.request, dcs.shed_reason = False, Shed.NOT_GRANTED_IN_TIME
    dcs.requested = dcs.request
    _move(dcs, local, j, pv, late)


@inner
def _fault(dcs: Any, alive: bool) -> int:
    if dcs.interlock:
        return Shed.INTERLOCK.value
    if not dcs.request:
        return Shed.OPERATOR.value
    if dcs.granted and dcs.run_id != dcs.granted_run:
        return Shed.OTHER_GATEWAY.value
    if not alive:
        return Shed.BEAT_LOST.value
    if not dcs.ready:
        return Shed.NOT_READY.value
    return Shed.NONE.value if usable(dcs.value) else Shed.BAD_VALUE.value


@inner
def _move(dcs: Any, local: Tile, j: int, pv: float, late: bool) -> None:
    wanted = dcs.value if dcs.granted and not late else dcs.applied
    if usable(dcs.move_to) and not dcs.request:
        wanted, dcs.local_auto = dcs.move_to, False
    dcs.move_to = math.nan if wanted == dcs.applied or dcs.request else dcs.move_to
    local.pv[j], local.sp[j], local.demand[j] = pv, dcs.local_sp, dcs.applied
    local.wanted[j] = AUTO if dcs.local_auto and not (dcs.request or dcs.interlock) else TRACK
    step_lanes(local, j, j + 1)
    if local.wanted[j] == AUTO:
        wanted = local.out[j]
    else:
        dcs.local_sp = pv
    applied = clip(clip(wanted, dcs.applied - dcs.step, dcs.applied + dcs.step), dcs.low, dcs.high)
    dcs.applied = dcs.trip_to if dcs.interlock and usable(dcs.trip_to) else applied
    if local.wanted[j] == TRACK:
        local.out[j] = dcs.applied  # or it would undo the last move when it takes over
    dcs.achieved = clip(dcs.applied, dcs.reach_low, dcs.reach_high)
    at_low = wanted < dcs.applied or dcs.applied <= max(dcs.low, dcs.reach_low)
    at_high = wanted > dcs.applied or dcs.applied >= min(dcs.high, dcs.reach_high)
    dcs.limited = at_low + 2 * at_high
