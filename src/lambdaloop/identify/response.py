"""A model's exact response to a held output, at any times and with any delay."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from lambdaloop.sampling import Array


@dataclass(frozen=True, eq=False)
class Trend:
    """Measurements `pv` at `time`, and an output that moves by `moves` at `move_times`.

    The first move is a zero at the start, so that every time has a move at or before it.
    """

    time: Array
    pv: Array
    move_times: Array
    moves: Array

    @cached_property
    def levels(self) -> Array:
        """The output after each move, counted from where it began."""
        return np.cumsum(self.moves)

    @cached_property
    def period(self) -> float:
        steps = np.diff(self.time)
        return float(np.median(steps[steps > 0]))

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.move_times[0])

    @cached_property
    def watched(self) -> float:
        """The time from the first move of any size to the last measurement."""
        away = np.abs(self.levels)
        return float(self.time[-1] - self.move_times[np.argmax(away >= 0.2 * away.max())])

    @cached_property
    def resolution(self) -> float:
        """The smallest change that the measurement ever shows."""
        changes = np.abs(np.diff(self.pv))
        changes = changes[changes > 1e-9 * changes.max()]
        return float(changes.min()) if len(changes) else 0.0

    def last_move(self, time: Array) -> NDArray[np.intp]:
        return np.maximum(np.searchsorted(self.move_times, time, side="right") - 1, 0)

    def only(self, rows: NDArray[Any] | slice) -> "Trend":
        return replace(self, time=self.time[rows], pv=self.pv[rows])

    def driven_by(self, levels: Array) -> "Trend":
        return replace(self, moves=np.diff(levels, prepend=levels[0]))


class Shape(NamedTuple):
    """A model structure, and what else is fitted with it."""

    lags: int
    integrator: bool = False
    lead: bool = False
    drift: bool = False
    free_start: bool = False


STRUCTURES = {
    "fopdt": Shape(1),
    "sopdt": Shape(2),
    "sopdt_lead": Shape(2, lead=True),
    # An integrator ramps unless the output began at its balance, so it always has a drift.
    "ipdt": Shape(0, integrator=True, drift=True),
    "ipdt_lag": Shape(1, integrator=True, drift=True),
    "ipdt_lead": Shape(1, integrator=True, lead=True, drift=True),
}


def time_constants(dynamics: Array) -> list[Any]:
    """The lags that `dynamics` stands for; a complex pair if it is underdamped.

    `dynamics` is (delay, ln S, Q), as far as the structure needs, for the denominator
    Q·S²·s² + S·s + 1. S is the sum of the lags and Q is 1/(4·zeta²), so one search passes
    smoothly from one lag (Q = 0) through two equal lags (Q = 1/4) to oscillation.
    """
    if len(dynamics) < 3:
        return list(np.exp(dynamics[1:]))
    spread = np.emath.sqrt(1 - 4 * dynamics[2])
    if abs(spread) < 1e-4:  # partial fractions need two different lags
        spread = 1e-4
    return [np.exp(dynamics[1]) * (1 + sign * spread) / 2 for sign in (1, -1)]


def regressors(trend: Trend, shape: Shape, dynamics: Array) -> Array:
    """Columns of which the measurement is a weighted sum.

    In order: the response at a gain of 1, its slope (for a lead), a constant, a ramp (for drift),
    and the decays of a start that is not at rest.
    """
    time = np.maximum(trend.time - dynamics[0], trend.move_times[0] - 1e-9)
    last = trend.last_move(time)
    since = np.maximum(time - trend.move_times[last], 0)
    level = trend.levels[last]
    lags = time_constants(dynamics)
    swings = bool(lags) and np.iscomplexobj(lags[0])

    def to_come(lag: Any) -> Any:
        """How far a first-order lag still is from the output."""
        return _decayed_moves(trend, lag)[last] * np.exp(-since / lag)

    if shape.integrator:
        areas = np.r_[0, np.cumsum(trend.levels[:-1] * np.diff(trend.move_times))]
        slope = level - to_come(lags[0]) if lags else level
        response = areas[last] + level * since - (lags[0] * slope if lags else 0)
    elif len(lags) == 1:
        response = slope = level - to_come(lags[0])
    else:
        first = to_come(lags[0])
        second = first.conj() if swings else to_come(lags[1])
        response = level - ((lags[0] * first - lags[1] * second) / (lags[0] - lags[1])).real
        slope = ((first - second) / (lags[0] - lags[1])).real

    age = trend.time - trend.move_times[0]
    columns = [response, *[slope] * shape.lead, np.ones_like(age), *[age] * shape.drift]
    if shape.free_start and lags:
        decays = [np.exp(-age / lag) for lag in lags]
        columns += [decays[0].real, decays[0].imag] if swings else decays
    return np.array(columns).T


def _decayed_moves(trend: Trend, lag: Any) -> Any:
    """z[k] = z[k−1]·e^(−Δt/lag) + move[k]. The times are uneven, so it is a banded solve."""
    decay = np.exp(-np.diff(trend.move_times) / lag)
    bands = np.ones((2, len(trend.moves)), dtype=decay.dtype, order="F")
    bands[1, :-1] = -decay
    solve = get_lapack_funcs("tbtrs", (bands,))
    return solve(bands, trend.moves[:, None].astype(decay.dtype), uplo="L", diag="U")[0][:, 0]
