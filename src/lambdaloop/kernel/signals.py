"""Judge the measurements, and the setpoints that come from tags."""

import math
from typing import Any

from lambdaloop.kernel.codes import Quality
from lambdaloop.kernel.jit import inline, inner
from lambdaloop.kernel.law import LONGEST_GAP, flush, update, usable
from lambdaloop.kernel.native import pick
from lambdaloop.kernel.tiles import Tile, lane_range

GOOD, UNCERTAIN, BAD, WRONG_TYPE, NOT_A_NUMBER, STALE, OUT_OF_RANGE, FROZEN = map(float, Quality)


@inner
def judge(loop: Tile, given: Tile, lanes: int, age: float, scans: float, period: float) -> None:
    """`scans` is 1, and more after missed ones."""
    for j in lane_range(0, lanes):
        value, measured = given.pv[j], loop.measured[j]
        unchanged_for = pick(value == loop.reading[j], loop.unchanged_for[j] + scans * period, 0.0)
        quality = _quality(loop, j, value, given.pv_quality[j], age)
        quality = pick((quality == GOOD) & (unchanged_for >= loop.frozen_after[j]), FROZEN, quality)
        good, gap = quality == GOOD, loop.gap[j] + scans
        smoothed = flush(value + loop.smoothing[j] * (measured - value))
        measured = update(good, pick(gap > LONGEST_GAP + 1, value, smoothed), measured)
        loop.reading[j], loop.unchanged_for[j], loop.gap[j] = (
            value,
            unchanged_for,
            pick(good, 0, gap),
        )
        loop.quality[j], loop.measured[j] = quality, measured
        loop.pv[j] = pick(good, measured, math.nan)
        loop.source[j] = given.sp[j]
        loop.sp_quality[j] = _quality(loop, j, given.sp[j], given.sp_quality[j], age)


@inline
def _quality(loop: Tile, j: int, value: float, status: float, age: float) -> Any:
    inside = (value >= loop.valid_low[j]) & (value <= loop.valid_high[j])
    own = pick(inside, GOOD, pick(usable(value), OUT_OF_RANGE, NOT_A_NUMBER))
    accepted = (status == GOOD) | ((status == UNCERTAIN) & (loop.accept_uncertain[j] != 0))
    return pick(age <= loop.stale_after[j], pick(accepted, own, status), STALE)
