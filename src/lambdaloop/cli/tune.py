import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from lambdaloop.cli.output import (
    MARGINS,
    AsJson,
    cell,
    margin_cells,
    option,
    print_json,
    print_table,
    progress,
)
from lambdaloop.errors import InputError

MOST_IN_DETAIL = 5  # loops; more get no ranking

_UNITS = {
    "gain": "gain {}",
    "proportional_band": "proportional band {} %",
    "ti_seconds": "Ti {} s",
    "ti_minutes": "{} min",
    "repeats_per_minute": "{} repeats/min",
    "td_seconds": "Td {} s",
    "td_minutes": "{} min",
    "ki_per_second": "Ki {} /s",
    "ki_per_minute": "{} /min",
    "kd_seconds": "Kd {} s",
    "kd_minutes": "{} min",
}


def tune(
    path: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="The YAML file.", show_default=False)
    ] = None,
    save: Annotated[bool, typer.Option("--save", help="Write the gains into the file.")] = False,
    loop: Annotated[list[str] | None, option("NAME", "Only this loop. Repeat for more.")] = None,
    rule: Annotated[str | None, option("ID", "From `lambdaloop rules`, or auto.")] = None,
    ms: Annotated[str | None, option("NUMBER", "The wanted Ms; 1.6 by default.")] = None,
    lam: Annotated[str | None, option("TIME", "The closed loop's lag.", "--lambda")] = None,
    objective: Annotated[str | None, option("load|setpoint", "The IAE to rank by.")] = None,
    structure: Annotated[str | None, option("pi|pid|pid-filter", "The most to use.")] = None,
    form: Annotated[str | None, option("isa|series|parallel", "Of the gains.")] = None,
    max_noise_gain: Annotated[str | None, option("NUMBER", "Pass over noisier rules.")] = None,
    half_rule: Annotated[
        bool, typer.Option("--half-rule", help="Reduce the model for a rule that it does not fit.")
    ] = False,
    latency: Annotated[str | None, option("TIME", "The delay of the link.")] = None,
    gain: Annotated[str | None, option("NUMBER", "With no file: the process gain.")] = None,
    lag: Annotated[list[str] | None, option("TIME", "With no file. Repeat for more.")] = None,
    delay: Annotated[str | None, option("TIME", "With no file: the dead time.")] = None,
    lead: Annotated[
        list[str] | None, option("TIME", "With no file. Negative for inverse response.")
    ] = None,
    integrator: Annotated[
        bool, typer.Option("--integrator", help="With no file: the process integrates.")
    ] = False,
    second_order: Annotated[
        tuple[str, str] | None, option("TAU ZETA", "With no file: an oscillating pair.")
    ] = None,
    period: Annotated[str | None, option("TIME", "With no file: between two scans.")] = None,
    pv_filter: Annotated[str | None, option("TIME", "With no file: the filter's lag.")] = None,
    pv_span: Annotated[str | None, option("NUMBER", "With no file; 100 by default.")] = None,
    out_span: Annotated[str | None, option("NUMBER", "With no file; 100 by default.")] = None,
    as_json: AsJson = False,
) -> None:
    """Gains and margins for each loop that has a model.

    With no file, give the model: lambdaloop tune --gain 1 --lag 10 --delay 3
    """
    from lambdaloop.config import load, retune

    wishes = _given(rule=rule, ms=ms, objective=objective, structure=structure, form=form)
    wishes |= _given(max_noise_gain=max_noise_gain, half_rule=half_rule, latency=latency)
    wishes |= _given(**{"lambda": lam})
    model = _given(gain=gain, lags=lag, delay=delay, leads=lead)
    model |= _given(integrator=integrator, second_order=second_order)
    bare = _given(model=model, period=period, pv_filter=pv_filter)
    bare |= _given(pv_span=pv_span, out_span=out_span)
    if path and bare:
        raise InputError("The file gives the model, period and spans. Leave out those options.")
    if not path and (save or loop):
        raise InputError("--save and --loop need a file. For a starter file, run: lambdaloop init")
    options = retune.read_options(bare | {"tuning": wishes})
    if path:
        with progress("Tuning") as advance:
            reports, changed = retune.tune_file(
                load(path), loop or [], options.tuning, save=save, progress=advance
            )
    elif options.model:
        reports, changed = {"loop": retune.tune_model(options.model, options)}, False
    else:
        raise InputError("Give a file, or a model: lambdaloop tune --gain 1 --lag 10 --delay 3")

    if as_json:
        print_json({"loops": reports, "saved": changed})
    else:
        _show(reports, named=bool(path))
        if save:
            print(f"Saved the gains in {path}." if changed else f"{path} is up to date.")
        elif not path and not period:
            print("These margins are for a continuous controller. For a sampled one, add --period.")
    for name, report in reports.items():
        for warning in report["warnings"]:
            print(f"warning: {name + ': ' if path else ''}{warning}", file=sys.stderr)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value or value == ""}


def _show(reports: dict[str, dict[str, Any]], *, named: bool) -> None:
    in_detail = len(reports) <= MOST_IN_DETAIL
    for name, report in _entries(reports):
        print(f"{name + ': ' if named else ''}{report['rule']}, λ = {cell(report['lambda'])} s")
        margins = report["margins"]
        pairs = zip(MARGINS, margin_cells(margins), strict=True)
        line = ", ".join(f"{label} {cell(value)}" for label, value in pairs)
        if margins["gain_down"] < float("inf"):
            line += f"; the gain may fall by a factor of {margins['gain_down']:.3g}"
        print(f"  {line}")
        if report["pid"]:
            print(f"  pid: {_gains(report)}")
        if report["pid"] and in_detail:
            _show_units(report["dcs_units"])
            _show_ranking(report)
        else:
            print()
    if not in_detail:
        print("For a loop's ranking and its gains in other units, add --loop NAME.")


def _entries(reports: dict[str, dict[str, Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, report in reports.items():
        if "points" in report:
            yield from ((f"{name} at {point['at']:g}", point) for point in report["points"])
        else:
            yield name, report


def _gains(report: dict[str, Any]) -> str:
    from lambdaloop.config.edit import flow
    from lambdaloop.config.retune import rounded

    return flow(rounded(report["pid"], 4))


def _show_units(units: dict[str, float]) -> None:
    line = ""
    for name, text in _UNITS.items():
        if name in units:
            same = text.startswith("{")
            line += (" = " if same else ", ") + text.format(cell(units[name]))
    print(f"  in percent of span: {line[2:]}")


def _show_ranking(report: dict[str, Any]) -> None:
    ranking = report["ranking"]
    header = [
        "rule",
        "λ",
        "Ms",
        "GM",
        "PM",
        "load\nIAE",
        "setpt\nIAE",
        "over-\nshoot",
        "noise\ngain",
    ]
    rows = (
        [
            row["rule"] + "*" * row["half_rule"] + "†" * bool(row["passed_over"]),
            f"{row['lambda']:.3g}",
            *margin_cells(row["margins"])[:3],
            row["load_iae"],
            row["setpoint_iae"],
            f"{row['overshoot']:.0%}",
            f"{row['noise_gain']:.3g}",
        ]
        for row in ranking
    )
    print_table(header, rows)
    notes = ["IAE is for a unit step."]
    if report["max_noise_gain"] < float("inf"):
        notes.append(f"The noise gain may be up to {report['max_noise_gain']:.4g}.")
    if any(row["half_rule"] for row in ranking):
        notes.append("* After the half rule.")
    if reasons := dict.fromkeys(row["passed_over"] for row in ranking if row["passed_over"]):
        notes.append(f"† Passed over for {' or '.join(reasons)}.")
    print(f"  {' '.join(notes[:2])}", *(f"  {note}" for note in notes[2:]), "", sep="\n")
