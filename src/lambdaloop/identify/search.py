"""Least squares on the simulated measurement, and the choice of a structure."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from lambdaloop.identify.response import STRUCTURES, Shape, Trend, regressors
from lambdaloop.sampling import Array

VIEW = 2500  # the rows and moves that a search looks at; the last refinement takes them all
Q_RANGE = (1e-5, 100.0)  # zeta from 158 down to 0.05


@dataclass(frozen=True, eq=False)
class Candidate:
    """A shape with its delay and lags. The weights of its regressors follow from those."""

    trend: Trend
    shape: Shape
    dynamics: Array
    weights: Array
    residuals: Array

    @cached_property
    def rmse(self) -> float:
        return rms(self.residuals)

    @property
    def gain(self) -> float:
        return float(self.weights[0])

    @property
    def delay(self) -> float:
        return float(self.dynamics[0])

    @property
    def lag(self) -> float:
        """The sum of the lags."""
        return math.exp(self.dynamics[1]) if self.shape.lags else 0.0

    @property
    def lead(self) -> float:
        return float(self.weights[1]) / self.gain if self.shape.lead and self.gain else 0.0

    def predict(self, trend: Trend) -> Array:
        return regressors(trend, self.shape, self.dynamics) @ self.weights

    def refined(self, trend: Trend, steps: int = 40) -> "Candidate":
        return refine(trend, self.shape, self.dynamics, steps)


def rms(values: Array) -> float:
    return math.sqrt(float(values @ values) / len(values))


def regress(columns: Array, values: Array) -> tuple[Array, Array]:
    """The weights that fit best, and the residuals."""
    gram = columns.T @ columns
    scale = np.sqrt(gram.diagonal()) + 1e-150
    gram = gram / np.outer(scale, scale) + 1e-13 * np.eye(len(scale))
    weights = np.linalg.solve(gram, columns.T @ values / scale) / scale
    return weights, values - columns @ weights


def evaluate(trend: Trend, shape: Shape, dynamics: Array) -> Candidate:
    return Candidate(trend, shape, dynamics, *regress(regressors(trend, shape, dynamics), trend.pv))


def bounds(trend: Trend, shape: Shape) -> tuple[Array, Array]:
    longest = trend.duration * (1 if shape.integrator else 30)
    low = [0, math.log(trend.period / 20), Q_RANGE[0]]
    high = [max(0.9 * trend.watched, trend.period), math.log(longest), Q_RANGE[1]]
    return np.array(low[: 1 + shape.lags]), np.array(high[: 1 + shape.lags])


def refine(trend: Trend, shape: Shape, start: Array, steps: int = 25) -> Candidate:
    """The nearest minimum."""
    low, high = bounds(trend, shape)
    start = np.clip(start, low, high)
    lag = math.exp(start[1]) if shape.lags else 0
    unit = np.array([max(trend.period, 0.3 * min(lag, trend.duration / 10)), 1, 0.2])[: len(start)]
    size = float(np.std(trend.pv)) or 1.0
    # The solver sizes its first step by the start's distance from zero, so start it at one.
    found = least_squares(
        lambda x: evaluate(trend, shape, start + (x - 1) * unit).residuals / size,
        np.ones(len(start)),
        bounds=(1 + (low - start) / unit, 1 + (high - start) / unit),
        diff_step=1e-6,
        ftol=1e-5,
        xtol=1e-6,
        max_nfev=steps,
    )
    return evaluate(trend, shape, np.clip(start + (found.x - 1) * unit, low, high))


def best_of(trend: Trend, shape: Shape, starts: Iterable[Iterable[float]], tries: int) -> Candidate:
    """Refine the few starts that fit best as they are."""
    low, high = bounds(trend, shape)
    distinct = {tuple(np.clip(list(start)[: len(low)], low, high)) for start in starts}
    ranked = sorted(distinct, key=lambda start: evaluate(trend, shape, np.array(start)).rmse)
    return _closest(refine(trend, shape, np.array(start)) for start in ranked[:tries])


def _closest(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.rmse)


def first_order(trend: Trend, shape: Shape = STRUCTURES["fopdt"]) -> Candidate:
    """Search all delays and lags, for a shape with at most one lag."""
    lags = np.geomspace(trend.period, trend.duration, 7) if shape.lags else [trend.period]
    starts = [(delay, math.log(lag)) for delay in _likely_delays(trend) for lag in lags]
    return best_of(trend, shape, starts, tries=2)


def _likely_delays(trend: Trend) -> list[float]:
    """A spread of delays, and the one at which changes in the two signals match best."""
    longest = max(0.7 * trend.watched, trend.period)
    grid, step = np.linspace(trend.move_times[0], trend.time[-1], len(trend.time), retstep=True)
    out = np.diff(trend.levels[trend.last_move(grid)])
    pv = np.diff(np.interp(grid, trend.time, trend.pv))
    match = np.correlate(pv - pv.mean(), out, "full")[len(out) - 1 :][: int(longest / step) + 1]
    peak = float(np.argmax(np.abs(match)) * step)
    return [0, max(peak - step, 0), 0.7 * peak, *np.geomspace(trend.period, longest, 8)]


def candidates(trend: Trend, tick: Callable[[], None]) -> list[Candidate]:
    """Every structure, at rest and not, with drift and without. Each starts from simpler ones."""
    found: list[Candidate] = []
    plain = first_order(trend)
    loose = first_order(trend, Shape(1, drift=True, free_start=True))
    for drift, free_start in ((False, False), (False, True), (True, False), (True, True)):
        shape = Shape(1, drift=drift, free_start=free_start)
        one = best_of(trend, shape, [plain.dynamics, loose.dynamics], tries=1)
        earlier = [each.dynamics for each in found if each.shape.lags == 2]
        starts = [*_second_order_starts(one), *earlier]
        two = best_of(trend, shape._replace(lags=2), starts, tries=1 if earlier else 3)
        starts += [two.dynamics, *_inverse_starts(two)]
        lead = best_of(trend, shape._replace(lags=2, lead=True), starts, tries=1 if earlier else 2)
        found += [one, two, lead]
        tick()
    ramp = first_order(trend, STRUCTURES["ipdt"])
    late = max(ramp.delay, trend.period)
    starts = [
        (ramp.delay * share, math.log(late * size))
        for share in (0, 0.3, 0.6, 0.9)
        for size in (0.1, 0.4, 1, 3)
    ]
    for name in ("ipdt_lag", "ipdt_lead"):
        lagged = best_of(trend, STRUCTURES[name], starts, tries=2)
        found += [lagged, refine(trend, lagged.shape._replace(free_start=True), lagged.dynamics)]
    tick()
    return [*found, ramp]


def _second_order_starts(one: Candidate) -> list[tuple[float, ...]]:
    """Trade some delay for a second lag; or swing, at frequencies near the rise's."""
    starts: list[tuple[float, ...]] = []
    for share, q in ((0.9, 0.02), (0.5, 0.1), (0.1, 0.15), (0.6, 0.24)):
        starts.append((one.delay * share, math.log(one.lag + one.delay * (1 - share)), q))
    for zeta in (0.12, 0.3, 0.6):
        for tau in (one.lag * size for size in (0.6, 1, 1.6, 2.5, 4)):
            starts.append((max(one.delay - 0.6 * tau, 0), math.log(2 * zeta * tau), 0.25 / zeta**2))
    return starts


def _inverse_starts(two: Candidate) -> list[tuple[float, ...]]:
    """A fit with no lead takes an inverse response for delay, and an overshoot for speed."""
    return [
        (two.delay * share, math.log(two.lag * size), 0.18)
        for share in (0, 0.25, 0.5, 0.75, 1)
        for size in (1, 2, 6)
    ]


def independent_samples(residuals: Array) -> float:
    """How many independent samples these correlated ones are worth."""
    power = np.abs(np.fft.rfft(residuals, 2 * len(residuals))) ** 2
    covariance = np.fft.irfft(power)[: len(residuals)]
    if covariance[0] <= 0:
        return len(residuals)
    until = max(int(np.argmax(covariance <= 0)), 1)
    return float(len(residuals) / (2 * covariance[:until].sum() / covariance[0] - 1))


def simplest(found: list[Candidate]) -> Candidate:
    """The least error, once each added term has paid for itself.

    The price is Schwarz's, for the samples that are independent. A term of the model is not worth
    having for less than 3% of the error, and a second lag is always worth 8%. Drift and a lead
    can imitate a slow disturbance and so spoil the gain, which is why they may cost more.
    """
    closest = _closest(found)
    trend = closest.trend
    price = math.log(len(trend.pv)) / (1.5 * independent_samples(closest.residuals))
    exact = 1e-4 * float(np.std(trend.pv)) + 1e-100

    def cost(candidate: Candidate) -> float:
        shape = candidate.shape
        total = math.log(max(candidate.rmse, exact))
        total += (shape.lags + shape.integrator) * min(max(price, 0.03), 0.08)
        total += shape.lead * min(max(price, 0.03), 0.4) + 0.3 * (candidate.lead > 0)
        total += shape.free_start * min(1.5 * price, 0.2)
        if shape.integrator:
            # With a lead that long it is a plain lag, whose gain is lost in the lead.
            total += 0.4 * (candidate.lead > trend.duration / 4)
        else:
            stand_in = candidate.rmse > 1.05 * closest.rmse  # for something that is not drift
            total += shape.drift * min(price + 0.2 * stand_in, 0.4)
            total += shape.drift * shape.free_start * min(price, 0.4)  # together they fit anything
            # A lag that outlasts the record is an integrator, as far as the record can tell.
            total += min(max(price, 0.01), 0.2) * (candidate.lag > trend.duration / 2)
        return total

    return min(found, key=cost)


def view(trend: Trend) -> Trend:
    """Part of a long record: all of it thinned, or its busiest stretch, whichever tells more."""
    if max(len(trend.time), len(trend.moves)) <= VIEW:
        return trend
    overview = _thinned(trend)
    if len(trend.time) <= VIEW:
        return overview
    close_up = _thinned(_busiest(trend))
    if len(close_up.moves) < 2 or close_up.watched <= 0 or not np.ptp(close_up.pv):
        return overview
    shape = Shape(1, drift=True, free_start=True)
    coarse, fine = first_order(overview, shape), first_order(close_up, shape)
    errors = [evaluate(trend, shape, each.dynamics).rmse for each in (coarse, fine)]
    too_quick = coarse.lag < 5 * overview.period and errors[1] < 1.05 * errors[0]
    return close_up if too_quick or errors[1] < 0.8 * errors[0] else overview


def _thinned(trend: Trend) -> Trend:
    trend = trend.only(slice(None, None, -(-len(trend.time) // VIEW)))
    if len(trend.moves) <= VIEW:
        return trend
    # Each run of moves becomes one, at their centre. The largest moves keep runs of their own.
    sizes = np.abs(trend.moves)
    largest = np.argpartition(sizes, -100)[-100:]
    edges = np.r_[np.linspace(1, len(sizes), VIEW - 201, dtype=int), 0, largest, largest + 1]
    edges = np.unique(edges[edges < len(sizes)])
    sizes = sizes + 1e-300
    times = np.add.reduceat(sizes * trend.move_times, edges) / np.add.reduceat(sizes, edges)
    times[0] = trend.move_times[0]
    return replace(trend, move_times=times, moves=np.add.reduceat(trend.moves, edges))


def _busiest(trend: Trend) -> Trend:
    rows = np.searchsorted(trend.time, trend.move_times)
    work = np.r_[0, np.cumsum(np.bincount(rows, trend.moves**2, len(trend.time) + 1))]
    stretch = VIEW // 2
    busy = work[stretch:] - work[:-stretch]
    first = int(np.argmax(busy >= 0.999 * busy.max())) + stretch // 2
    part = trend.only(slice(min(first, len(trend.time) - VIEW), first + VIEW))
    # Earlier moves stay, as far back as the stretch is long, since they still act on it.
    begin = max(2 * part.time[0] - part.time[-1], trend.move_times[0])
    near = (trend.move_times >= begin) & (trend.move_times < part.time[-1]) & (trend.moves != 0)
    times, moves = np.r_[begin, trend.move_times[near]], np.r_[0, trend.moves[near]]
    return replace(part, move_times=times, moves=moves)
