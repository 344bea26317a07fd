"""The control law, for one tile of loops.

The controller R·u = T·r − S·y is split into a `level`, where the output would rest if the inputs
stayed as they are, and a transient p that only changes of the inputs excite. With w the last
output as it was applied, less its feedforward, each scan is

    d[i]  = p[i] + R[i]·(level − w)                     R is 0 without integral action
    p[i]  = d[i] + d[i+1] − A[i+1]·d[0] + T[i]·Δr − S[i]·Δy
    level = (w, or else the bias) + k_sp·r − k_pv·y
    out   = limit(level + p[0] + feedforward)           rate first, then range

A holds the anti-windup poles. Because p is a deviation from rest, a transfer with no step is
p = 0, and new gains can keep p as it is.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lambdaloop.kernel.codes import LARGEST, Mode
from lambdaloop.kernel.coefficients import COUNT, K_PV, K_SP, ORDER, A, R, S, T
from lambdaloop.kernel.jit import inline, inner
from lambdaloop.kernel.native import pick
from lambdaloop.kernel.tiles import Tile, aligned_zeros, fill, lane_range, tile_type, tiles_for

AUTO, MANUAL, TRACK, HOLD = (int(mode) for mode in Mode)
SKIP = 4
"""As a lane's `wanted` mode: leave it exactly as it is."""

LONGEST_GAP = 5
"""Scans without control after which the state is out of date. Seeding sooner would drop the
proportional action each time that a sample is lost."""
UNSEEDED = LONGEST_GAP + 1
UNSTARTED = UNSEEDED + 1
"""As `idle`: begin from rest and respond to the first error, as a textbook does."""

BALANCE_SCANS = 50
TINY = 1e-200
"""A decaying state is cut off here, before it turns denormal and slows the scan."""

LAW_FIELDS: dict[str, Any] = dict(  # noqa: C408
    # Inputs
    sp=float,
    pv=float,
    feedforward=float,
    applied=float,  # what really reached the process since the last scan; NaN if it was `out`
    wanted=int,
    demand=float,  # the output in manual or track
    # Settings
    k=(float, COUNT),
    low=float,
    high=float,
    step=float,  # the rate limit times the period
    # State
    p=(float, ORDER),
    level=float,
    last_sp=float,
    last_pv=float,
    last_ff=float,
    idle=int,  # scans since the law last ran
    offset=float,  # without integral action: the bias, plus what is left of a transfer's difference
    fade=float,  # the step by which offset returns to the bias; 0 once it has
    approach=float,  # the step by which an output that is outside the limits comes in
    # Results
    out=float,
    mode=int,
    limited=int,  # 1 if the output was held below what was asked, −1 if above
    # Used at transfers only
    bias=float,  # NaN: take the first output
    anchored=int,  # the bias is final
    balance_scans=float,
)
LAW = tile_type(**LAW_FIELDS)


@inline
def usable(value: float) -> bool:
    return abs(value) <= LARGEST


@inline
def clip(value: float, low: float, high: float) -> Any:
    value = pick(value > low, value, low)
    return pick(value < high, value, high)


@inline
def flush(value: float) -> Any:
    return pick(abs(value) < TINY, 0.0, value)


@inline
def update(condition: bool, new: float, old: float) -> Any:
    """The sum keeps LLVM from making a masked store of this, which is slow on AMD processors."""
    return pick(condition, new, old) + 0.0


@inner
def step_lanes(law: Tile, first: int, end: int) -> None:
    """One scan of the lanes from `first` up to `end`."""
    unfinished = False
    for j in lane_range(first, end):
        unfinished |= _advance(law, j)
    if unfinished:
        for j in lane_range(first, end):
            _finish(law, j)


@inline
def _advance(law: Tile, j: int) -> bool:
    """One scan of lane j, the same work in every mode. True if `_finish` has more to do."""
    k, p, sp, pv, wanted, idle = law.k, law.p, law.sp[j], law.pv[j], law.wanted[j], law.idle[j]
    last, last_ff, step, ff = law.out[j], law.last_ff[j], law.step[j], law.feedforward[j]

    w = pick(usable(law.applied[j]), law.applied[j], last) - last_ff
    gap, dr, dy = law.level[j] - w, sp - law.last_sp[j], pv - law.last_pv[j]
    d0, d1 = p[0, j] + k[R + 0, j] * gap, p[1, j] + k[R + 1, j] * gap
    d2, d3 = p[2, j] + k[R + 2, j] * gap, p[3, j] + k[R + 3, j] * gap
    p0 = d0 + (d1 - k[A + 0, j] * d0) + (k[T + 0, j] * dr - k[S + 0, j] * dy)
    p1 = d1 + (d2 - k[A + 1, j] * d0) + (k[T + 1, j] * dr - k[S + 1, j] * dy)
    p2 = d2 + (d3 - k[A + 2, j] * d0) + (k[T + 2, j] * dr - k[S + 2, j] * dy)
    p3 = d3 - k[A + 3, j] * d0 + (k[T + 3, j] * dr - k[S + 3, j] * dy)
    level = pick(integrates(law, j), w, law.offset[j]) + _drive(law, j, sp, pv)
    # Limited before the sum: otherwise the state would cancel what the rate limit holds back.
    ff = pick(usable(ff), clip(ff, last_ff - step, last_ff + step), last_ff)
    asked = level + p0 + ff

    able = (wanted == AUTO) & usable(sp) & usable(pv)
    running = able & (idle < UNSEEDED) & (abs(asked) < math.inf)
    direct, due = (wanted == MANUAL) | (wanted == TRACK), wanted != SKIP
    asked = pick(running, asked, pick(direct, law.demand[j], last))
    low, high, approach = law.low[j], law.high[j], law.approach[j]
    out = clip(asked, last - step, last + step)
    out = clip(out, clip(low, -math.inf, last + approach), clip(high, last - approach, math.inf))
    law.out[j] = out = pick(running | (wanted == MANUAL), out, asked)

    p[0, j], p[1, j] = flush(pick(running, p0, p[0, j])), flush(pick(running, p1, p[1, j]))
    p[2, j], p[3, j] = flush(pick(running, p2, p[2, j])), flush(pick(running, p3, p[3, j]))
    law.level[j] = update(running, level, law.level[j])
    law.last_ff[j] = update(running, ff, last_ff)
    law.last_sp[j] = update(running, sp, law.last_sp[j])
    law.last_pv[j] = update(running, pv, law.last_pv[j])
    law.idle[j] = pick(running, 0, pick(direct, UNSEEDED, idle + (due & (idle < UNSEEDED))))
    # The masks, like `update`, keep these two stores plain.
    law.mode[j] = pick(due, pick(direct | able, wanted, HOLD), law.mode[j]) & 3
    law.limited[j] = (int(asked > out) - int(asked < out)) + (law.limited[j] & (int(due) - 1))
    strays = (wanted == TRACK) & ((out < low) | (out > high))
    return bool((able ^ running) | (running & (law.fade[j] != 0)) | strays)


@inline
def integrates(law: Tile, j: int) -> bool:
    return bool(law.k[R, j] != 0)


@inline
def _drive(law: Tile, j: int, sp: float, pv: float) -> float:
    return float(law.k[K_SP, j] * sp - law.k[K_PV, j] * pv)


@inner
def _finish(law: Tile, j: int) -> None:
    """The rare part of a scan, after `_advance`. It does nothing to a lane that has no need."""
    if law.wanted[j] == TRACK:
        plan_approach(law, j)
    elif law.wanted[j] == AUTO and law.mode[j] == AUTO:
        if law.idle[j]:
            ff = law.feedforward[j]
            seed(law, j, law.sp[j], law.pv[j], ff if usable(ff) else law.last_ff[j])
        fade = law.fade[j]
        if fade:
            law.offset[j] = clip(law.bias[j], law.offset[j] - fade, law.offset[j] + fade)
            law.fade[j] = 0.0 if law.offset[j] == law.bias[j] else fade


@inner
def start_from_rest(law: Tile, j: int) -> None:
    """Before a scan: if this lane is UNSTARTED and can start, seed it with no error."""
    able = law.wanted[j] == AUTO and usable(law.sp[j]) and usable(law.pv[j])
    if able and law.idle[j] == UNSTARTED:
        seed(law, j, law.pv[j], law.pv[j], 0.0)


@inner
def seed(law: Tile, j: int, sp: float, pv: float, ff: float) -> None:
    """Set the state as if these inputs had stood for ever, with the output where it is."""
    for i in range(ORDER):
        law.p[i, j] = 0.0
    law.last_sp[j], law.last_pv[j], law.last_ff[j], law.idle[j] = sp, pv, ff, 0
    law.level[j] = law.out[j] - ff
    if not law.anchored[j]:
        first = law.out[j] if math.isnan(law.bias[j]) else law.bias[j]
        law.bias[j], law.anchored[j] = first - ff - _drive(law, j, sp, sp), True
    _balance(law, j)


@inner
def _balance(law: Tile, j: int) -> None:
    """Without integral action, a difference that was kept would be a lasting offset: fade it."""
    law.offset[j] = law.level[j] - _drive(law, j, law.last_sp[j], law.last_pv[j])
    law.fade[j] = 0.0 if integrates(law, j) else _stride(law, j, abs(law.offset[j] - law.bias[j]))


@inner
def absorb(law: Tile, j: int, jump: float) -> None:
    """Before a scan in which the feedforward will have jumped: keep that from the output."""
    law.last_ff[j] += jump
    law.level[j] -= jump
    _balance(law, j)


@inner
def plan_approach(law: Tile, j: int) -> None:
    excess = max(law.out[j] - law.high[j], law.low[j] - law.out[j], 0.0)
    law.approach[j] = law.step[j] if law.step[j] < math.inf else _stride(law, j, excess)


@inline
def _stride(law: Tile, j: int, distance: float) -> float:
    return float(distance / law.balance_scans[j] * (1 + 1e-9))  # rounding must not add a scan


@inner
def adopt(law: Tile, j: int, k: Any, keep_state: bool) -> None:
    """Take new coefficients between two scans, with no step."""
    gap = law.level[j] - (law.out[j] - law.last_ff[j])
    for i in range(ORDER):
        law.p[i, j] += (law.k[R + i, j] - k[R + i]) * gap  # so that d stays as it is
    for i in range(COUNT):
        law.k[i, j] = k[i]
    if not keep_state:
        law.idle[j] = max(law.idle[j], UNSEEDED)
    elif law.idle[j] < UNSEEDED:
        _balance(law, j)


def new_tiles(lanes: int, dtype: np.dtype[np.void] = LAW) -> NDArray[np.void]:
    tiles = aligned_zeros(tiles_for(lanes), dtype)
    tiles["wanted"], tiles["applied"] = SKIP, math.nan
    return tiles


def initialise(
    tiles: NDArray[np.void],
    lanes: NDArray[np.intp],
    k: ArrayLike,
    *,
    limits: ArrayLike,
    step: ArrayLike,
    balance_scans: ArrayLike,
    bias: ArrayLike,
) -> None:
    """Set lanes up to seed at their `out` on their first scan. A bias of NaN is the default."""
    low, high = np.reshape(limits, (-1, 2)).T
    k = np.reshape(k, (-1, COUNT))
    fields = {
        "k": k,
        "wanted": AUTO,
        "low": low,
        "high": high,
        "out": np.clip(0, low, high),
        "step": step,
        "approach": step,
        "balance_scans": np.maximum(balance_scans, 1),
        "bias": bias,
        "anchored": ~np.isnan(bias),
        "idle": UNSEEDED,
    }
    for field, values in fields.items():
        fill(tiles, field, lanes, values)
