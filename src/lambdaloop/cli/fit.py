"""lambdaloop fit: a model from a plant record."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lambdaloop.cli.output import AsJson, print_json, print_table, progress
from lambdaloop.errors import InputError, number

if TYPE_CHECKING:
    from lambdaloop.identify.fit import Fit
    from lambdaloop.identify.record import Record


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Chart = Annotated[Path | None, _option("FILE", "Write an HTML chart of the record and the fit.")]


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A trend export: text or xlsx.")],
    pv_column: Annotated[
        str | None, _option("COLUMN", "The measurement: a name, a tag or a number from 1.")
    ] = None,
    out_column: Annotated[str | None, _option("COLUMN", "The controller's output.")] = None,
    time_column: Annotated[
        list[str] | None, _option("COLUMN", "The time; twice for a date and a time of day.")
    ] = None,
    period: Annotated[
        float | None, _option("SECONDS", "The time between rows, where no column has it.")
    ] = None,
    structure: Annotated[
        str, _option("NAME", "fopdt, sopdt, sopdt_lead, ipdt, ipdt_lag, ipdt_lead or auto.")
    ] = "auto",
    start: Annotated[
        float | None, _option("SECONDS", "Start this long after the first row.", "--from")
    ] = None,
    end: Annotated[
        float | None, _option("SECONDS", "End this long after the first row.", "--to")
    ] = None,
    out_before: Annotated[
        float | None, _option("VALUE", "The output at which the process rested before the record.")
    ] = None,
    time_unit: Annotated[
        str | None, _option("UNIT", "Of the time column: us, ms, s, min, h or d.")
    ] = None,
    date_order: Annotated[str | None, _option("ORDER", "dmy, mdy or ymd.")] = None,
    timezone: Annotated[
        str | None, _option("ZONE", "Whose daylight saving the times follow: Europe/Berlin, UTC.")
    ] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: point or comma.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    chart: Chart = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model to a plant record, and say whether to trust it."""
    from lambdaloop.identify.read import Reading, read_record

    if chart and chart.exists() and file.exists() and chart.samefile(file):
        raise InputError(f"--chart would overwrite {file}. Choose another name.")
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
        record = read_record(file, reading, progress=advance).window(start, end)
    if out_before is not None:
        record = replace(record, out_before=number("--out-before", out_before))
    result = fit_with_progress(record, structure)
    show(file, record, result, chart, as_json, {})


def fit_with_progress(record: "Record", structure: str) -> "Fit":
    from lambdaloop.identify.fit import fit_record

    with progress("Fitting") as advance:
        return fit_record(record, structure, progress=advance)


def show(
    file: Path,
    record: "Record",
    result: "Fit",
    chart: Path | None,
    as_json: bool,
    more: dict[str, Any],
) -> None:
    """Print a fit and draw its chart. A refused one ends the command with status 1."""
    from lambdaloop.identify.entries import entries

    if chart:
        from lambdaloop.identify.chart import write_chart

        write_chart(chart, f"Fit of {file.name}", record, result)
    notes = record.notes + result.notes
    if as_json:
        verdict = {"verdict": result.verdict, "reasons": result.reasons}
        scores = {"rmse": result.rmse, "fit_percent": result.fit_percent}
        model = {"structure": result.structure, **entries(result)}
        print_json(verdict | model | scores | {"notes": notes} | more)
    else:
        print(*notes, "", result.summary, *(f"- {reason}" for reason in result.reasons), sep="\n")
        if result.model:
            print_table(result.PARAMETER_HEADER, result.parameters)
        if chart:
            print(f"The chart is in {chart}.")
    if not result.model:
        raise typer.Exit(1)
