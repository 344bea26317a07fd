"""Whether given gains are what a tuning would give, at a small part of the cost of tuning."""

import math
from collections.abc import Iterator

from lambdaloop.errors import InputError
from lambdaloop.model import Model
from lambdaloop.pid import PID
from lambdaloop.tuning import search
from lambdaloop.tuning.advice import period_warnings, range_warnings
from lambdaloop.tuning.design import FRAGILE_MS, Wishes, views
from lambdaloop.tuning.margins import Feedback
from lambdaloop.tuning.plant import Plant
from lambdaloop.tuning.rules import Rule
from lambdaloop.tuning.shapes import terms

TOLERANCE = 2e-3  # gains typed with four digits are the same gains


def review(plant: Plant, pid: PID, wishes: Wishes | None, best: PID | None) -> tuple[str, ...]:
    """Warnings about gains in a file. `best` is what `wishes` give now, if that is known."""
    loop = Feedback.of(plant, pid)
    if not loop.stable:
        return ()  # that is an error
    found = _recognise(loop, wishes, pid) if wishes else []
    if not same_gains(best, pid) if best else found is None:
        found = [
            f"no longer follows from model and tuning; its Ms is {loop.ms:.3g}. Run `lambdaloop "
            "tune --save` on the file, or remove tuning to keep gains that were set by hand."
        ]
    elif not wishes and loop.ms > FRAGILE_MS * (1 + TOLERANCE):
        found = [f"its Ms is {loop.ms:.3g}, which leaves little room for an error in the model."]
    return (
        *(found or ()),
        *period_warnings(plant, wishes.lam if wishes else None, tuned=bool(wishes)),
    )


def _recognise(loop: Feedback, wishes: Wishes, pid: PID) -> list[str] | None:
    """The tuning's warnings if a wanted rule gives `pid` at the wanted λ or Ms, and else None.

    For `auto` this does not prove that the rule is still the best.
    """
    plant = loop.plant
    for rule, view, lam in _origins(plant, wishes, pid):
        if not wishes.lam:
            share = loop.ms / (wishes.ms or search.DEFAULT_MS)
            at_the_end = lam < search.FASTEST * search.bounding_time(plant, view) * 1.05
            if share > 1 + TOLERANCE:
                continue
            if share < 1 - TOLERANCE and not at_the_end and _has_faster(rule, view, lam):
                continue
        if wishes.rule != "auto":
            return range_warnings(rule, view, plant, lam, given=bool(wishes.lam))
        if loop.noise_gain <= (wishes.max_noise_gain or math.inf) * (1 + TOLERANCE):
            return []
    return None


def same_gains(one: PID, other: PID) -> bool:
    def values(pid: PID) -> tuple[float, ...]:
        return pid.kp, pid.ki, pid.kd, pid.tf, *pid.filter_num, *pid.filter_den

    left, right = values(one), values(other)
    return len(left) == len(right) and all(
        math.isclose(a, b, rel_tol=TOLERANCE) for a, b in zip(left, right, strict=True)
    )


def _origins(plant: Plant, wishes: Wishes, pid: PID) -> Iterator[tuple[Rule, Model, float]]:
    for rule, view in views(plant, wishes):
        try:
            lam = wishes.lam or _lambda_for(rule, view, (pid.ki or pid.kp) * view.gain)
            if same_gains(wishes.settings(rule, view, lam), pid):
                yield rule, view, lam
        except (InputError, ZeroDivisionError):
            continue


def _lambda_for(rule: Rule, view: Model, gain: float) -> float:
    """Every rule's integral gain, or its only gain, falls as λ grows."""
    model, low, high = terms(view), 1e-12, 1e12
    for _ in range(24):
        lam = math.sqrt(low * high)
        row = rule.formula(model, lam)
        low, high = (lam, high) if row.k / (row.ti or 1) > gain else (low, lam)
    return lam


def _has_faster(rule: Rule, view: Model, lam: float) -> bool:
    try:
        return not search.rings(rule.settings(view, lam * 0.99))
    except InputError:
        return False
