"""The law's entry points for `Controller` and `Bank`.

They take the tiles by address: numba needs longer to unpack an array of records than to step it.
"""

from typing import Any

import numpy as np

from lambdaloop.kernel.jit import entry
from lambdaloop.kernel.law import LAW, UNSTARTED, adopt, plan_approach, start_from_rest, step_lanes
from lambdaloop.kernel.native import record_at
from lambdaloop.kernel.tiles import LANES


@entry
def step_one(address: int, sp: float, pv: float, feedforward: float, applied: float) -> float:
    law = record_at(address, 0, LAW)
    law.sp[0], law.pv[0], law.feedforward[0], law.applied[0] = sp, pv, feedforward, applied
    if law.idle[0] == UNSTARTED:
        start_from_rest(law, 0)
    step_lanes(law, 0, 1)
    return float(law.out[0])


@entry
def step_many(address: int, count: int, sp: Any, pv: Any, into: Any) -> bool:
    """False, with nothing done, if an array has the wrong length."""
    if not len(sp) == len(pv) == len(into) == count:
        return False
    for first in range(0, count, LANES):
        law = record_at(address, first // LANES, LAW)
        lanes = min(LANES, count - first)
        # A loop each, or they stay scalar. Unsigned, or numba checks for an index from the end.
        for j in range(lanes):
            law.sp[j] = sp[np.uintp(first + j)]
        for j in range(lanes):
            law.pv[j] = pv[np.uintp(first + j)]
        unstarted = 0
        for j in range(lanes):
            unstarted += law.idle[j] == UNSTARTED
        for j in range(lanes if unstarted else 0):
            start_from_rest(law, j)
        step_lanes(law, 0, lanes)
        for j in range(lanes):
            into[np.uintp(first + j)] = law.out[j]
    return True


@entry
def set_extras(address: int, feedforward: Any, applied: Any) -> None:
    for i in range(len(applied)):
        law = record_at(address, i // LANES, LAW)
        law.feedforward[i % LANES], law.applied[i % LANES] = feedforward[i], applied[i]


@entry
def retune(address: int, lane: int, k: Any, keep_state: bool) -> None:
    adopt(record_at(address, lane // LANES, LAW), lane % LANES, k, keep_state)


@entry
def plan_approaches(address: int, count: int) -> None:
    for lane in range(count):
        plan_approach(record_at(address, lane // LANES, LAW), lane % LANES)
