"""lambdaloop fit: a model from a plant record."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lambdaloop.cli.output import AsJson, option, print_json, print_table, progress
from lambdaloop.errors import InputError, number

if TYPE_CHECKING:
    from lambdaloop.config import Config
    from lambdaloop.identify.record import Record


Chart = Annotated[Path | None, option("FILE", "Write an HTML chart of the record and the fit.")]


def fit(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A trend export (text or xlsx), or a recording.")
    ],
    pv_column: Annotated[
        str | None, option("COLUMN", "The measurement: a name, a tag or a number from 1.")
    ] = None,
    out_column: Annotated[str | None, option("COLUMN", "The controller's output.")] = None,
    time_column: Annotated[
        list[str] | None, option("COLUMN", "The time; twice for a date and a time of day.")
    ] = None,
    period: Annotated[
        float | None, option("SECONDS", "The time between rows, where no column has it.")
    ] = None,
    structure: Annotated[
        str, option("NAME", "fopdt, sopdt, sopdt_lead, ipdt, ipdt_lag, ipdt_lead or auto.")
    ] = "auto",
    start: Annotated[
        float | None, option("SECONDS", "Start this long after the first row.", "--from")
    ] = None,
    end: Annotated[
        float | None, option("SECONDS", "End this long after the first row.", "--to")
    ] = None,
    out_before: Annotated[
        float | None, option("VALUE", "The output at which the process rested before the record.")
    ] = None,
    time_unit: Annotated[
        str | None, option("UNIT", "Of the time column: us, ms, s, min, h or d.")
    ] = None,
    date_order: Annotated[str | None, option("ORDER", "dmy, mdy or ymd.")] = None,
    timezone: Annotated[
        str | None, option("ZONE", "Whose daylight saving the times follow: Europe/Berlin, UTC.")
    ] = None,
    decimal: Annotated[str | None, option("MARK", "The decimal mark: point or comma.")] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None,
    chart: Chart = None,
    into: Annotated[
        Path | None, option("CONFIG", "Put the model and its ranges into this file.")
    ] = None,
    loop: Annotated[
        str | None, option("NAME", "The loop of a recording or of --into, if several.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model to a plant record, and say whether to trust it."""
    from lambdaloop.config import fitted, load
    from lambdaloop.identify.read import Reading, read_record
    from lambdaloop.runtime.recording.format import is_recording

    for kept in (file, into):
        if chart and kept and chart.exists() and kept.exists() and chart.samefile(kept):
            raise InputError(f"--chart would overwrite {kept}. Choose another name.")
    recorded = is_recording(file)
    if loop is not None and not (into or recorded):
        raise InputError("--loop goes with --into. Name the file that is to take the model.")
    config = load(into) if into else None
    name = fitted.chosen_loop(config, loop) if config else ""
    reading = Reading(
        pv=pv_column,
        out=out_column,
        time=time_column or (),
        period=period,
        time_unit=time_unit,
        date_order=date_order,
        timezone=timezone,
        decimal=decimal,
        sheet=sheet,
    )
    with progress(f"Reading {file.name}") as advance:
        if not recorded:
            record = read_record(file, reading, progress=advance).window(start, end)
        elif reading == Reading():
            from lambdaloop.runtime.recording.trends import read_loop

            record = read_loop(file, name or loop, start, end, advance)
        else:
            raise InputError(f"{file} is a recording. It takes --loop, and no option for columns.")
    if out_before is not None:
        record = replace(record, out_before=number("--out-before", out_before))
    fit_and_show(record, file, structure, chart, as_json, into=(config, name) if config else None)


def fit_and_show(
    record: "Record",
    file: Path,
    structure: str = "auto",
    chart: Path | None = None,
    as_json: bool = False,
    *,
    into: tuple["Config", str] | None = None,
    more: dict[str, Any] | None = None,
) -> None:
    """Fit, print, draw and save `into` a file's loop. A refusal ends the command with status 1.

    `file` is where the record is kept, and `more` is added to the JSON.
    """
    from lambdaloop.config import fitted
    from lambdaloop.identify.fit import fit_record

    with progress("Fitting") as advance:
        result = fit_record(record, structure, progress=advance)
    notes = record.notes + result.notes
    if not as_json:
        print(*notes, "", result.summary, *(f"- {reason}" for reason in result.reasons), sep="\n")
        if result.model:
            print_table(result.PARAMETER_HEADER, result.parameters)
    done = []
    if chart:
        from lambdaloop.identify.chart import write_chart

        write_chart(chart, f"Fit of {file.name}", record, result)
        done.append(f"The chart is in {chart}.")
    if into:
        done += fitted.save_fit(*into, result)
    if as_json:
        verdict = {"verdict": result.verdict, "reasons": result.reasons}
        model = {"structure": result.structure, **fitted.entries(result)}
        scores = {"rmse": result.rmse, "fit_percent": result.fit_percent}
        rest = {"notes": notes, "saved": bool(into and result.model)}
        print_json(verdict | model | scores | rest | (more or {}))
    elif done:
        print(*done, sep="\n")
    if not result.model:
        raise typer.Exit(1)
