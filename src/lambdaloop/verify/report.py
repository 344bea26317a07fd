"""One HTML file for a reviewer: the verdict, then the controllers, then each scenario."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path

import lambdaloop
from lambdaloop import charts
from lambdaloop.config import Config, tuned
from lambdaloop.config.edit import flow
from lambdaloop.config.process import model_data
from lambdaloop.config.scenario import Bounds, Scenario, Score
from lambdaloop.errors import InputError
from lambdaloop.links.simulated import as_measured
from lambdaloop.pid import PID
from lambdaloop.text import counted
from lambdaloop.tuning import forms
from lambdaloop.tuning.margins import Feedback
from lambdaloop.verify import figures, verdict
from lambdaloop.verify.events import in_order
from lambdaloop.verify.groups import groups, only, parts_of
from lambdaloop.verify.rest import is_linear
from lambdaloop.verify.scores import SCORES
from lambdaloop.verify.sweep import SPREAD, Sweep
from lambdaloop.verify.verdict import Result, Results

MOST_DRAWN = 12
"""Loops. A browser is slow with more charts than these make."""
_FORMS: dict[forms.Form, str] = {"isa": "ISA", "series": "series", "parallel": "parallel"}


def write_report(path: Path, config: Config, results: Results) -> None:
    failed = dict.fromkeys(f.loop for result in results.values() for f in result.outcome.failures)
    drawn = list(failed | dict.fromkeys(config.loops))[:MOST_DRAWN]
    parts = [*_verdict(config, results)]
    if len(drawn) < len(config.loops):
        parts += [
            tagged(f"{len(drawn)} of the {len(config.loops):,} loops are drawn, failed first.")
        ]
    for name in drawn:
        parts += _loop(config, name)
    for title, result in results.items():
        parts += _scenario(config, title, result, drawn)
    charts.write_page(path, f"Verification of {Path(config.file).name}", parts)


def tagged(text: str, tag: str = "p", style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def figure_text(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return "∞" if math.isinf(value) else f"{float(f'{value:.4g}'):.10g}"


def _verdict(config: Config, results: Results) -> Iterator[str]:
    yield tagged(verdict.summary(results), "h2", "good" if verdict.passed(results) else "bad")
    yield from (tagged(line, style="bad") for line in verdict.failure_lines(results))
    rows = (
        [
            title,
            "passed" if r.outcome.passed else "FAILED",
            f"{r.scenario.duration:g} s",
            _checked(r),
        ]
        for title, r in results.items()
    )
    yield charts.table(["Scenario", "Result", "Duration", "Checked"], rows)
    yield tagged(
        f"Simulated by lambdaloop {lambdaloop.__version__} at a period of {config.period:g} s. "
        f"SHA-256 of the configuration: {config.digest}"
    )


def _checked(result: Result) -> str:
    scenario, plants = result.scenario, sum(len(s.family) for s in result.sweeps.values())
    count = sum(map(len, (*scenario.expect.values(), *scenario.expect_worst.values())))
    parts = ["stability", counted(count, "expectation")]
    return ", ".join(parts + [f"{plants:,} plants"] * bool(plants))


def _loop(config: Config, name: str) -> Iterator[str]:
    loop = config.loops[name]
    yield tagged(f"Loop {name}", "h2")
    if loop.description:
        yield tagged(loop.description)
    assert loop.plant_model
    plant = model_data(loop.plant_model) | loop.plant.model_dump(mode="json", exclude_unset=True)
    lines = [f"model: {flow(model_data(loop.model.model))}"] if loop.model else []
    lines += [f"plant: {flow(plant)}"]
    limits = {"limits": [*config.out_limits(name)]}
    lines += [f"out: {flow(limits | loop.out.model_dump(include={'rate'}, exclude_none=True))}"]
    yield tagged("\n".join(lines), "pre")
    if not (loop.pid or loop.imc or loop.schedule):
        yield tagged("These gains were tuned from the model, and are not yet saved in the file.")
    points = dict(enumerate(loop.schedule.points)) if loop.schedule else {}
    places: dict[str, int | None] = {f" at {point.at:g}": i for i, point in points.items()}
    places = places or {"": None}
    if loop.imc:
        yield tagged(f"Internal model control, λ = {tuned.imc_design(config, name).lam:.4g} s.")
    else:
        for place, point in places.items():
            yield from _gains(tuned.running_pid(config, name, point), place)
    try:
        closed = {f"model{at}": tuned.feedback(config, name, point=i) for at, i in places.items()}
        process = as_measured(loop, loop.plant_model, loop.plant.latency)
        if is_linear(config, name):
            on_plant = tuned.feedback(config, name, process=process)
            closed |= {"plant": on_plant} if on_plant != closed["model"] else {}
    except InputError as error:
        yield tagged(f"No margins: {error}", style="bad")
        return
    if known := {label: each for label, each in closed.items() if each}:
        yield _margins(known)
        yield charts.embed(figures.frequency(known))


def _gains(pid: PID, place: str) -> Iterator[str]:
    rows = []
    for form, label in _FORMS.items():
        try:
            gains = forms.gains(pid, form).items()
            rows.append([label, ", ".join(f"{key} = {figure_text(abs(x))}" for key, x in gains)])
        except InputError as error:
            rows.append([label, str(error).partition(". Use")[0]])
    rows.append(["action", "reverse" if (pid.kp or pid.ki or pid.kd) > 0 else "direct"])
    rows.append(["setpoint weights", f"b = {pid.b:g}, c = {pid.c:g}"])
    if pid.tf:
        rows.append(["derivative filter", f"tf = {figure_text(pid.tf)}"])
    if len(pid.filter_num) + len(pid.filter_den) > 2:
        num, den = (
            ", ".join(map(figure_text, terms)) for terms in (pid.filter_num, pid.filter_den)
        )
        rows.append(["filter", f"num = [{num}], den = [{den}]"])
    yield charts.table(["Form", f"Gains{place}, in engineering units and seconds"], rows)


def _margins(loops: Mapping[str, Feedback]) -> str:
    rows = []
    for label, loop in loops.items():
        m = loop.margins
        found = [f"{m.ms:.2f}", figure_text(m.gain), figure_text(m.gain_down), f"{m.phase:.0f}°"]
        rows.append([label, *([*found, f"{m.delay:.3g} s"] if m.stable else ["unstable", *"––––"])])
    header = ["Ms", "Gain may rise by", "Gain may fall by", "Phase margin", "Delay margin"]
    return charts.table(["Margins on the", *header], rows)


def _scenario(config: Config, title: str, result: Result, drawn: Sequence[str]) -> Iterator[str]:
    scenario, outcome, sweeps, _ = result
    word, style = ("passed", "good") if outcome.passed else ("FAILED", "bad")
    yield tagged(f"Scenario {title}: {word}", "h2", style)
    rows = ([name, *map(figure_text, scores.values())] for name, scores in outcome.scores.items())
    yield charts.table(["Loop", *SCORES], rows)
    if expected := [*_expectations(result)]:
        yield charts.table(["Loop", "Expected", "Found"], expected)
    parts, failed = parts_of(config, scenario), {failure.loop for failure in outcome.failures}
    stirred = [name for name in drawn if parts[name].events or name in failed] or drawn
    sketches: dict[str, figures.Lines] = {}
    for group in groups(config):
        if names := [name for name in group if name in stirred]:
            sketches |= figures.sketch(only(config, group), parts[group[0]], names)
    for name in stirred:
        band = sweeps[name].band if name in sweeps else None
        yield tagged(name, "h3")
        yield charts.embed(figures.trend(config, parts[name], name, sketches[name], band))
        yield _events(parts[name], name)
        if name in sweeps:
            yield from _sweep(sweeps[name])


def _events(scenario: Scenario, name: str) -> str:
    told = [f"at {event.at:g} s, {figures.describe(event, name)}" for event in in_order(scenario)]
    if (more := len(told) - figures.MOST_EVENTS) > 0:
        told[-more:] = [f"and {more:,} more"]
    return tagged(f"Events: {'; '.join(told) or 'none'}.")


def _expectations(result: Result) -> Iterator[list[str]]:
    for name, expect in result.scenario.expect.items():
        for score, bounds in expect.items():
            yield [name, _bounds(score, bounds), figure_text(result.outcome.scores[name][score])]
    for name, expect in result.scenario.expect_worst.items():
        for score, bounds in expect.items():
            spread = result.sweeps[name].spread(score)
            found = f"{figure_text(spread['min'])} to {figure_text(spread['max'])}"
            yield [name, f"{_bounds(score, bounds)} on every plant", found]


def _bounds(score: Score, bounds: Bounds) -> str:
    low = "" if bounds.min is None else f"{bounds.min:g} ≤ "
    return low + score + ("" if bounds.max is None else f" ≤ {bounds.max:g}")


def _sweep(sweep: Sweep) -> Iterator[str]:
    yield tagged(sweep.summary(), style="" if sweep.stable.all() else "bad")
    rows = ([key, *(figure_text(sweep.spread(score)[key]) for score in SCORES)] for key in SPREAD)
    worst = ["worst plant", *map(figure_text, sweep.scores_of(sweep.worst).values())]
    yield charts.table(["Over all plants", *SCORES], [*rows, worst])
    yield tagged(f"plant: {flow(sweep.family.as_plant(sweep.worst))}  # the worst", "pre")
