"""Whether a loop's model still explains what the process did.

In closed loop a load moves the output too, and then no model fits. So only a stretch in which
the setpoint or a manual output moved can speak against the model.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from lambdaloop.kernel.codes import Mode
from lambdaloop.model import Model
from lambdaloop.runtime.recording.trends import Trend
from lambdaloop.sampling import Array, state_space
from lambdaloop.tuning.shapes import total_time

MOST_MISFIT, LATEST = 0.25, 6
_POINTS, _MOST_POINTS = 200, 4_000_000


class Agreement(NamedTuple):
    verdict: Literal["fits", "differs", "not tested", "none"]
    misfit: float = math.nan
    """The error beyond noise, over the movement that the model predicts."""
    gain_ratio: float = math.nan
    """The factor on the model's gain that would fit best."""


def agreement(model: Model | None, trend: Trend, period: float) -> Agreement:
    if not model:
        return Agreement("none")
    probed: list[tuple[float, ...]] = []
    others: list[tuple[float, ...]] = []
    span = max(8 * total_time(model), 40 * period)
    signals = trend.time, trend.applied, trend.pv, trend.sp, trend.mode
    for time, out, pv, sp, mode in zip(*(np.split(x, trend.gaps) for x in signals), strict=True):
        known = np.isfinite(out)
        if known.sum() < 20 or time[-1] - time[0] < span / 4:
            continue
        before = trend.readback[0] if time[0] == 0 else math.nan
        before = out[known][0] if math.isnan(before) else before
        predicted = _response(model, time, time[known], out[known] - before, period, span)
        # After a gap, or where the cap cut the recording, the process may not have been at rest.
        start = time[0] if time[0] == 0 else time[0] + span / 4
        edges = np.arange(start, max(time[-1] - span / 2, start + period), span / 2)
        for part in map(slice, *np.searchsorted(time, [edges, edges + span])):
            if score := _score(model, time[part], pv[part], predicted[part]):
                was_probed = trend.writing and _probed(sp[part], pv[part], out[part], mode[part])
                (probed if was_probed else others).append(score)
    if not (scores := (probed or others)[-LATEST:]):
        return Agreement("not tested")
    misfits, ratios, movements = np.transpose(scores)
    order = np.argsort(misfits)
    weight = np.cumsum(movements[order])
    middle = order[np.searchsorted(weight, weight[-1] / 2)]
    if misfits[middle] > MOST_MISFIT and not probed:
        return Agreement("not tested")
    verdict: Literal["fits", "differs"] = "fits" if misfits[middle] <= MOST_MISFIT else "differs"
    return Agreement(verdict, float(misfits[middle]), float(ratios[middle]))


def _probed(sp: Array, pv: Array, out: Array, mode: Array) -> bool:
    def moved(signal: Array, within: Mode) -> float:
        moves = np.diff(signal)[(mode[1:] == within) & (mode[:-1] == within)]
        return float(np.ptp(np.nancumsum(np.r_[0, moves])))

    pv_span, out_span = (np.fmax.reduce(x) - np.fmin.reduce(x) for x in (pv, out))
    return bool(moved(sp, Mode.AUTO) > pv_span / 2 or moved(out, Mode.MANUAL) > out_span / 2)


def _score(model: Model, time: Array, pv: Array, predicted: Array) -> tuple[float, ...] | None:
    """Misfit, gain ratio and movement. None if too little should have happened to tell."""
    good = np.isfinite(pv)
    if good.sum() < 10:
        return None
    pv, predicted, time = (x[good] - x[good].mean() for x in (pv, predicted, time))
    if model.integrator:  # it ramps under any steady load
        pv, predicted = (x - time * (x @ time) / (time @ time) for x in (pv, predicted))
    residual, movement = pv - predicted, float(predicted.std())
    noise = float(np.diff(residual).std()) / math.sqrt(2)
    if movement <= 2 * noise + 1e-9:
        return None
    misfit = math.sqrt(max(residual.var() - noise**2, 0)) / movement
    return misfit, float(pv @ predicted / (predicted @ predicted)), movement


def _response(
    model: Model, time: Array, out_time: Array, out: Array, period: float, span: float
) -> Array:
    """At `time`, from rest, to an output that is held between its own times."""
    from scipy import linalg, signal

    step = max(span / _POINTS / 2, (time[-1] - time[0]) / _MOST_POINTS, period / 4)
    grid = time[0] + step * np.arange(math.ceil((time[-1] - time[0]) / step) + 2)
    out_time = np.r_[out_time, grid[-1]]
    area = np.interp(grid, out_time, np.r_[0, np.cumsum(out * np.diff(out_time))])
    held = np.append(np.diff(area) / step, 0)
    a, b, c, d = state_space(model)
    response = d * held
    if model.order:
        a, b, *_ = signal.cont2discrete((a, b[:, None], c[None], d), step)
        # In triangular form each state is a first-order filter, and no digits are lost.
        a, basis = linalg.schur(a, output="complex")
        b, states = basis.conj().T @ b[:, 0], np.zeros((len(a), len(grid)), complex)
        for i in reversed(range(len(a))):
            states[i] = signal.lfilter([0, 1], [1, -a[i, i]], b[i] * held + a[i] @ states)
        response = response + (c @ basis @ states).real
    return np.asarray(np.interp(time - model.delay, grid, response, left=0))
