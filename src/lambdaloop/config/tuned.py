"""From a configuration to the controller that each loop runs, and what is wrong with it.

Whatever is costly is cached by value, so that identical loops are worked out once.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from lambdaloop.config.control import Imc, Pid, Tuning
from lambdaloop.config.problems import Finding, Key
from lambdaloop.config.process import ModelSpec
from lambdaloop.config.root import Config
from lambdaloop.errors import InputError
from lambdaloop.model import Model
from lambdaloop.pid import PID, Polynomial, polynomials
from lambdaloop.tuning import cascade, forms, imc
from lambdaloop.tuning.design import Design, Wishes, rank_together
from lambdaloop.tuning.margins import Feedback, Margins
from lambdaloop.tuning.plant import Plant
from lambdaloop.tuning.recognise import review

DEEPEST = 4  # closed loops inside an outer one; each multiplies the work
MOST_TUNED_AGAIN = 25  # loops, in a thorough check

_cached = lru_cache(maxsize=4096)


class Part(NamedTuple):
    """Where one set of gains stands: a loop, or a point of its schedule."""

    key: Key
    point: int | None
    model: ModelSpec | None
    pid: Pid | None


class InnerLoopError(InputError):
    """The fault is the inner loop's, and is reported there."""


def running_pid(config: Config, name: str, point: int | None = None) -> PID:
    """The loop's `pid`, or that of one point of its schedule; else tuned from the model."""
    part = _part(config, name, point)
    if part.pid:
        model = part.model or config.loops[name].model
        return _built(part.pid, model.gain if model else None)
    if not part.model:
        raise InputError("needs pid, or model to tune from.")
    return _fresh(config, name)[modelled(config, name).index(part)].pid


def imc_design(config: Config, name: str) -> imc.ImcDesign:
    """Q, and the model to run beside the plant: with the latency, filter and any inner loop."""
    loop = config.loops[name]
    if not (loop.imc and loop.model):
        raise InputError("needs imc and model.")
    return _imc(plant_of(config, name, loop.model.model), loop.imc)


def running_margins(
    config: Config,
    name: str,
    *,
    point: int | None = None,
    latency: float | None = None,
    model: Model | None = None,
) -> Margins | None:
    """The margins of the sampled PID or IMC controller that the loop runs. None with no model.

    The controller stays as the file has it. `model` replaces the process that it acts on, and
    `latency` replaces `tuning.latency`; in a cascade that is the innermost loop's, where the link
    is. For a schedule with no `point`: the weakest point, or with `model` the middle one.
    """
    points = [point]
    if point is None and not model:
        points = [part.point for part in modelled(config, name)] or points
    loops = [_closed(config, name, each, model, latency) for each in points]
    found = [_margins(loop[0]) for loop in loops if loop]
    return max(found, key=lambda margins: margins.ms, default=None)


def feedback(
    config: Config, name: str, *, point: int | None = None, process: Model | None = None
) -> Feedback | None:
    """The running controller around its model, or around a `process` that includes the link."""
    closed = _closed(config, name, point, process, 0.0 if process else None)
    return closed[0] if closed else None


def stable_on(config: Config, name: str, process: Model) -> bool:
    return _stable(feedback(config, name, process=process))


def errors(config: Config) -> Iterator[Finding]:
    """What makes `check` fail and `run --write` refuse, such as gains that are unstable."""
    for name, loop in config.loops.items():
        for part in modelled(config, name):
            try:
                closed = _closed(config, name, part.point)
            except InnerLoopError:
                break
            except InputError as error:
                yield ("loops", name, "imc" if loop.imc else "tuning"), str(error)
                break
            if closed and not _stable(closed[0]):
                message = (
                    f"the loop is unstable on its model at a period of {config.period_of(name):g} "
                    "s. Correct the gains or the model, or run `lambdaloop tune --save`."
                )
                yield (*part.key, "pid"), message


def warnings(config: Config, *, thorough: bool = False) -> Iterator[Finding]:
    """What `check` and `run` point out, such as gains that no longer follow from the model.

    With `thorough`, a small file is tuned again, which also shows when another rule is now best.
    """
    thorough &= len(config.loops) <= MOST_TUNED_AGAIN
    for name in config.loops:
        try:
            yield from _loop_warnings(config, name, thorough)
        except InputError:
            continue  # it is among the errors
        yield from cascade_warnings(config, name)


def _loop_warnings(config: Config, name: str, thorough: bool) -> Iterator[Finding]:
    loop = config.loops[name]
    if loop.imc:
        yield from ((("loops", name, "imc"), text) for text in imc_design(config, name).warnings)
        return
    parts = modelled(config, name)
    # With no wish stated, the gains were set by hand and have nothing to follow from.
    stated = bool(loop.tuning.model_fields_set - {"latency", "form"})
    for i, (part, plant) in enumerate(zip(parts, plants_of(config, name), strict=True)):
        if not part.pid:
            yield from (((*part.key, "model"), text) for text in _fresh(config, name)[i].warnings)
            continue
        best = None
        if thorough and stated:
            try:
                best = _fresh(config, name)[i].pid
            except InputError as error:
                yield ("loops", name, "tuning"), str(error)
                return
        wishes = wishes_of(loop.tuning, form_of(config, name)) if stated else None
        for text in _review(plant, running_pid(config, name, part.point), wishes, best):
            yield (*part.key, "pid"), text


def cascade_warnings(config: Config, name: str) -> Iterator[Finding]:
    if not (inner := config.inner_of.get(name)) or not modelled(config, name):
        return
    if omitted := _why_omitted(config, inner):
        yield ("loops", name), f"its margins take the inner loop as perfect: {inner} {omitted}."
    elif config.loops[name].every % config.loops[inner].every:
        yield (
            ("loops", name),
            f"its margins are approximate. Make its `every` a multiple of that of {inner}.",
        )


def modelled(config: Config, name: str) -> list[Part]:
    """The parts that have a model of their own, and so can be tuned and judged."""
    schedule = config.loops[name].schedule
    points = range(len(schedule.points)) if schedule else [None]
    return [part for point in points if (part := _part(config, name, point)).model]


def _part(config: Config, name: str, point: int | None) -> Part:
    loop = config.loops[name]
    if not loop.schedule:
        return Part(("loops", name), None, loop.model, loop.pid)
    point = len(loop.schedule.points) // 2 if point is None else point
    source = loop.schedule.points[point]
    return Part(("loops", name, "schedule", "points", point), point, source.model, source.pid)


def plants_of(config: Config, name: str) -> tuple[Plant, ...]:
    """One for each modelled part."""
    return tuple(plant_of(config, name, p.model.model) for p in modelled(config, name) if p.model)


def plant_of(config: Config, name: str, model: Model, latency: float | None = None) -> Plant:
    """`model` as the loop's controller sees it."""
    loop, inner = config.loops[name], config.inner_of.get(name)
    plant = Plant(model, config.period_of(name), loop.tuning.latency, loop.pv.filter, loop.every)
    if not inner or _why_omitted(config, inner):
        return plant if latency is None else replace(plant, latency=latency)
    try:
        closed = _closed(config, inner, latency=latency)
    except InputError:
        closed = None
    if not closed or not _stable(closed[0]):
        raise InnerLoopError(f"its inner loop {inner} has no stable controller. Mend that first.")
    return _around(*closed, plant)


def _why_omitted(config: Config, inner: str) -> str:
    if not (_part(config, inner, None).model or config.loops[inner].model):
        return "has no model"
    for _ in range(DEEPEST):
        if not (inner := config.inner_of.get(inner, "")):
            return ""
    return f"has {DEEPEST} or more loops inside it"


def _closed(
    config: Config,
    name: str,
    point: int | None = None,
    model: Model | None = None,
    latency: float | None = None,
) -> tuple[Feedback, Polynomial] | None:
    """The loop as it runs, and the numerator through which its setpoint enters."""
    loop = config.loops[name]
    spec = _part(config, name, point).model or loop.model
    if not (model := model or (spec.model if spec else None)):
        return None
    plant = plant_of(config, name, model, latency)
    if loop.imc:
        design = imc_design(config, name)
        return Feedback(plant, *design.q, Plant(design.model, plant.period)), design.q[0]
    law = _polynomials(running_pid(config, name, point))
    return Feedback(plant, law.S, law.R), law.T


def form_of(config: Config, name: str) -> str:
    """The form that `tuning` asks for, or else the one that the file's gains are in."""
    written = (part.pid.stated_form for part in modelled(config, name) if part.pid)
    return config.loops[name].tuning.form or next(written, "isa")


@_cached
def wishes_of(tuning: Tuning, form: str) -> Wishes:
    keys = Tuning.model_fields.keys() - {"latency", "form"}
    return Wishes(**{k: getattr(tuning, k) for k in keys}, series=forms.named(form) == "series")


def _fresh(config: Config, name: str) -> tuple[Design, ...]:
    wishes = wishes_of(config.loops[name].tuning, form_of(config, name))
    return _designs(plants_of(config, name), wishes)


@_cached
def _designs(plants: tuple[Plant, ...], wishes: Wishes) -> tuple[Design, ...]:
    return tuple(ranking.best for ranking in rank_together(plants, wishes))


@_cached
def _imc(plant: Plant, wish: Imc) -> imc.ImcDesign:
    return imc.design_imc(plant, lam=wish.lam, ms=wish.ms, filter=wish.filter)


# These two work on a copy, so that the cache's key does not keep the frequency response.
@_cached
def _stable(loop: Feedback) -> bool:
    return replace(loop).stable


@_cached
def _margins(loop: Feedback) -> Margins:
    return replace(loop).margins


_built = _cached(Pid.build)
_polynomials = _cached(polynomials)
_around = _cached(cascade.around)
_review = _cached(review)
