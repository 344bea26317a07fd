"""Stability and margins of the loop that really runs, from its exact frequency response.

The response is a slowly varying part times e^(−s·delay). A grid follows the first and the second
is known in closed form, so a delay of a million periods costs no more than a delay of one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from lambdaloop.errors import InputError
from lambdaloop.model import Model
from lambdaloop.pid import PID, Polynomial, polynomials
from lambdaloop.tuning.plant import Complexes, Plant, Reals, evaluate, roots
from lambdaloop.tuning.shapes import total_time

TURN = 2 * math.pi
PHASE_STEP = 0.2  # radians between neighbouring frequencies, wherever the phase matters
POINTS_PER_DECADE = 24
BEYOND_CORNERS = 1e3
FEWEST_TURNS, MOST_TURNS = 5, 2000  # of the delay's phase, followed point by point


@dataclass(frozen=True)
class Margins:
    """How far a loop is from instability. An unstable one has an infinite Ms and margins of 0."""

    stable: bool
    ms: float
    """The peak of the sensitivity, 1/|1 + L|."""
    gain: float
    """The process gain may be multiplied by up to this."""
    gain_down: float
    """The process gain may be divided by up to this."""
    phase: float
    """In degrees."""
    delay: float
    """The delay may grow by this many seconds."""


def margins(
    model: Model, pid: PID, *, period: float | None = None, latency: float = 0, pv_filter: float = 0
) -> Margins:
    """The margins of `pid` on `model`, sampled at `period` if one is given.

    `latency` is the delay of the link, and `pv_filter` the lag of the measurement filter.

    >>> round(margins(Model(1, [10], 3), PID.isa(10 / 6, 10)).ms, 2)
    1.59
    """
    if not isinstance(pid, PID):
        raise InputError(f"pid must be a PID, not {pid!r}.")
    return Feedback.of(Plant.checked(model, period, latency, pv_filter), pid).margins


@dataclass(frozen=True)
class Feedback:
    """The controller num/den around a plant. With `internal`, it is the Q of an IMC controller."""

    plant: Plant
    num: Polynomial
    den: Polynomial
    internal: Plant | None = None

    @classmethod
    def of(cls, plant: Plant, pid: PID) -> "Feedback":
        law = polynomials(pid)
        return cls(plant, law.S, law.R)

    def paths(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """A and B in L = A·E/(1 − B·E), where E is the plant's delay. B is 0 for a PID."""
        plant, warped = self.plant, self.plant.tustin(s)
        controller = evaluate(self.num, warped) / evaluate(self.den, warped)
        forward = controller * plant.measured(s)
        if not self.internal:
            return forward, np.zeros_like(s)
        modelled = self.internal.measured(s)
        return forward, controller * modelled * np.exp(s * (plant.delay - self.internal.delay))

    def closed(self, s: Complexes, *setpoint_paths: Polynomial) -> list[Complexes]:
        """The measurement's response to a load, and to the setpoint through each path.

        A path is a numerator over `den`. All are without the plant's delay, as `process` is.
        """
        forward, internal = self.paths(s)
        delay, warped = np.exp(-s * self.plant.delay), self.plant.tustin(s)
        through = self.plant.process(s) / (1 + (forward - internal) * delay)
        driven = through / evaluate(self.den, warped)
        setpoints = (driven * evaluate(path, warped) for path in setpoint_paths)
        return [through * (1 - internal * delay), *setpoints]

    def _fraction(self, w: Reals) -> tuple[Complexes, Complexes]:
        """The numerator and denominator of L."""
        forward, internal = self.paths(1j * w)
        delay = np.exp(-1j * self.plant.delay * w)
        return forward * delay, 1 - internal * delay

    def _net(self, w: Reals) -> Complexes:
        """The closed loop's poles are the zeros of 1 + this·E."""
        forward, internal = self.paths(1j * w)
        return forward - internal

    @property
    def _integrators(self) -> int:
        return self.plant.model.integrator + (self.den[0] == 0)

    @cached_property
    def _slope(self) -> int:
        """The power of s that a continuous loop follows at high frequency."""
        model = self.plant.filtered
        return len(self.num) - len(self.den) + len(model.leads) - model.order

    def _first_grid(self) -> Reals:
        """Even in the logarithm of the controller's frequency, and close around each resonance."""
        plant, period = self.plant, self.plant.period
        found = np.array([*plant.roots, *roots(self.den), *roots(self.num)], complex)
        corners = [*abs(found), *(1 / time for time in (plant.delay, period) if time)] or [1.0]
        low, high = min(corners) / BEYOND_CORNERS, max(corners) * BEYOND_CORNERS
        # Past the corners the gain follows a straight line, which may yet cross 1.
        if self._integrators:
            gain = abs(self.num[0] * plant.model.gain / (self.den[0] or self.den[1]))
            low = min(low, gain ** (1 / self._integrators) / BEYOND_CORNERS)
        if self._slope and not period:
            gain = abs(self.paths(np.array([1j * high]))[0][0])
            high *= max(1, gain ** (-1 / self._slope) * BEYOND_CORNERS) if gain else 1
        decades = math.log10(high / low)
        w = low * 10 ** np.linspace(0, decades, int(decades * POINTS_PER_DECADE))
        w = np.concatenate([w, *map(_around, found[len(plant.roots) :])])
        resonances = np.concatenate([[low], *map(_around, plant.roots)])
        if not period:
            return np.unique(np.concatenate([w, resonances]))
        nyquist = math.pi / period * (1 - 1e-12)
        aliased = abs((resonances + nyquist) % (2 * nyquist) - nyquist)
        w = np.concatenate([np.arctan(w * period / 2) * 2 / period, aliased, [nyquist]])
        return np.unique(w[(w > 0) & (w <= nyquist)])

    @cached_property
    def _grid(self) -> tuple[Reals, Complexes, Complexes]:
        """Frequencies that resolve A and B, and the two there."""
        w = self._first_grid()
        for _ in range(12):
            forward, internal = self.paths(1j * w)
            net = forward - internal
            coarse = abs(np.angle(net[1:] * net[:-1].conj())) > 2 * PHASE_STEP
            coarse &= np.maximum(abs(net[1:]), abs(net[:-1])) > 1e-3
            if not coarse.any() or len(w) > 50_000:
                return w, forward, internal
            w = np.union1d(w, np.linspace(w[:-1][coarse], w[1:][coarse], 9)[1:-1])
        return w, *self.paths(1j * w)

    @cached_property
    def stable(self) -> bool:
        """Nyquist's count: the turns around −1 are all made while the gain is above 1."""
        plant = self.plant
        if plant.period and len(self.num) > len(self.den):
            return False  # Tustin puts an unfiltered derivative's pole at z = −1
        if self._integrators and self.num[0] * plant.model.gain <= 0:
            return False  # nothing brings the integrator back
        w, forward, internal = self._grid
        net = forward - internal
        above = abs(net) >= 1
        if above[-1] and plant.delay and not plant.period:
            return False
        phase = np.unwrap(np.angle(net))
        start = -self._integrators * math.pi / 2
        phase += TURN * round((start - phase[0]) / TURN)
        at = np.flatnonzero(above[1:] != above[:-1])
        angles, after = ((phase[i] - w[i] * plant.delay) / TURN for i in (at, at + 1))
        # Just where the gain crosses 1 matters only if the curve is then near −1.
        if (np.maximum(abs(angles - angles.round()), abs(after - angles.round())) > 0.43).any():
            crossings = _solve(lambda w: np.log(abs(self._net(w)) + 1e-300), w, at)
            angles = phase[at] + np.angle(self._net(crossings) * net[at].conj())
            angles = (angles - crossings * plant.delay) / TURN
        if (abs(angles % 1 - 0.5) < 1e-10).any():
            return False  # through −1 itself
        turns = float(np.sum(np.round(angles) * np.where(above[at], 1, -1)))
        if above[0]:
            turns -= round((phase[0] - start) / math.pi) / 2
        if above[-1]:
            arc = 0 if plant.period else self._slope * math.pi / 2
            turns += round((phase[-1] - w[-1] * plant.delay - arc) / math.pi) / 2
        return turns == 0

    @cached_property
    def _curve(self) -> tuple[Reals, Complexes, Complexes]:
        """L as a fraction, on frequencies that also resolve the delay wherever L can be worst."""
        w, forward, internal = self._grid
        if delay := self.plant.delay:
            size, turn, step = abs(forward) + abs(internal), TURN / delay, PHASE_STEP / delay
            end = w[size > 0.9].max(initial=0) + FEWEST_TURNS * turn
            end = min(end, MOST_TURNS * turn, w[-1])
            # Further up the curve is a spiral, whose widest turn is all that counts.
            widest = w[w >= end][size[w >= end].argmax()]
            spiral = np.arange(-turn, turn, step) + min(widest, 1e9 * turn)
            more = np.concatenate([np.arange(step, end, step), spiral])
            w = np.union1d(w, more[(more > w[0]) & (more < w[-1])])
        return w, *self._fraction(w)

    def response(self) -> tuple[Reals, Complexes]:
        """Frequencies in radians a second, and L at each. NaN where they lie too far apart."""
        w, top, bottom = self._curve
        resolved = np.diff(w, prepend=w[0]) * self.plant.delay < 2 * PHASE_STEP
        return w, np.where(resolved, top / bottom, complex(math.nan, math.nan))

    @cached_property
    def ms(self) -> float:
        if not self.stable:
            return math.inf
        w, top, bottom = self._curve
        values = abs(bottom / (top + bottom))
        padded = np.concatenate([[0], values, [0]])
        peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
        peaks = peaks[np.argsort(values[peaks])[-6:]]
        best = float(values.max())
        left, right = w[np.maximum(peaks - 1, 0)], w[np.minimum(peaks + 1, len(w) - 1)]
        width, middle = (right - left) / 2, (right + left) / 2
        for _ in range(2 if best < 3 else 5):
            near = (middle[:, None] + width[:, None] * _ZOOM).clip(w[0], w[-1])
            top, bottom = self._fraction(near)
            values = abs(bottom / (top + bottom))
            best = max(best, float(values.max()))
            middle, width = near[np.arange(len(near)), values.argmax(axis=1)], width / 16
        return best

    @cached_property
    def margins(self) -> Margins:
        if not self.stable:
            return Margins(False, math.inf, 0.0, 0.0, 0.0, 0.0)
        w, top, bottom = self._curve
        resolved = np.diff(w) * self.plant.delay < 2 * PHASE_STEP

        def where(zero: Callable[[Complexes, Complexes], Reals]) -> tuple[Reals, Complexes]:
            positive = zero(top, bottom) > 0
            at = np.flatnonzero((positive[1:] != positive[:-1]) & resolved)
            found = _solve(lambda w: zero(*self._fraction(w)), w, at)
            return found, np.divide(*self._fraction(found))

        _, on_axis = where(lambda top, bottom: (top * bottom.conj()).imag)
        ends = [0] * (not self._integrators) + [-1] * bool(self.plant.period or not self._slope)
        on_axis = np.concatenate([on_axis, top[ends] / bottom[ends]])
        gains = -on_axis.real[on_axis.real < -100 * abs(on_axis.imag)]
        gains = gains[gains > 1e-12]
        crossovers, on_circle = where(lambda top, bottom: abs(top) - abs(bottom))
        angles = np.angle(-on_circle)
        never_falls = not self.plant.period and abs(top[-1]) >= abs(bottom[-1])
        return Margins(
            stable=True,
            ms=self.ms,
            gain=float((1 / gains[gains < 1]).min(initial=math.inf)),
            gain_down=float(gains[gains > 1].min(initial=math.inf)),
            phase=math.degrees(abs(angles).min(initial=math.inf)),
            delay=0.0 if never_falls else float((angles % TURN / crossovers).min(initial=math.inf)),
        )

    @cached_property
    def noise_gain(self) -> float:
        """The most that the output moves for a unit of noise on the measurement: peak |C·S|."""
        w, top, bottom = self._curve
        if len(self.num) > len(self.den) + (self.plant.pv_filter > 0):
            return math.inf
        s, warped = 1j * w, self.plant.tustin(1j * w)
        controller = evaluate(self.num, warped) / evaluate(self.den, warped)
        return float(abs(controller * self.plant.sensor(s) / (top + bottom)).max())


def ms_at_least(plant: Plant, pid: PID) -> float:
    """A lower bound on Ms, at a tenth of the cost: it looks at fixed frequencies only."""
    warped, response = _glance(plant)
    law = polynomials(pid)
    bottom = evaluate(law.R, warped)
    return float(abs(bottom / (bottom + evaluate(law.S, warped) * response)).max())


@lru_cache(maxsize=4)
def _glance(plant: Plant) -> tuple[Complexes, Complexes]:
    time = total_time(plant.filtered) + plant.extra_delay or 1
    highest = 3.1 / plant.period if plant.period else 300 / (plant.delay or time)
    s = 1j * np.concatenate([np.geomspace(0.1 / time, highest, 600), *map(_around, plant.roots)])
    return plant.tustin(s), plant.measured(s) * np.exp(-s * plant.delay)


_ZOOM = np.linspace(-1, 1, 33)
_ACROSS_RESONANCE = np.sinh(np.linspace(-5, 5, 61))


def _around(root: complex) -> Reals:
    """Frequencies across a lightly damped pole or zero."""
    if root.imag <= 2 * abs(root.real):
        return np.empty(0)
    w = root.imag + abs(root.real) * _ACROSS_RESONANCE
    return np.asarray(w[w > root.imag / 2])


def _solve(function: Callable[[Reals], Reals], w: Reals, at: NDArray[np.intp]) -> Reals:
    """The zeros of `function` between w[at] and w[at + 1], all at once."""
    left, right = w[at], w[at + 1]
    rows = np.arange(len(at))
    for _ in range(2):
        near = left[:, None] + (right - left)[:, None] * (_ZOOM + 1) / 2
        values = function(near)
        first = ((values[:, 1:] > 0) != (values[:, :1] > 0)).argmax(axis=1)
        left, right = near[rows, first], near[rows, first + 1]
        before, after = values[rows, first], values[rows, first + 1]
    share = np.divide(before, before - after, out=np.zeros_like(left), where=before != after)
    return np.asarray(left + (right - left) * share.clip(0, 1))
