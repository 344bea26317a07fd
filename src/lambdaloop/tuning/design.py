"""Tuning a PID: one rule to a λ or an Ms, or the best of all that fit."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

from lambdaloop.errors import InputError, positive
from lambdaloop.model import Model
from lambdaloop.pid import DERIVATIVE_GAIN, PID
from lambdaloop.tuning import forms, rules, search
from lambdaloop.tuning.advice import period_warnings, range_warnings
from lambdaloop.tuning.margins import Feedback, Margins, ms_at_least
from lambdaloop.tuning.plant import Plant
from lambdaloop.tuning.responses import Scores, score
from lambdaloop.tuning.rules import Rule
from lambdaloop.tuning.shapes import describe, terms, total_time

log = logging.getLogger(__name__)

Objective = Literal["load", "setpoint"]
Structure = Literal["pi", "pid", "pid-filter"]

NOISE_CAP = 10  # times the ultimate gain, unless the user sets a cap
FAR_BETTER = 3  # times less IAE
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
    b: float | None = None
    c: float = 0.0
    series: bool = False  # the result must have a series form

    def __post_init__(self) -> None:
        search.checked_aim(self.lam, self.ms)
        if self.rule != "auto":
            rules.find(self.rule)
        for name, kind in ("objective", Objective), ("structure", Structure):
            if (value := getattr(self, name)) not in get_args(kind):
                raise InputError(f"{name} must be {' or '.join(get_args(kind))}, not {value!r}.")
        if self.max_noise_gain is not None:
            positive("max_noise_gain", self.max_noise_gain, infinite=True)
        positive("derivative_gain", self.derivative_gain, infinite=True)

    @property
    def aim(self) -> str:
        return f"lambda {self.lam:g}" if self.lam else f"ms {self.ms or search.DEFAULT_MS:g}"

    def settings(self, rule: Rule, view: Model, lam: float) -> PID:
        """The rule's controller, if it is of the wanted kind."""
        pid = rule.settings(view, lam, self.derivative_gain)
        has_filter = len(pid.filter_num) + len(pid.filter_den) > 2
        needs = "pid-filter" if has_filter else "pid" if pid.kd else "pi"
        if get_args(Structure).index(needs) > get_args(Structure).index(self.structure):
            raise InputError(f"it gives a {needs}, and structure is {self.structure}")
        if self.series and pid.kp:
            forms.series(pid)
        return replace(pid, b=1.0 if self.b is None else self.b, c=self.c)


class Candidate(NamedTuple):
    design: Design
    scores: Scores
    noise_gain: float
    reduced: bool  # the rule was given the model after the half rule
    passed_over: str = ""  # what it has against it

    def iae(self, objective: Objective) -> float:
        return self.scores.load_iae if objective == "load" else self.scores.setpoint_iae


class Ranking(NamedTuple):
    candidates: Sequence[Candidate]  # the chosen one first
    max_noise_gain: float = math.inf

    @property
    def best(self) -> Design:
        return self.candidates[0].design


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
    return rank(plant, wishes).best if wishes.rule == "auto" else _named(plant, wishes)


def rank(plant: Plant, wishes: Wishes) -> Ranking:
    """Every rule that can meet the wishes, best first. A named rule is a ranking of one."""
    if wishes.rule != "auto":
        return Ranking([_scored(plant, _named(plant, wishes), wishes)])
    cap = wishes.max_noise_gain or noise_cap(plant)
    warnings = period_warnings(plant, wishes.lam)
    found = [
        each._replace(
            design=replace(each.design, warnings=tuple(warnings)),
            passed_over=_objection(each, wishes, cap),
        )
        for each in _every_rule(plant, wishes)
    ]
    # Rounded, so that a tie goes to the order of the table on every machine.
    found.sort(
        key=lambda each: (bool(each.passed_over), float(f"{each.iae(wishes.objective):.4g}"))
    )
    if found[0].passed_over:
        found = _least_bad_first(found, wishes, cap)
    elif not wishes.max_noise_gain:
        found[0] = _with_cost_of_cap(found, wishes.objective, cap)
    return Ranking(found, cap)


def _with_cost_of_cap(found: list[Candidate], objective: Objective, cap: float) -> Candidate:
    """The chosen rule, with a warning if the default cap has kept out a far better one."""
    best = found[0]
    noisy = [each for each in found if each.noise_gain > cap and each.design.pid.ki]
    rival = min(noisy, key=lambda each: each.iae(objective), default=best)
    if (ratio := best.iae(objective) / rival.iae(objective)) <= FAR_BETTER:
        return best
    warning = (
        f"{rival.design.rule} has {ratio:.0f} times less IAE, but a noise gain of "
        f"{rival.noise_gain:.3g}. If the measurement is clean, raise max_noise_gain; or name that "
        "rule with a longer lambda."
    )
    return best._replace(design=replace(best.design, warnings=(*best.design.warnings, warning)))


def rank_together(plants: Sequence[Plant], wishes: Wishes) -> list[Ranking]:
    """For a gain schedule: at each point, put first the one rule that is best over all of them."""
    rankings = [rank(plant, wishes) for plant in plants]
    if len(rankings) == 1:
        return rankings
    by_kind = [{_kind(each.design): each for each in one.candidates} for one in rankings]
    shared = [kind for kind in by_kind[0] if all(kind in others for others in by_kind)]
    if not shared:
        raise InputError(
            "no one rule gives the same kind of controller at every point. "
            "Give the points models of one kind, or name a rule with half_rule: true."
        )

    def cost(kind: object) -> tuple[int, float]:
        picks = [candidates[kind] for candidates in by_kind]
        objections = sum(bool(each.passed_over) for each in picks)
        return objections, sum(math.log(each.iae(wishes.objective)) for each in picks)

    best = min(shared, key=cost)
    return [
        one._replace(candidates=sorted(one.candidates, key=lambda each: _kind(each.design) != best))
        for one in rankings
    ]


def _kind(result: Design) -> object:
    pid = result.pid
    return result.rule, bool(pid.ki), bool(pid.tf), len(pid.filter_num), len(pid.filter_den)


def _objection(candidate: Candidate, wishes: Wishes, cap: float) -> str:
    if not candidate.design.pid.ki:
        return "no integral action"
    if candidate.noise_gain > cap:
        return f"a noise gain above {cap:.4g}"
    if wishes.lam and candidate.design.margins.ms > FRAGILE_MS:
        return f"an Ms above {FRAGILE_MS:g}"
    return ""


def _least_bad_first(found: list[Candidate], wishes: Wishes, cap: float) -> list[Candidate]:
    def harm(each: Candidate) -> tuple[bool, bool, float]:
        size = each.design.margins.ms if wishes.lam else each.noise_gain
        return not each.design.pid.ki, each.noise_gain > cap, size

    best, *rest = sorted(found, key=harm)
    if wishes.max_noise_gain and best.noise_gain > cap:
        quietest = min(each.noise_gain for each in found if each.design.pid.ki or each is best)
        raise InputError(
            f"max_noise_gain is {cap:g}, and the quietest rule has {quietest:.4g}. "
            "Raise it, ask for a lower ms or a longer lambda, or filter the measurement."
        )
    warnings = (*best.design.warnings, f"every rule has a drawback; this has {best.passed_over}.")
    return [best._replace(design=replace(best.design, warnings=warnings), passed_over=""), *rest]


def noise_cap(plant: Plant) -> float:
    """A multiple of the proportional gain at which the loop would cycle, or of 1/gain if more."""
    model = plant.model
    gentle = 1e-6 / model.gain
    if model.integrator:
        gentle /= total_time(plant.filtered) + plant.extra_delay or 1
    ultimate = abs(gentle) * Feedback.of(plant, PID(gentle)).margins.gain or math.inf
    return NOISE_CAP * (ultimate if model.integrator else max(ultimate, 1 / abs(model.gain)))


def views(plant: Plant, wishes: Wishes) -> list[tuple[Rule, Model]]:
    """The rules to try, each with the model that it is given. Equal rules come once."""
    auto = wishes.rule == "auto"
    distinct: dict[object, tuple[Rule, Model]] = {}
    for rule in _CONTENDERS if auto else [rules.find(wishes.rule)]:
        if view := _view(rule, plant, reduce=auto or wishes.half_rule):
            distinct.setdefault((rule.formula, view.gain, terms(view)), (rule, view))
    return list(distinct.values())


# Of rules that give the same gains, the first lends its name, and SIMC is the best known.
_CONTENDERS = sorted(rules.DISTINCT, key=lambda rule: not rule.id.startswith("simc"))


def _view(rule: Rule, plant: Plant, *, reduce: bool) -> Model | None:
    model = plant.filtered if reduce else plant.model
    return rule.view(model, reduce=reduce, extra_delay=plant.extra_delay)


def _every_rule(plant: Plant, wishes: Wishes, *, hurry: bool = True) -> list[Candidate]:
    contenders = views(plant, wishes)
    if not wishes.lam:
        for _, view in contenders:
            search.bounding_time(plant, view)
    found, failures = {}, []
    for rule, view in contenders:
        try:
            result = _tuned(rule, view, plant, wishes, hurry=hurry)
        except InputError as error:
            failures.append(f"{rule.id}: {str(error).rstrip('.')}")
            continue
        pid = result.pid
        same = tuple(f"{x:.4g}" for x in (pid.kp, pid.ki, pid.kd, *pid.filter_num, *pid.filter_den))
        if same not in found:
            found[same] = _scored(plant, result, wishes)
    if not found and hurry:
        return _every_rule(plant, wishes, hurry=False)
    if not found:
        cure = "Use a longer lambda, or give ms." if wishes.lam else "Raise ms."
        raise InputError(f"no rule meets {wishes.aim} ({'; '.join(failures[:2])}). {cure}")
    return list(found.values())


def _scored(plant: Plant, result: Design, wishes: Wishes) -> Candidate:
    auto, rule = wishes.rule == "auto", rules.RULES[result.rule]
    pid, scores = score(plant, result.pid, soften=auto and wishes.b is None)
    used = _view(rule, plant, reduce=auto or wishes.half_rule)
    reduced = used != _view(rule, plant, reduce=False)
    return Candidate(replace(result, pid=pid), scores, _loop(plant, result.pid).noise_gain, reduced)


def _named(plant: Plant, wishes: Wishes) -> Design:
    rule = rules.find(wishes.rule)
    view = _view(rule, plant, reduce=wishes.half_rule)

    def refusal(reason: str) -> InputError:
        others = [name for name in rules.fitting(plant.model, plant.extra_delay) if name != rule.id]
        message = f"rule {rule.id} {reason} Rules that fit: {', '.join(['auto', *others])}."
        if not view and _view(rule, plant, reduce=True):
            message += " Or set half_rule, to reduce the model."
        return InputError(message)

    if not view and rule.shape.fits(plant.model):
        raise refusal("needs a delay or a period.")
    if not view:
        raise refusal(f"is for the model {rule.shape}, and this one is {describe(plant.model)}.")
    if not wishes.lam:
        search.bounding_time(plant, view)
    try:
        result = _tuned(rule, view, plant, wishes)
    except InputError as error:
        reason = f"cannot meet {wishes.aim}: {str(error).rstrip('.')}."
        raise refusal(f"{reason} Its advised lambda is {rule.advice.text}.") from None
    warnings = range_warnings(rule, view, plant, result.lam, given=bool(wishes.lam))
    warnings += period_warnings(plant, wishes.lam)
    return replace(result, warnings=tuple(warnings))


def _tuned(rule: Rule, view: Model, plant: Plant, wishes: Wishes, *, hurry: bool = False) -> Design:
    """In a `hurry` an Ms that is far too high is not made exact, so a refusal may misquote it."""
    lam, ms = search.checked_aim(wishes.lam, wishes.ms)

    def ms_at(lam: float) -> float:
        try:
            pid = rule.settings(view, lam, wishes.derivative_gain)
        except InputError:
            return math.inf
        if search.rings(pid):
            return math.inf
        if hurry and (bound := ms_at_least(plant, pid)) > 1.15 * ms:
            return bound
        return _loop(plant, pid).ms

    lam = lam or search.fastest(ms_at, ms, plant, search.bounding_time(plant, view))
    pid = wishes.settings(rule, view, lam)
    found = _loop(plant, pid).margins
    if not found.stable:
        raise InputError("the loop would be unstable")
    return Design(pid, rule.id, lam, found)


_loop = lru_cache(maxsize=4)(Feedback.of)  # the search's last loop is also the one to report
