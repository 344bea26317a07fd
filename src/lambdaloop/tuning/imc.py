"""The full IMC controller: u = Q·(sp − pv + the model's output)."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import Literal

from lambdaloop.errors import InputError
from lambdaloop.model import Model
from lambdaloop.pid import Polynomial, multiply
from lambdaloop.tuning import rules, search
from lambdaloop.tuning.advice import period_warnings
from lambdaloop.tuning.design import noise_cap
from lambdaloop.tuning.margins import Feedback, Margins
from lambdaloop.tuning.plant import Plant
from lambdaloop.tuning.shapes import factored

Filter = Literal["step", "load"]


@dataclass(frozen=True)
class ImcDesign:
    q: tuple[Polynomial, Polynomial]
    """Numerator and denominator, in ascending powers of s. The scan runs its Tustin form."""
    model: Model
    """What the scan runs beside the plant: with the latency, and the pv filter as a lag."""
    lam: float
    margins: Margins
    warnings: tuple[str, ...] = ()


def design_imc(
    plant: Plant, *, lam: float | None = None, ms: float | None = None, filter: Filter = "step"
) -> ImcDesign:
    """At a given λ, or at the fastest that meets `ms`."""
    lam, ms = search.checked_aim(lam, ms)
    model = plant.model
    if model.integrator:
        raise InputError(
            "imc needs a process that settles by itself, and this model integrates. Remove imc, "
            f"and use a PID rule: {', '.join(['auto', *rules.fitting(model, plant.extra_delay)])}."
        )
    if filter == "load" and not _slowest_poles(model):
        raise InputError("the load filter needs a model with a lag. Use filter: step.")
    internal = internal_model(plant)

    def ms_at(lam: float) -> float:
        try:
            return feedback(plant, controller(plant, lam, filter)).ms
        except InputError:
            return math.inf

    warnings = period_warnings(plant, lam)
    if lam is None:
        bound = search.bounding_time(plant, plant.delayed)
        try:
            lam = search.fastest(ms_at, ms, plant, bound)
        except InputError as error:
            raise InputError(
                f"imc cannot meet ms {ms:g}: {error}. Raise ms, or give lambda."
            ) from None
    q = controller(plant, lam, filter)
    loop = feedback(plant, q)
    found = loop.margins
    if not found.stable:
        raise InputError(f"lambda {lam:g} is unstable at this period. Use a longer lambda.")
    if found.gain_down < math.inf or found.ms > 2.5 or found.delay < plant.delayed.delay / 20:
        warnings.append(
            f"lambda {lam:.4g} leaves little room for an error in the model: Ms is "
            f"{found.ms:.3g}, and the delay may grow by {found.delay:.3g} s."
        )
    if loop.noise_gain > noise_cap(plant):
        warnings.append(
            f"lambda {lam:.4g} gives a noise gain of {loop.noise_gain:.3g}, which will work the "
            "valve hard. Use a longer lambda or a lower ms."
        )
    return ImcDesign(q, internal, lam, found, tuple(warnings))


def internal_model(plant: Plant) -> Model:
    return replace(plant.filtered, delay=plant.delayed.delay)


def feedback(plant: Plant, q: tuple[Polynomial, Polynomial]) -> Feedback:
    return Feedback(plant, *q, internal=Plant(internal_model(plant), plant.period))


def controller(plant: Plant, lam: float, filter: Filter) -> tuple[Polynomial, Polynomial]:
    """The delay and any inverse response are left as they are; the rest is inverted."""
    model = plant.model
    poles: list[Polynomial] = [(1.0, lag) for lag in model.lags]
    if model.second_order:
        tau, zeta = model.second_order
        poles.append((1.0, 2 * zeta * tau, tau**2))
    zeros = [(1.0, lead) for lead in model.leads if lead > 0]
    removed = _slowest_poles(model) if filter == "load" else []
    order = max(1, model.order - len(zeros)) + len(removed)
    lead = _load_lead(plant, removed, lam, order) if removed else (1.0,)
    return multiply((1 / model.gain,), *poles, lead), multiply(*zeros, *[(1.0, lam)] * order)


def _slowest_poles(model: Model) -> list[complex]:
    """One real pole, or an oscillating pair."""
    model = factored(model)
    tau, zeta = model.second_order or (0.0, 1.0)
    if tau / zeta > max(model.lags, default=0):
        pole = complex(-zeta, math.sqrt(1 - zeta**2)) / tau
        return [pole, pole.conjugate()]
    return [complex(-1 / lag) for lag in model.lags[:1]]


def _load_lead(plant: Plant, poles: list[complex], lam: float, order: int) -> Polynomial:
    """γs + 1, such that the sensitivity is 0 at the pole. A pair takes a term in s² as well."""
    s = poles[0]
    needed = (lam * s + 1) ** order * cmath.exp(s * (plant.model.delay + plant.extra_delay))
    needed *= plant.pv_filter * s + 1
    for lead in plant.model.leads:
        needed /= lead * s + 1 if lead < 0 else 1
    slope = (needed - 1) / s
    second = slope.imag / s.imag if s.imag else 0.0
    gamma = slope.real - second * s.real
    if gamma <= 0 or second < 0:
        raise InputError(
            f"lambda {lam:g} is too long for the load filter, which only helps where the process "
            "is slower than the loop. Shorten it, or use filter: step."
        )
    return (1.0, gamma, second) if second else (1.0, gamma)
