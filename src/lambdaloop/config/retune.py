"""The work of the `tune` command: results for a file or for a bare model, and saving them."""

import math
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from lambdaloop.config import tuned
from lambdaloop.config.control import Pid, Tuning
from lambdaloop.config.document import read_text
from lambdaloop.config.edit import set_values
from lambdaloop.config.fields import Positive, PositiveTime, Section, Time
from lambdaloop.config.problems import Finding, Key, suggestion
from lambdaloop.config.process import ModelSpec
from lambdaloop.config.reading import explain
from lambdaloop.config.root import Config
from lambdaloop.errors import InputError
from lambdaloop.pid import PID
from lambdaloop.tuning import forms
from lambdaloop.tuning.design import Candidate, Ranking, rank_together
from lambdaloop.tuning.imc import ImcDesign
from lambdaloop.tuning.plant import Plant

Report = dict[str, Any]
"""Of one loop, as `--json` prints it."""

SAVED_DIGITS = 7  # so that the saved gains still meet ms

LIVELY = 200
"""A noise gain, in percent of span per percent, above which `tune` warns."""

_OPTIONS = {"lags": "lag", "leads": "lead", "tau": "second-order", "zeta": "second-order"}


class Options(Section):
    """What the command line may give, read as the same keys are in a file."""

    tuning: Tuning = Tuning.model_construct()
    model: ModelSpec | None = None
    period: PositiveTime | None = None
    pv_filter: Time = 0.0
    pv_span: Positive = 100.0
    out_span: Positive = 100.0


def read_options(given: dict[str, Any]) -> Options:
    try:
        options = Options.model_validate(given)
    except ValidationError as error:
        lines = []
        for key, message in map(explain, error.errors(include_url=False)):
            name = next(part for part in reversed(key) if isinstance(part, str))
            lines.append(f"--{_OPTIONS.get(name, name).replace('_', '-')}: {message}")
        raise InputError("\n".join(lines)) from None
    if options.tuning.lam and options.tuning.ms:
        raise InputError("--lambda and --ms both set the speed. Keep one.")
    return options


def tune_model(model: ModelSpec, options: Options) -> Report:
    plant = Plant.checked(model.model, options.period, options.tuning.latency, options.pv_filter)
    form = options.tuning.form or "isa"
    [ranking] = rank_together([plant], tuned.wishes_of(options.tuning, form))
    return _report(ranking, form, options.pv_span, options.out_span)


def tune_file(
    config: Config,
    names: list[str],
    overrides: Tuning,
    *,
    save: bool,
    progress: Callable[[int, int], None],
) -> tuple[dict[str, Report], bool]:
    """A report for each loop, and whether the file changed. One refusal saves nothing."""
    names = _chosen(config, names)
    changes = {name: getattr(overrides, name) for name in overrides.model_fields_set}
    # A copy that takes each loop's new gains, so that an outer loop is tuned around them.
    draft = config.model_copy(update={"loops": dict(config.loops)})
    reports: dict[str, Report] = {}
    values: dict[Key, Any] = {}
    findings: list[Finding] = []
    for done, name in enumerate(sorted(names, key=lambda name: _depth(config, name))):
        progress(done, len(names))
        loop = config.loops[name]
        own = {key: changes[key] for key in changes if key == "latency" or not loop.imc}
        tuning = _merged(loop.tuning, own)
        draft.loops[name] = loop.model_copy(update={"tuning": tuning})
        try:
            if loop.imc:
                reports[name] = _imc_report(tuned.imc_design(draft, name))
                if own != changes:
                    reports[name]["warnings"].append("of the options, imc takes only --latency.")
            else:
                reports[name], gains = _tune_loop(draft, name)
                values |= gains
            values |= _tuning_to_save(config, name, tuning, own)
        except InputError as error:
            findings.append((("loops", name, "imc" if loop.imc else "tuning"), str(error)))
            continue
        reports[name]["warnings"] += [text for _, text in tuned.cascade_warnings(draft, name)]
    config.refuse(findings)
    if save and read_text(Path(config.file)) != config.text:
        raise InputError(f"{config.file}: was edited meanwhile, so nothing was saved. Try again.")
    return {name: reports[name] for name in names}, save and set_values(config.file, values)


def _chosen(config: Config, names: list[str]) -> list[str]:
    for name in names:
        if name not in config.loops:
            raise InputError(f'--loop: unknown loop "{name}". {suggestion(name, config.loops)}')
        if not tuned.modelled(config, name):
            config.refuse([(("loops", name), "has no model to tune from. Add one.")])
    chosen = list(dict.fromkeys(names)) or [n for n in config.loops if tuned.modelled(config, n)]
    if not chosen:
        config.refuse(
            [(("loops",), "none has a model to tune from. Add one, or run: lambdaloop fit")]
        )
    return chosen


def _depth(config: Config, name: str) -> int:
    return 1 + _depth(config, config.inner_of[name]) if name in config.inner_of else 0


def _merged(tuning: Tuning, changes: dict[str, Any]) -> Tuning:
    if changes.keys() & {"lam", "ms"}:
        changes = {"lam": None, "ms": None} | changes
    return tuning.model_copy(update=changes) if changes else tuning


def _tuning_to_save(
    config: Config, name: str, tuning: Tuning, changes: dict[str, Any]
) -> dict[Key, Any]:
    """Options are saved with the gains, which would else not follow from the file."""
    keys = set(tuning.given(*Tuning.model_fields))
    if not config.loops[name].tuning.form:
        keys.discard("form")  # the pid block states it
    if not keys & changes.keys():
        return {}
    return {("loops", name, "tuning"): tuning.model_dump(include=keys, by_alias=True)}


def _tune_loop(draft: Config, name: str) -> tuple[Report, dict[Key, Any]]:
    """The loop's report and its `pid` blocks, which are also put into `draft`."""
    loop, parts, form = draft.loops[name], tuned.modelled(draft, name), tuned.form_of(draft, name)
    rankings = _rankings(tuned.plants_of(draft, name), tuned.wishes_of(loop.tuning, form))
    spans = [high - low for low, high in (loop.pv.range, draft.out_range(name))]
    reports = [_report(ranking, form, *spans) for ranking in rankings]
    blocks = [rounded(report["pid"]) for report in reports]
    gains: dict[Key, Any] = {(*p.key, "pid"): b for p, b in zip(parts, blocks, strict=True)}
    if not loop.schedule:
        draft.loops[name] = loop.model_copy(update={"pid": Pid.model_validate(blocks[0])})
        return reports[0], gains
    points = list(loop.schedule.points)
    for part, block, report in zip(parts, blocks, reports, strict=True):
        i = part.point or 0
        points[i] = points[i].model_copy(update={"pid": Pid.model_validate(block)})
        report["at"] = points[i].at
    schedule = loop.schedule.model_copy(update={"points": tuple(points)})
    draft.loops[name] = loop.model_copy(update={"schedule": schedule})
    weakest = max(reports, key=lambda report: report["margins"]["ms"])
    warnings = [f"at {report['at']:g}: {text}" for report in reports for text in report["warnings"]]
    return weakest | {"warnings": warnings, "points": reports}, gains


_rankings = lru_cache(maxsize=1024)(rank_together)


def pid_data(pid: PID, form: str) -> dict[str, Any]:
    """A controller as the file writes it."""
    form = form if pid.kp else "parallel"  # integral action alone has no other
    action = "reverse" if (pid.kp or pid.ki) > 0 else "direct"
    data: dict[str, Any] = {"form": form, "action": action}
    data |= {name: abs(gain) for name, gain in forms.gains(pid, forms.named(form)).items()}
    # tf is written even where it is the default, so that the file states all that runs.
    for name, default in ("tf", 0), ("b", 1), ("c", 0):
        if getattr(pid, name) != default:
            data[name] = getattr(pid, name)
    sides = {"num": list(pid.filter_num), "den": list(pid.filter_den)}
    if sides := {side: terms for side, terms in sides.items() if len(terms) > 1}:
        data["filter"] = sides
    return data


def rounded(data: Any, digits: int = SAVED_DIGITS) -> Any:
    if isinstance(data, dict):
        return {key: rounded(value, digits) for key, value in data.items()}
    if isinstance(data, list):
        return [rounded(value, digits) for value in data]
    return float(f"{data:.{digits}g}") if isinstance(data, float) else data


def _report(ranking: Ranking, form: str, pv_span: float, out_span: float) -> Report:
    best = ranking.best
    pid = pid_data(best.pid, form)
    return {
        "rule": best.rule,
        "lambda": best.lam,
        "pid": pid,
        "margins": dict(vars(best.margins)),
        "warnings": [*best.warnings, *_noise_warning(ranking, pv_span / out_span)],
        "dcs_units": forms.dcs_units(best.pid, forms.named(pid["form"]), pv_span, out_span),
        "max_noise_gain": ranking.max_noise_gain,
        "ranking": [_row(each) for each in ranking.candidates],
    }


def _noise_warning(ranking: Ranking, spans: float) -> list[str]:
    """With little delay, gains that are robust can still be far too lively for a real sensor."""
    chosen = next(each for each in ranking.candidates if each.design.rule == ranking.best.rule)
    if not LIVELY < chosen.noise_gain * spans < math.inf:
        return []
    return [
        f"noise of 0.1% of the span moves the output by up to {chosen.noise_gain * spans / 10:.0f}%"
        ". Unless the measurement is that clean, set max_noise_gain, pv.filter or a longer lambda."
    ]


def _row(candidate: Candidate) -> Report:
    design = candidate.design
    return {
        "rule": design.rule,
        "half_rule": candidate.reduced,
        "lambda": design.lam,
        "b": design.pid.b,
        "margins": dict(vars(design.margins)),
        **candidate.scores._asdict(),
        "noise_gain": candidate.noise_gain,
        "passed_over": candidate.passed_over or None,
    }


def _imc_report(design: ImcDesign) -> Report:
    return {
        "rule": "imc",
        "lambda": design.lam,
        "pid": None,
        "margins": dict(vars(design.margins)),
        "warnings": list(design.warnings),
    }
