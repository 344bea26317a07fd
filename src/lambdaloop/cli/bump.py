"""`lambdaloop bump`"""

import csv
import logging
import re
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lambdaloop.cli.fit import Chart, fit_and_show
from lambdaloop.cli.output import AsJson, ConfigPath, option, print_json
from lambdaloop.cli.run import seconds_of
from lambdaloop.cli.signals import catching_signals
from lambdaloop.errors import InputError

if TYPE_CHECKING:
    from lambdaloop.identify.record import Record
    from lambdaloop.runtime.bump import Bump
    from lambdaloop.runtime.running import Runtime

log = logging.getLogger(__name__)


def bump(
    path: ConfigPath,
    name: Annotated[str, typer.Argument(metavar="LOOP", help="The loop to test.")],
    step: Annotated[float, option("SIZE", "How far to move the output. Negative: down first.")],
    band: Annotated[
        tuple[float, float], option("LOW HIGH", "Stop if the measurement leaves this.")
    ],
    write: Annotated[bool, typer.Option("--write", help="Move the plant's output.")] = False,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Test the file's simulated plant.")
    ] = False,
    hold: Annotated[str | None, option("TIME", "Of each step. Default: until it settles.")] = None,
    wait: Annotated[
        str | None, option("TIME", "The longest wait for anything. Default: 30 min or more.")
    ] = None,
    file: Annotated[Path | None, option("FILE", "Where to save the record.", "--csv")] = None,
    chart: Chart = None,
    save: Annotated[bool, typer.Option("--save", help="Put the model into CONFIG.")] = False,
    as_json: AsJson = False,
) -> None:
    """Step a loop's output up and down, save the record, and fit a model to it."""
    if write == simulate:
        raise InputError("bump moves the output. Give --write for the plant, or else --simulate.")
    holding = None if hold is None else seconds_of("--hold", hold)
    waiting = None if wait is None else seconds_of("--wait", wait)
    stem = re.sub(r"[^\w.]+", "_", name)[:100]
    file = file or Path(f"bump-{stem}-{time.strftime('%Y%m%d-%H%M%S')}.csv")
    if chart and chart.resolve() in (path.resolve(), file.resolve()):
        raise InputError(f"--chart would overwrite {chart}. Choose another name.")
    _check_free(file)

    def prepare() -> tuple["Bump", "Runtime"]:
        from lambdaloop.config import load
        from lambdaloop.runtime.bump import Bump, Plan, runtime_for

        plan = Plan(step=step, band=band, hold=holding, wait=waiting)
        test = Bump(load(path), name, plan, simulate=simulate)
        return test, runtime_for(test, simulate=simulate)

    with catching_signals() as signals:
        test, runtime = signals.unless_stopped(prepare, status=1)
        from lambdaloop.runtime.bump import conduct

        # SIGHUP is a closed terminal here.
        conduct(test, runtime, lambda: signals.stop or signals.reload)
        record = test.record()
        saved = bool(record and _save(record, file))
    facts = {"csv": str(file) if saved else None, "start": test.start, "back": not test.not_back}
    problems = [f"The test stopped: {test.problem}."] * bool(test.problem)
    problems += [f"The output is NOT back at {test.start:g}: {test.not_back}."] * bool(
        test.not_back
    )
    for problem in problems:
        log.error("%s", problem)
    if not test.not_back:
        log.info(
            f"The output is back at {test.start:g}." if record else "The output was not moved."
        )
    if problems or not record:
        if as_json:
            print_json({"problems": problems} | facts)
        raise typer.Exit(1)

    from lambdaloop.config import load

    into = (load(path), name) if save else None
    fit_and_show(record, file, chart=chart, as_json=as_json, into=into, more=facts)


def _check_free(file: Path) -> None:
    """Before the plant is disturbed for nothing."""
    try:
        file.touch(exist_ok=False)
        file.unlink()
    except OSError as error:
        raise InputError(
            f"--csv: cannot create {file} ({error.strerror}). Choose another."
        ) from None


def _save(record: "Record", file: Path) -> bool:
    from lambdaloop.runtime.recording.export import number_cells

    columns = map(number_cells, (record.time.round(6), record.out, record.pv))
    try:
        with file.open("x", encoding="utf-8", newline="") as stream:
            csv.writer(stream).writerows([("time (s)", "out", "pv"), *zip(*columns, strict=True)])
    except OSError as error:
        log.error("The record could not be saved in %s (%s).", file, error.strerror)
        return False
    log.info("The record is in %s.", file)
    return True
