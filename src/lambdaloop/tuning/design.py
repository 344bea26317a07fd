"""Tuning a PID: one rule to a λ or an Ms, or the best of all that fit."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, get_args

from lambdaloop.errors import InputError, positive
from lambdaloop.model import Model
from lambdaloop.pid import DERIVATIVE_GAIN, PID
from lambdaloop.tuning import forms, rules, search
from lambdaloop.tuning.advice import period_warnings, range_warnings
from lambdaloop.tuning.margins import Feedback, Margins
from lambdaloop.tuning.plant import Plant
from lambdaloop.tuning.responses import Scores, score
from lambdaloop.tuning.rules import Rule
from lambdaloop.tuning.shapes import describe, terms, total_time

log = logging.getLogger(__name__)

Objective = Literal["load", "setpoint"]
Structure = Literal["pi", "pid", "pid-filter"]

NOISE_CAP = 10  # times the ultimate gain, unless the user sets a cap
FRAGILE_MS = 2.0  # with a given λ, `auto` prefers the rules that stay under this


@dataclass(frozen=True)
class Design:
    pid: PID
    rule: str
    lam: float
    margins: Margins
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Wishes:
    """What is asked of a tuning. The arguments of `tune` explain the fields."""

    rule: str = "auto"
    lam: float | None = None
    ms: float | None = None
    objective: Objective = "load"
    structure: Structure = "pid-filter"
    max_noise_gain: float | None = None
    half_rule: bool = False
    derivative_gain: float = DERIVATIVE_GAIN
    form: forms.Form = "parallel"

    def __post_init__(self) -> None:
        search.checked_aim(self.lam, self.ms)
        if self.rule != "auto":
            rules.find(self.rule)
        for name, kind in ("objective", Objective), ("structure", Structure), ("form", forms.Form):
            if (value := getattr(self, name)) not in get_args(kind):
                raise InputError(f"{name} must be {' or '.join(get_args(kind))}, not {value!r}.")
        if self.max_noise_gain is not None:
            positive("max_noise_gain", self.max_noise_gain, infinite=True)
        positive("derivative_gain", self.derivative_gain, infinite=True)

    @property
    def aim(self) -> str:
        return f"lambda {self.lam:g}" if self.lam else f"ms {self.ms or search.DEFAULT_MS:g}"


class Candidate(NamedTuple):
    design: Design
    scores: Scores
    noise_gain: float
    reduced: bool  # the rule was given the model after the half rule
    passed_over: str = ""  # why


@dataclass(frozen=True)
class Ranking:
    candidates: list[Candidate] = field(repr=False)  # the chosen one first
    max_noise_gain: float = math.inf


def tune(
    model: Model,
    rule: str = "auto",
    *,
    lam: float | None = None,
    ms: float | None = None,
    period: float | None = None,
    latency: float = 0,
    pv_filter: float = 0,
    objective: Objective = "load",
    structure: Structure = "pid-filter",
    max_noise_gain: float | None = None,
    half_rule: bool = False,
    derivative_gain: float = DERIVATIVE_GAIN,
) -> Design:
    """Gains for `model` by a published rule, at a given λ or at the fastest λ that meets `ms`.

    With neither, Ms is 1.6. `period`, the link's `latency` and the lag `pv_filter` count in the
    margins. `auto` tunes every rule that fits and takes the one with the least IAE for a load or a
    setpoint step (`objective`), within `structure` and `max_noise_gain`. `half_rule` lets a named
    rule reduce a model that it does not fit. A derivative that needs a filter gets one of
    Td/`derivative_gain`.

    >>> round(tune(Model(1, [10], 3), "shamsuzzoha-fopdt", ms=1.6).lam, 2)
    2.03
    """
    plant = Plant.checked(model, period, latency, pv_filter)
    wishes = Wishes(rule, lam, ms, objective, structure, max_noise_gain, half_rule, derivative_gain)
    result = design(plant, wishes)
    for warning in result.warnings:
        log.warning("%s", warning)
    return result


def design(plant: Plant, wishes: Wishes) -> Design:
    return (
        rank(plant, wishes).candidates[0].design if wishes.rule == "auto" else _named(plant, wishes)
    )


def rank(plant: Plant, wishes: Wishes) -> Ranking:
    """Every rule that can meet the wishes, best first. A named rule is a ranking of one."""
    if wishes.rule != "auto":
        return Ranking([_scored(plant, _named(plant, wishes), wishes)])
    cap = wishes.max_noise_gain or NOISE_CAP * _ultimate_gain(plant)
    found, failures = _every_rule(plant, wishes)
    if not found:
        reasons = "; ".join(failures[-3:])
        raise InputError(f"no rule meets {wishes.aim} on this model ({reasons}). Ask for less.")
    found = [each._replace(passed_over=_objection(each, wishes, cap)) for each in found]

    def order(each: Candidate) -> tuple[bool, float]:
        iae = each.scores.load_iae if wishes.objective == "load" else each.scores.setpoint_iae
        return bool(each.passed_over), float(f"{iae:.4g}")  # a tie goes to the table's order

    found.sort(key=order)
    warnings = period_warnings(plant, wishes.lam)
    if found[0].passed_over:
        found.sort(key=lambda each: each.design.margins.ms if wishes.lam else each.noise_gain)
        found.sort(key=lambda each: (not each.design.pid.ki, each.noise_gain > cap))
        if wishes.max_noise_gain and found[0].noise_gain > cap:
            quietest = min(
                each.noise_gain for each in found if each.design.pid.ki or each is found[0]
            )
            raise InputError(
                f"max_noise_gain is {cap:g}, and the quietest rule has {quietest:.4g}. "
                "Raise it, ask for a lower ms or a longer lambda, or filter the measurement."
            )
        warnings.append(f"every rule has a drawback; this one has {found[0].passed_over}.")
    best = found[0]._replace(passed_over="")
    found[0] = best._replace(design=replace(best.design, warnings=tuple(warnings)))
    return Ranking(found, cap)


def _objection(candidate: Candidate, wishes: Wishes, cap: float) -> str:
    if not candidate.design.pid.ki:
        return "no integral action"
    if candidate.noise_gain > cap:
        return f"a noise gain above {cap:.4g}"
    if wishes.lam and candidate.design.margins.ms > FRAGILE_MS:
        return f"an Ms above {FRAGILE_MS:g}"
    return ""


def _ultimate_gain(plant: Plant) -> float:
    """The proportional gain at which the loop would cycle, and no less than 1/gain."""
    model = plant.model
    gentle = 1e-6 / model.gain
    if model.integrator:
        gentle /= total_time(plant.filtered) + plant.extra_delay or 1
    ultimate = abs(gentle) * Feedback.of(plant, PID(gentle)).margins.gain or math.inf
    return ultimate if model.integrator else max(ultimate, 1 / abs(model.gain))


def _every_rule(plant: Plant, wishes: Wishes) -> tuple[list[Candidate], list[str]]:
    """The candidates, and why the other rules that fit are none. Equal rules are tried once."""
    views: dict[object, tuple[Rule, Model]] = {}
    # Of rules that give the same gains, the best known lends its name.
    for rule in sorted(rules.RULES.values(), key=lambda rule: not rule.id.startswith("simc")):
        if view := _view(rule, plant, reduce=True):
            views.setdefault((rule.formula, view.gain, terms(view)), (rule, view))
    if not wishes.lam:
        for _, view in views.values():
            search.bounding_time(plant, view)
    found, failures = {}, []
    for rule, view in views.values():
        try:
            result = _tuned(rule, view, plant, wishes)
        except InputError as error:
            failures.append(f"{rule.id}: {str(error).rstrip('.')}")
            continue
        pid = result.pid
        same = tuple(f"{x:.4g}" for x in (pid.kp, pid.ki, pid.kd, *pid.filter_num, *pid.filter_den))
        if same not in found:
            found[same] = _scored(plant, result, wishes)
    return list(found.values()), failures


def _scored(plant: Plant, result: Design, wishes: Wishes) -> Candidate:
    pid, scores = score(plant, result.pid, soften=wishes.rule == "auto")
    rule = rules.RULES[result.rule]
    used = _view(rule, plant, reduce=wishes.rule == "auto" or wishes.half_rule)
    reduced = used != _view(rule, plant, reduce=False)
    return Candidate(replace(result, pid=pid), scores, Feedback.of(plant, pid).noise_gain, reduced)


def _view(rule: Rule, plant: Plant, *, reduce: bool) -> Model | None:
    model = plant.filtered if reduce else plant.model
    return rule.view(model, reduce=reduce, extra_delay=plant.extra_delay)


def _named(plant: Plant, wishes: Wishes) -> Design:
    rule = rules.find(wishes.rule)
    view = _view(rule, plant, reduce=wishes.half_rule)
    others = [name for name in rules.fitting(plant.model, plant.extra_delay) if name != rule.id]
    instead = f"Rules that fit this model: {', '.join(['auto', *others])}."
    if not view and rule.shape.fits(plant.model):
        raise InputError(f"rule {rule.id} needs a delay or a period. {instead}")
    if not view:
        if _view(rule, plant, reduce=True):
            instead += " Or set half_rule, to reduce the model."
        raise InputError(
            f"rule {rule.id} is for the model {rule.shape}, and this one is "
            f"{describe(plant.model)}. {instead}"
        )
    if not wishes.lam:
        search.bounding_time(plant, view)
    try:
        result = _tuned(rule, view, plant, wishes)
    except InputError as error:
        raise InputError(
            f"rule {rule.id} cannot meet {wishes.aim}: {str(error).rstrip('.')}. "
            f"Its advised lambda is {rule.advice.text}. {instead}"
        ) from None
    warnings = range_warnings(rule, view, result.lam) + period_warnings(plant, wishes.lam)
    return replace(result, warnings=tuple(warnings))


def _tuned(rule: Rule, view: Model, plant: Plant, wishes: Wishes) -> Design:
    lam, ms = search.checked_aim(wishes.lam, wishes.ms)

    def ms_at(lam: float) -> float:
        try:
            pid = rule.settings(view, lam, wishes.derivative_gain)
        except InputError:
            return math.inf
        return Feedback.of(plant, pid).ms

    if lam is None:
        bound = search.bounding_time(plant, view)
        lam = search.fastest(ms_at, ms, plant, bound)
    pid = rule.settings(view, lam, wishes.derivative_gain)
    has_filter = len(pid.filter_num) + len(pid.filter_den) > 2
    needs = "pid-filter" if has_filter else "pid" if pid.kd else "pi"
    if get_args(Structure).index(needs) > get_args(Structure).index(wishes.structure):
        raise InputError(f"it gives a {needs}, and structure is {wishes.structure}")
    forms.gains(pid, wishes.form)
    found = Feedback.of(plant, pid).margins
    if not found.stable:
        raise InputError("the loop would be unstable")
    return Design(pid, rule.id, lam, found)
