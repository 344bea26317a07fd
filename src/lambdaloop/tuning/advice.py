"""Warnings about a tuning that works, but may not be what the engineer wants."""

import math

from lambdaloop.model import Model
from lambdaloop.tuning.plant import Plant
from lambdaloop.tuning.rules import Rule
from lambdaloop.tuning.shapes import Shape, half_rule, terms, total_time


def range_warnings(rule: Rule, view: Model, plant: Plant, lam: float, *, given: bool) -> list[str]:
    """The ranges stand in for Ms, so a λ that was found from an Ms has some slack."""
    model = terms(view)
    model = model._replace(theta=max(0, model.theta - plant.period / 2))  # so that λ = θ passes
    low, high = rule.advice.low(model), rule.advice.high(model)
    if low * (0.999 if given else 0.75) <= lam <= high * 1.001:
        return []
    here = f"{low:.4g} s or more" if math.isinf(high) else f"{low:.4g} to {high:.4g} s"
    if low > high:
        here = "no value"
    return [
        f"lambda {lam:.4g} is outside the advised range of {rule.id}: "
        f"{rule.advice.text}, here {here}."
    ]


def period_warnings(plant: Plant, lam: float | None, *, tuned: bool = True) -> list[str]:
    """A loop wants ten scans, and needs five, in the time that it takes to respond."""
    model = plant.delayed
    dead = half_rule(model, Shape(1 - model.integrator)).delay
    response = lam + dead if lam else max(2 * dead, (total_time(model) - model.delay) / 2)
    if not response or plant.period <= response / 5 * 1.001:
        if lam or dead or plant.pv_filter or not (plant.period and tuned):
            return []
        return [
            "the model has no delay, so only the period bounds lambda and the gain is very high. "
            "A real process has some delay: add it to the model, or give lambda."
        ]
    response = float(f"{response:.2g}")
    return [
        f"the period of {plant.period:g} s is too slow for this loop, which could respond in "
        f"about {response:g} s. A period of {response / 10:g} s or less would do."
    ]
