"""A model as a computer sees it: held input, sampled output, and no approximation."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.errors import InputError
from lambdaloop.model import Model

Array = NDArray[np.float64]

MAX_DELAY_PERIODS = 1_000_000


class StateSpace(NamedTuple):
    """dx/dt = a·x + b·u and y = c·x + d·u."""

    a: Array
    b: Array
    c: Array
    d: float


class Sampled(NamedTuple):
    """x[k+1] = x[k] + change·x[k] + b_new·u[k − delay] + b_old·u[k − delay − 1]
    y[k] = c·x[k] + d·u[k − direct_delay]

    `change` is e^(a·h) − 1, which keeps its digits when the period is tiny against the lags.
    """

    change: Array
    b_new: Array
    b_old: Array
    c: Array
    d: float
    delay: int
    direct_delay: int


def state_space(model: Model) -> StateSpace:
    """The model without its delay, as a chain of sections whose states share the input's scale."""
    n = model.order
    system = np.zeros((n, n + 1))  # [a b]
    output = np.zeros(n + 1)  # [c d] of the chain so far
    output[n] = 1.0
    first = 0
    if model.second_order:
        tau, zeta = model.second_order
        system[0, 1] = 1 / tau
        system[1, [0, 1, n]] = -1 / tau, -2 * zeta / tau, 1 / tau
        output, first = np.eye(n + 1)[0], 2
    for i, lag in enumerate([*model.lags, *[None] * model.integrator], first):
        state = np.eye(n + 1)[i]
        system[i] = output if lag is None else (output - state) / lag
        output = state
    for lead in model.leads:
        output = output + lead * (output[:n] @ system)
    output = model.gain * output
    return StateSpace(system[:, :n], system[:, n], output[:n], float(output[n]))


def split_delay(delay: float, period: float) -> tuple[int, float]:
    """Whole periods, and the fraction of one that is left."""
    periods = delay / period
    if periods > MAX_DELAY_PERIODS:
        raise InputError(
            f"delay is {periods:.3g} periods, and the limit is {MAX_DELAY_PERIODS:,}. "
            "Use a longer period."
        )
    if abs(periods - round(periods)) < 1e-9:  # 0.3 / 0.1 is not quite 3
        return round(periods), 0.0
    return math.floor(periods), periods % 1


@lru_cache(maxsize=1024)
def sample(model: Model, period: float) -> Sampled:
    """Discretise exactly for a held input. The arrays are shared: do not change them."""
    a, b, c, d = state_space(model)
    whole, fraction = split_delay(model.delay, period)
    change, over_period = _exponential(a, period)
    b_new = (_exponential(a, period * (1 - fraction))[1] if fraction else over_period) @ b
    # A measurement is taken before the output of its own scan, so it cannot depend on it.
    direct_delay = max(1, whole + (fraction > 0))
    return Sampled(change, b_new, over_period @ b - b_new, c, d, whole, direct_delay)


def _exponential(a: Array, time: float) -> tuple[Array, Array]:
    """e^(a·time) − 1 and ∫ e^(a·t) dt from 0 to `time`: a series over a short step, then doubling.

    scipy's expm wakes LAPACK's threads, which on a busy machine takes milliseconds for each loop.
    """
    doublings = max(0, math.frexp(abs(a).sum(axis=1).max(initial=0) * time)[1] + 3)
    step, one = time / 2**doublings, np.eye(len(a))
    scaled, series = a * step, one
    for k in range(11, 1, -1):
        series = one + scaled @ series / k
    change, integral = scaled @ series, series * step
    for _ in range(doublings):
        change, integral = 2 * change + change @ change, 2 * integral + change @ integral
    return change, integral


def tustin(num: Sequence[float], den: Sequence[float], period: float, delay: int = 0) -> Sampled:
    """A proper filter, in ascending powers of s, that acts in the scan in which its input comes."""
    lower = np.trim_zeros(np.array(den, float), "b")
    n = len(lower) - 1
    unit = abs(lower[n] / lower[0]) ** (1 / n) if n else 1.0  # of time: it keeps the terms near 1
    powers = unit ** np.arange(n + 1)
    upper = np.pad(np.array(num, float), (0, n + 1))[: n + 1] / powers
    lower = lower / powers
    upper, lower = upper / lower[n], lower / lower[n]
    a, b, h = np.eye(n, k=1), np.eye(n + 1)[n, 1:], period / unit
    a[n - 1 :] = -lower[:n]
    inverse = np.linalg.inv(np.eye(n) - a * h / 2)
    c = (upper[:n] - upper[n] * lower[:n]) @ inverse
    d = float(upper[n] + c @ b * h / 2)
    return Sampled(inverse @ a * h, inverse @ b * h, np.zeros(n), c, d, delay, delay)
