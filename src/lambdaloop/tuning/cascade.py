"""What the outer loop of a cascade sees: the closed inner loop, and then its own process."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lambdaloop.pid import Polynomial
from lambdaloop.tuning.margins import Feedback
from lambdaloop.tuning.plant import Complexes, Plant
from lambdaloop.tuning.responses import step_responses

MOST_ALIASES = 9  # those further away have died out


@dataclass(frozen=True, kw_only=True)
class Cascade(Plant):
    """The inner measurement, held between its scans, drives the outer process.

    `model`, for the rules, has the inner loop as a lag and a delay.
    """

    own: Plant  # the outer process, scanned as often as the inner loop
    inner: Feedback
    setpoint_path: Polynomial = field(repr=False)

    @cached_property
    def delay(self) -> float:
        return self.period * math.floor((self.own.delay + self.inner.plant.delay) / self.period)

    @cached_property
    def roots(self) -> list[complex]:
        return [*super().roots, *self.inner.plant.roots]

    def process(self, s: Complexes) -> Complexes:
        return self._through(self.own.process, s)

    def measured(self, s: Complexes) -> Complexes:
        return self._through(self.own.measured, s)

    def _through(self, own: Callable[[Complexes], Complexes], s: Complexes) -> Complexes:
        """Held for several inner scans and read at one of them: the sum over the aliases."""
        scans = round(self.period / self.own.period)
        count = min(scans, MOST_ALIASES)
        shifted = s[..., None] + 2j * math.pi / self.period * (np.arange(count) - count // 2)
        hold = np.expm1(-s[..., None] * self.period) / np.expm1(-shifted * self.own.period) / scans
        _, inner = self.inner.closed(shifted, self.setpoint_path)
        rest = np.exp(shifted * (self.delay - self.own.delay - self.inner.plant.delay))
        return np.asarray((own(shifted) * inner * rest * hold).sum(axis=-1))


def around(inner: Feedback, setpoint_path: Polynomial, outer: Plant) -> Cascade:
    """`outer` runs from the inner measurement to the outer one. The inner loop must be stable."""
    steps = step_responses(inner, setpoint_path)
    response = steps.setpoint[0]
    gain = round(float(response[-1]), 3) or float(response[-1]) or 1.0
    # A lag behind a delay passes 28% and 63% of a step at a third of the lag, and at the lag.
    early, late = (float(steps.times[(response / gain >= at).argmax()]) for at in (0.283, 0.632))
    lag = min(1.5 * (late - early), late)
    model = outer.model
    model = replace(
        model, gain=model.gain * gain, lags=(*model.lags, lag), delay=model.delay + late - lag
    )
    scans = max(1, round(outer.period / inner.plant.period))
    return Cascade(
        model,
        outer.period,
        outer.latency,
        outer.pv_filter,
        own=replace(outer, period=outer.period / scans, scans=inner.plant.scans),
        inner=inner,
        setpoint_path=setpoint_path,
    )
