"""Step responses of a linear loop, for ranking: the inverse transform of its exact response.

A simulation would need numba, or a step for each scan of a loop that may take millions to settle.
Here each window of time is one FFT, and each is several times as long as the one before, so that a
quick start and a slow tail are both resolved.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lambdaloop.pid import PID, Polynomial, polynomials
from lambdaloop.tuning.margins import Feedback
from lambdaloop.tuning.plant import Complexes, Plant, Reals
from lambdaloop.tuning.shapes import total_time

POINTS = 2048  # in a transform, of which the first half is kept
GROWTH = 4
DAMPING = 12.0  # what wraps around from beyond the transform's end is e^−12 of its size
LARGE_OVERSHOOT = 0.1


class Scores(NamedTuple):
    """For unit steps of the setpoint, and of a load at the process's input."""

    load_iae: float
    setpoint_iae: float
    overshoot: float


class Steps(NamedTuple):
    times: Reals
    load: Reals
    setpoint: Reals  # one row for each way in which the setpoint enters

    def scores(self, setpoint: Reals, *, offset: bool = False) -> Scores:
        return Scores(
            math.inf if offset else float(np.trapezoid(abs(self.load), self.times)),
            float(np.trapezoid(abs(1 - setpoint), self.times)),
            max(0.0, round(float(setpoint.max()) - 1, 4)),
        )


def score(plant: Plant, pid: PID, *, soften: bool = False) -> tuple[PID, Scores]:
    """With `soften`, b is lowered as far as it takes to avoid a large overshoot."""
    weighted = [polynomials(replace(pid, b=b)).T for b in (0, 1)]
    steps = step_responses(Feedback.of(plant, pid), *weighted)
    without, full = steps.setpoint
    if soften and pid.ki:
        choices = np.linspace(1, 0, 21)
        peaks = (without + choices[:, None] * (full - without)).max(axis=1) - 1
        enough = max(LARGE_OVERSHOOT, peaks.min() + 0.01)
        pid = replace(pid, b=round(float(choices[(peaks <= enough).argmax()]), 2))
    return pid, steps.scores(without + pid.b * (full - without), offset=not pid.ki)


def step_responses(loop: Feedback, *setpoint_paths: Polynomial) -> Steps:
    """Each of `setpoint_paths` is a numerator over the controller's denominator."""
    plant = loop.plant

    def closed(s: Complexes) -> Complexes:
        return np.asarray(np.array(loop.closed(s, *setpoint_paths)) * np.exp(-s * plant.delay))

    quickest = plant.delay + plant.period or 0.01 * loop.margins.delay
    if not 0 < quickest < math.inf:
        quickest = 1e-3 * total_time(plant.filtered) or 1e-3
    tick = max(plant.period, quickest / 64)
    if plant.period:
        tick = plant.period * (tick // plant.period)
    slowest = 5 * total_time(plant.filtered)
    times, values = _window(closed, plant.period, tick)
    for _ in range(30):
        recent = values[:, times > times[-1] / 2]
        settled = np.ptp(recent, axis=1) * times[-1] <= 1e-3 * _areas(times, values)
        quiet = np.ptp(recent, axis=1) <= 1e-6 * abs(values).max(axis=1)
        if times[-1] > slowest and (settled | quiet).all():
            break
        tick *= GROWTH
        later_times, later = _window(closed, plant.period, tick)
        new = later_times > times[-1]
        times, values = np.append(times, later_times[new]), np.hstack([values, later[:, new]])
    return Steps(times, values[0], values[1:])


def _areas(times: Reals, values: Reals) -> Reals:
    return np.asarray(np.trapezoid(abs(values - values[:, -1:]), times))


def _window(
    transfer: Callable[[Complexes], Complexes], period: float, tick: float
) -> tuple[Reals, Reals]:
    """The step response at multiples of `tick`: exact if that is the period, else smoothed."""
    s, weights, growth = _transform(period, tick)
    values = np.fft.irfft(transfer(s) * weights)[:, : POINTS // 2] * growth
    # The response wraps around, by its final value times e^−DAMPING.
    return np.arange(POINTS // 2) * tick, values - values[:, -1:] * math.exp(-DAMPING)


@lru_cache(maxsize=64)
def _transform(period: float, tick: float) -> tuple[Complexes, Complexes, Reals]:
    s = (DAMPING + 2j * math.pi * np.arange(POINTS // 2 + 1)) / (POINTS * tick)
    weights = (period / -np.expm1(-s * period) if period else 1 / s) / tick
    if tick > period:
        # A Gaussian in time: it ends the spectrum without the ringing of a sharp cut.
        weights = weights * np.exp((2 * tick * s) ** 2 / 2)
    return (
        np.asarray(s, complex),
        np.asarray(weights, complex),
        np.exp(DAMPING * np.arange(POINTS // 2) / POINTS),
    )
