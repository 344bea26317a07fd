"""The fastest λ that meets a wanted Ms."""

import math
from collections.abc import Callable

from lambdaloop.errors import InputError, number, positive
from lambdaloop.model import Model
from lambdaloop.pid import PID
from lambdaloop.tuning.plant import Plant
from lambdaloop.tuning.shapes import total_time

DEFAULT_MS = 1.6
FASTEST = 0.05  # of the time that bounds λ; below it the gains hardly change
LEAST_DAMPING = 0.1  # of a controller's filter
SLOWEST = 1e4  # of the process's total time


def checked_aim(lam: float | None, ms: float | None) -> tuple[float | None, float]:
    if lam is not None and ms is not None:
        raise InputError("give lambda (lam) or ms, not both: each decides the other.")
    ms = DEFAULT_MS if ms is None else number("ms", ms)
    if ms <= 1:
        raise InputError(f"ms is {ms:g}, and must be above 1. Usual values are 1.2 to 2.")
    return None if lam is None else positive("lam", lam), ms


def rings(pid: PID) -> bool:
    """Some rules' filters lose their damping as λ falls, which a sampled loop's Ms may not show."""
    _, a, b = (*pid.filter_den, 0, 0)[:3]
    return a < 2 * LEAST_DAMPING * math.sqrt(b)


def bounding_time(plant: Plant, view: Model) -> float:
    """The time in the loop that a controller designed on `view` cannot undo."""
    inverse = -sum(lead for lead in view.leads if lead < 0)
    time = (view.delay or plant.extra_delay) + inverse
    if not time:
        raise InputError(
            "with no delay and no period nothing bounds lambda, so ms cannot choose it. "
            "Give lambda (lam) or a period."
        )
    return time


def fastest(ms_at: Callable[[float], float], ms: float, plant: Plant, bound: float) -> float:
    """`ms_at` is infinite where there is no stable loop. It need not fall as λ grows."""
    low, high = FASTEST * bound, SLOWEST * (total_time(plant.filtered) + bound)
    tried: dict[float, float] = {}
    before = middle = lam = low
    while lam < high:
        tried[lam] = ms_at(lam)
        if tried[lam] <= ms:
            return lam if lam == low else _narrow(ms_at, ms, tried, lam)
        # Where Ms turns upwards, its lowest point may lie between two of our steps.
        turned = tried[before] > tried[middle] < tried[lam]
        if turned and (found := _dip(ms_at, ms, tried, before, lam)):
            return _narrow(ms_at, ms, tried, found)
        before, middle = middle, lam
        lam *= 1.6 if lam < 100 * bound else 2.5
    best = min(tried, key=tried.__getitem__)
    if math.isinf(tried[best]):
        raise InputError("no lambda gives a stable loop")
    raise InputError(f"its lowest Ms is {tried[best]:.4g}, at lambda {best:.3g}")


def _dip(
    ms_at: Callable[[float], float], ms: float, tried: dict[float, float], low: float, high: float
) -> float | None:
    """A λ that meets `ms`, by golden-section search for the lowest Ms between two others."""
    middle = min((lam for lam in tried if low < lam < high), key=tried.__getitem__)
    for _ in range(10):
        far = low if middle / low > high / middle else high
        lam = middle * math.pow(far / middle, 0.382)
        tried[lam] = ms_at(lam)
        if tried[lam] <= ms:
            return lam
        if tried[lam] < tried[middle]:
            lam, middle = middle, lam
        low, high = (lam, high) if lam < middle else (low, lam)
    return None


def _narrow(
    ms_at: Callable[[float], float], ms: float, tried: dict[float, float], good: float
) -> float:
    """The secant method on 1/Ms, which is nearly straight; ends on the side that meets."""
    bad = max(lam for lam in tried if lam < good)
    # Aim a little inside, so that gains rounded for a file still meet it.
    inside = 2e-6 * (1 - 1 / ms)
    aim, before, last = 1 / ms + 2 * inside, bad, good
    for step in range(60):
        if 1 / tried[good] - aim < inside or good / bad < 1 + 1e-6:
            break
        lam, rise = math.sqrt(bad * good), 1 / tried[last] - 1 / tried[before]
        # Halving takes over beside an unstable loop, and by turns if the secant is slow.
        if rise and max(tried[before], tried[last]) < math.inf and (step < 6 or step % 2):
            leap = (aim - 1 / tried[last]) / rise * math.log(last / before)
            if math.log(bad / last) < leap < math.log(good / last):
                lam = last * math.exp(leap)
        tried[lam] = ms_at(lam)
        bad, good = (bad, lam) if 1 / tried[lam] >= aim - inside else (lam, good)
        before, last = last, lam
    return float(good)
