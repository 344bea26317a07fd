"""Reasons not to trust a fit, in an engineer's words."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lambdaloop.identify.feedback import feedback
from lambdaloop.identify.glitches import runs
from lambdaloop.identify.response import STRUCTURES, Shape, Trend, regressors
from lambdaloop.identify.search import (
    Candidate,
    best_of,
    evaluate,
    independent_samples,
    regress,
    rms,
)
from lambdaloop.sampling import Array

MOST_STEPS = 12  # beyond this, a record is not a handful of steps to be compared one by one


class Finding(NamedTuple):
    reason: str
    refuses: bool = False


def findings(
    best: Candidate, brief: Candidate, ranges: dict[str, Any], spike_times: Array
) -> list[Finding]:
    """What is wrong with a fit. `brief` is the fit on a view that is quick to refit."""
    automatic = [Finding(*found) for found in feedback(best, _misfit(best))]
    return [
        *_swapped(best),
        *automatic,
        *_nonlinear(brief),
        *_ended_early(best),
        *_coarse_sampling(best, spike_times),
        *_unexplained(best, ranges, widest=0.3 if automatic else 0.6),
    ]


def _swapped(best: Candidate) -> Iterator[Finding]:
    """The measurement goes in a few clean steps, and the output wanders after them."""
    trend = best.trend
    jumps = np.abs(np.diff(trend.pv)) > 0.2 * np.ptp(trend.pv)
    rest = np.abs(np.diff(trend.pv))[~jumps].sum()
    stepped = 0 < jumps.sum() <= MOST_STEPS and rest < 0.1 * np.ptp(trend.pv)
    smooth = np.abs(trend.moves).max() < 0.5 * np.ptp(trend.levels)
    if stepped and smooth and len(trend.moves) > 10 * jumps.sum():
        yield Finding(
            "The measurement moves only in a few jumps while the output moves smoothly. Either "
            "--pv-column and --out-column are swapped, or the valve sticks.",
            refuses=True,
        )


def _misfit(best: Candidate) -> float:
    """The error that is not sample-to-sample noise, against the movement that is explained."""
    noise = rms(np.diff(best.residuals)) / math.sqrt(2)
    columns = regressors(best.trend, best.shape, best.dynamics)
    forced = 1 + best.shape.lead
    response = columns[:, :forced] @ best.weights[:forced]
    # An integrator's response holds a ramp that its drift cancels.
    background = columns[:, forced : forced + 1 + best.shape.integrator]
    explained = min(rms(regress(background, response)[1]), float(np.std(best.trend.pv)))
    return math.sqrt(max(best.rmse**2 - noise**2, 0)) / max(explained, 1e-100)


def _unexplained(best: Candidate, ranges: dict[str, Any], widest: float) -> Iterator[Finding]:
    """`widest` is the relative range of the gain beyond which it means nothing."""
    low, high = ranges["gain"]
    spread = (high - low) / (2 * abs(best.gain))
    misfit = _misfit(best)
    # A search over delays and lags finds some response even in pure noise.
    others = regressors(best.trend, best.shape, best.dynamics)[:, 1 + best.shape.lead :]
    gained = (rms(regress(others, best.trend.pv)[1]) / max(best.rmse, 1e-100)) ** 2 - 1
    if spread > widest or gained * len(best.residuals) < 30 or (misfit > 0.7 and spread > 0.15):
        yield Finding(
            "The output's moves do not explain the measurement well enough to give a gain: there "
            "is too little excitation against noise and disturbances. Make larger or longer "
            "steps in manual, or pick out a test with --from and --to.",
            refuses=True,
        )
    elif spread > 0.2:
        yield Finding(
            f"The gain is known only to ±{spread:.0%}. Make larger steps, or more of them."
        )
    elif misfit > 0.13:
        yield Finding(
            f"The model misses movement {misfit:.0%} as large as what it explains, beyond noise: "
            "a disturbance came during the test, or the process is not linear. See the chart.",
            refuses=misfit > 1,
        )


def _ended_early(best: Candidate) -> Iterator[Finding]:
    trend = best.trend
    watched = trend.watched - best.delay
    large = np.abs(trend.moves) > 0.2 * np.ptp(trend.levels)
    one_step = (large & (trend.move_times < trend.time[-1] - best.delay)).sum() == 1
    lag = _rise(best)
    if best.shape.integrator:
        if watched < 2 * (best.lag + best.delay) or (one_step and _may_level_off(best)):
            yield Finding(
                "The test ended too early to tell a steady ramp from the start of a slow lag. "
                "Record for longer, and step back as well."
            )
    elif watched < (2.5 if one_step else 1.5) * lag:
        yield Finding(
            f"The test ended too early: the response was watched for {watched:.3g} s, only "
            f"{watched / lag:.1f} times the lag, so the gain is an extrapolation. Record until "
            f"the measurement settles, about {best.delay + 4 * lag:.3g} s after a step.",
            refuses=watched < 0.7 * lag,
        )


def _rise(best: Candidate) -> float:
    """The sum of the lags; for a model that swings, twice tau."""
    return best.lag * (max(1, 2 * math.sqrt(best.dynamics[2])) if best.shape.lags == 2 else 1)


def _may_level_off(ramp: Candidate) -> bool:
    """Would a lag a few times as long as the test fit as well as the integrator, within noise?"""
    trend, slow = ramp.trend, 4 * ramp.trend.watched
    q = max(ramp.lag / slow, 1e-5)
    error = min(
        evaluate(trend, Shape(2, drift=True), np.array([delay, math.log(slow), q])).rmse
        for delay in ramp.delay + trend.watched * np.linspace(0, 0.04, 5)
    )
    return independent_samples(ramp.residuals) * (error**2 - ramp.rmse**2) < 9 * ramp.rmse**2


def _coarse_sampling(best: Candidate, spike_times: Array) -> Iterator[Finding]:
    trend = best.trend
    if best.shape.integrator:
        return
    rise = _rise(best)
    last = trend.last_move(spike_times)
    in_rise = (last > 0) & (spike_times - trend.move_times[last] < best.delay + rise)
    begins = trend.move_times[np.abs(trend.moves) > 0.2 * np.abs(trend.moves).max()] + best.delay
    seen = np.searchsorted(trend.time, begins + rise) - np.searchsorted(trend.time, begins)
    if rise < 1.5 * trend.period:
        yield Finding(
            f"The process is about as quick as the sampling ({trend.period:.3g} s), so the lag "
            "and the delay are poorly determined. Record faster."
        )
    elif seen.sum() < min(3, 0.3 * rise / trend.period):
        yield Finding(
            "A gap in the measurement hides the start of the response, so the lag and the delay "
            "are poorly determined. Repeat the test."
        )
    elif in_rise.any() and rise < 8 * trend.period:
        yield Finding(
            "Spikes hide part of a response that lasts only a few samples, so the lag and the "
            "delay are poorly determined. Record faster, or repeat the test."
        )


def clipped(best: Candidate) -> tuple[Finding, float] | None:
    """The measurement runs into its highest or lowest value and stays there; and that value."""
    trend, pv = best.trend, best.trend.pv
    predicted = pv - best.residuals
    for side, limit in (("top", pv.max()), ("bottom", pv.min())):
        edges = runs(pv == limit)
        for start, end in edges[(edges[:, 1] - edges[:, 0] >= 8) & (edges[:, 0] >= 3)][:50]:
            # Noise that stops, or a climb that is cut off.
            before = np.abs(np.diff(pv[max(start - 12, 0) : start + 1]))
            sudden = np.median(before) > 3 * trend.resolution and before[-3:].min() > 0
            visible = max(3 * trend.resolution, 0.03 * np.ptp(pv))
            beyond = np.abs(predicted[start:end] - limit).max() > visible
            if (sudden and best.rmse > trend.resolution / 2) or (
                beyond and np.ptp(predicted[start:end]) > visible
            ):
                reason = (
                    f"The measurement saturates: it is flat at its {side} from "
                    f"{trend.time[start]:g} s to {trend.time[end - 1]:g} s. The model is "
                    "fitted to the rest. Test further from that limit."
                )
                return Finding(reason), float(limit)
    return None


def _nonlinear(best: Candidate) -> Iterator[Finding]:
    """Does a faulty valve, or a gain that varies, explain the record much better?"""
    misfit = _misfit(best)
    if misfit < 0.01:
        return
    levels = best.trend.levels
    span = float(np.ptp(levels))
    widths = span * np.array([0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.55, 0.75])
    sticking = [_valve(levels, width, slips) for width in widths for slips in (False, True)]
    stops = levels.min() + span * np.linspace(0.1, 0.9, 9)
    stopped = [clip(levels, stop) for stop in stops for clip in (np.minimum, np.maximum)]
    by_step, gains = _gains_by_step(best)
    # With two levels, a valve's fault is only another gain, and cannot be seen.
    stuck, limited = (
        _best_with(best, kind) if len(np.unique(levels)) > 2 else math.inf
        for kind in (sticking, stopped)
    )
    uneven = by_step < 0.8 * best.rmse and (gains.min() <= 0 or gains.max() > 1.3 * gains.min())
    if stuck < min(0.7 * best.rmse, 1.2 * by_step, limited):
        yield Finding(
            "The valve seems to stick or to have backlash: the record fits far better if small "
            "moves and reversals of the output do not reach the process. Have the valve checked, "
            "and test with larger steps.",
            refuses=misfit > 0.25,
        )
    elif limited < min(0.7 * best.rmse, 1.2 * by_step):
        yield Finding(
            "The valve seems to saturate, or its gain differs much between steps: the "
            "measurement hardly answers at one end of the output's travel. Test within the "
            "range in which the loop will work."
        )
    elif uneven:
        low, high = sorted(best.gain * np.array([gains.min(), gains.max()]))
        yield Finding(
            f"The gain differs between steps, from {low:.3g} to {high:.3g}: the process is not "
            "linear, the valve sticks or saturates, or a disturbance came. Test where the loop "
            "will work, or tune for the larger gain."
        )


def _valve(levels: Array, width: float, slips: bool) -> Array:
    """A valve that moves once it is `width` behind: it jumps free, or it trails."""
    position, positions = 0.0, []
    for level in levels.tolist():
        if slips and abs(level - position) > width:
            position = level
        elif not slips:
            position = min(max(position, level - width / 2), level + width / 2)
        positions.append(position)
    return np.array(positions)


def _best_with(best: Candidate, alternatives: list[Array]) -> float:
    """The least error with any of these in the place of the output."""
    trends = [best.trend.driven_by(levels) for levels in alternatives if np.ptp(levels)]
    # A fault may have driven the lag or the structure far from the truth, so try a plain one too.
    plain, period = STRUCTURES["fopdt"], best.trend.period
    lags = np.geomspace(2 * period, best.trend.duration / 5, 3)
    errors = [math.inf]
    for shape, starts in (
        (best.shape, [best.dynamics]),
        (plain, [np.array([period, math.log(lag)]) for lag in lags]),
    ):
        scores = [min(evaluate(each, shape, at).rmse for at in starts) for each in trends]
        errors += [best_of(trends[i], shape, starts, tries=1).rmse for i in np.argsort(scores)[:2]]
    return min(errors)


def _gains_by_step(best: Candidate) -> tuple[float, Array]:
    """The error with a gain for each step, or for each half of the travel; and those gains.

    They are relative to the fitted gain.
    """
    trend, shape = best.trend, best.shape
    seen = trend.move_times < trend.time[-1] - best.delay - best.lag / 2
    steps = np.flatnonzero((np.abs(trend.moves) > 0.05 * np.ptp(trend.levels)) & seen)
    if 2 <= len(steps) <= MOST_STEPS:
        parts = [trend.moves[step] * (np.arange(len(seen)) >= step) for step in steps]
    else:
        middle = (trend.levels.min() + trend.levels.max()) / 2
        parts = [np.minimum(trend.levels, middle), np.maximum(trend.levels, middle)]
    forced = 1 + shape.lead

    def response(part: Trend) -> Array:
        return regressors(part, shape, best.dynamics)[:, :forced] @ best.weights[:forced]

    responses = np.array([response(trend.driven_by(part)) for part in parts]).T
    rest = response(trend) - responses.sum(axis=1)
    background = regressors(trend, shape, best.dynamics)[:, forced:]
    weights, residuals = regress(np.column_stack([responses, background]), trend.pv - rest)
    spare = max(len(residuals) - len(parts), 1) / len(residuals)
    return rms(residuals) / math.sqrt(spare), weights[: len(parts)]
