"""The kinds of model that rules are written for, and the half rule that leads to them."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from lambdaloop.model import Model


class Terms(NamedTuple):
    """A model in the symbols of the rule tables. What it lacks is 0."""

    tau: float  # the longer lag
    tau2: float
    sigma: float  # the denominator, less any integrator, is pi·s² + sigma·s + 1
    pi: float
    tau3: float  # a lead
    beta: float  # inverse response
    theta: float
    integrator: bool


class Shape(NamedTuple):
    lags: int
    integrator: bool = False
    delay: bool = False
    inverse: bool = False
    lead: bool = False
    oscillating: bool = False
    """The two lags may be a complex pair."""

    def __str__(self) -> str:
        lags = ("", "lag", "second order" if self.oscillating else "two lags")[self.lags]
        parts = ["integrator" * self.integrator, lags, "lead" * self.lead]
        parts += ["inverse response" * self.inverse, "delay" * self.delay]
        return " + ".join(filter(None, parts))

    def fits(self, model: Model) -> bool:
        model = factored(model)
        lags = model.order - model.integrator
        pure_delay = lags == 0 and self == Shape(1, delay=True)
        return (
            (lags == self.lags or pure_delay)
            and model.integrator == self.integrator
            and (self.delay or not model.delay)
            and (self.oscillating or not model.second_order)
            and [lead > 0 for lead in model.leads] == [True] * self.lead + [False] * self.inverse
        )


@lru_cache(maxsize=64)
def factored(model: Model) -> Model:
    """The same model with its real lags written out, longest first."""
    lags, pair = list(model.lags), model.second_order
    if pair and pair[1] >= 1:
        spread = pair[1] + math.sqrt(pair[1] ** 2 - 1)
        lags, pair = [*lags, pair[0] * spread, pair[0] / spread], None
    return replace(model, lags=sorted(lags, reverse=True), second_order=pair)


@lru_cache(maxsize=64)
def terms(model: Model) -> Terms:
    """For a model that fits some shape."""
    model = factored(model)
    tau, tau2, *_ = *model.lags, 0.0, 0.0
    sigma, pi = tau + tau2, tau * tau2
    if model.second_order:
        natural, zeta = model.second_order
        sigma, pi = 2 * zeta * natural, natural**2
    lead = sum(model.leads)
    return Terms(
        tau, tau2, sigma, pi, max(lead, 0.0), max(-lead, 0.0), model.delay, model.integrator
    )


@lru_cache(maxsize=64)
def half_rule(model: Model, shape: Shape) -> Model:
    """Skogestad's reduction of a model towards `shape`; it may still not fit.

    Half of the longest dropped lag joins the shortest kept one. Its other half, the shorter lags
    and any inverse response become delay.
    """
    model = factored(model)
    gain, lags, delay, pair = model.gain, list(model.lags), model.delay, model.second_order
    if pair and not shape.oscillating:
        lags, pair = [*lags, *[pair[0] * pair[1]] * 2], None  # the same mean time
    leads = sorted((lead for lead in model.leads if lead > 0), reverse=True)
    inverses = sorted(lead for lead in model.leads if lead < 0)
    delay -= sum(inverses[shape.inverse :])
    for lead in leads[shape.lead :]:
        if lags:
            lag = min(lags, key=lambda lag: abs(math.log(lag / lead)))
            lags.remove(lag)
            factor, rest = _cancel(lead, lag, delay)
            gain, lags = gain * factor, [*lags, rest] if rest else lags
    lags.sort(reverse=True)
    count = 0 if pair else shape.lags
    kept, dropped = lags[:count], lags[count:]
    delay += sum(dropped)
    if kept and dropped:
        kept[-1] += dropped[0] / 2
        delay -= dropped[0] / 2
    zeros = leads[: shape.lead] + inverses[: shape.inverse]
    poles = len(kept) + model.integrator + 2 * bool(pair)
    return Model(
        gain, kept, delay, leads=zeros[:poles], integrator=model.integrator, second_order=pair
    )


def _cancel(lead: float, lag: float, delay: float) -> tuple[float, float]:
    """The gain and the lag that stand for (lead·s + 1)/(lag·s + 1) near the crossover."""
    if lead >= lag:
        return max(lead, delay) / max(lag, delay), 0.0
    felt = max(lead, min(lag, 5 * delay))
    return felt / lag, felt - lead


def total_time(model: Model) -> float:
    """The sum of the model's time constants and its delay: about how long it takes to respond."""
    tau, zeta = model.second_order or (0.0, 0.0)
    return sum(model.lags) + 2 * tau * max(zeta, 1) + sum(map(abs, model.leads)) + model.delay


def describe(model: Model) -> str:
    count = len(model.lags)
    parts = [
        "integrator" * model.integrator,
        ("", "lag", "two lags")[count] if count < 3 else f"{count} lags",
        "second order" * bool(model.second_order),
        *("lead" if lead > 0 else "inverse response" for lead in model.leads),
        "delay" * bool(model.delay),
    ]
    return " + ".join(filter(None, parts)) or "gain alone"
