"""`lambdaloop run`"""

import gc
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lambdaloop.cli.live import showing
from lambdaloop.cli.output import AsJson, ConfigPath, print_json
from lambdaloop.cli.recording import RecordOptions, RecordPath, RecordSize
from lambdaloop.cli.signals import POLL, Signals, catching_signals, in_background
from lambdaloop.cli.web import Web, WebCertificate, WebKey, site_of
from lambdaloop.errors import InputError
from lambdaloop.text import counted

if TYPE_CHECKING:
    from lambdaloop.runtime.running import Runtime

log = logging.getLogger(__name__)

_OBJECTS_BEFORE_COLLECTING = 500_000
"""While starting, when nearly all that is made will stay."""


def run(
    path: ConfigPath,
    write: Annotated[bool, typer.Option("--write", help="Write the outputs to the plant.")] = False,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Control the file's simulated plants.")
    ] = False,
    duration: Annotated[
        str | None, typer.Option(metavar="S", help="Stop this long after the first scan.")
    ] = None,
    web: Web = None,
    web_certificate: WebCertificate = None,
    web_key: WebKey = None,
    record: RecordPath = None,
    record_size: RecordSize = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Where to keep an operator's setpoints and modes."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the controller. It only reads unless given --write. SIGHUP reloads the file."""
    with catching_signals() as signals:
        if write and simulate:
            raise InputError("--write is for a real plant, and --simulate has none. Give one.")
        seconds = None if duration is None else seconds_of("--duration", duration)
        site = site_of(web, web_certificate, web_key)
        recording = RecordOptions(record, record_size)
        if state:
            from lambdaloop.runtime.state_file import check_folder

            check_folder(state)
        runtime = signals.unless_stopped(lambda: _prepare(path, write, simulate, recording))
        from lambdaloop.runtime.memory import remembering

        with ExitStack() as around:
            memory = around.enter_context(remembering(runtime, state))
            if site:
                around.enter_context(site.serving(runtime, memory))
            recorded = around.enter_context(recording.around(runtime))
            summary = control(runtime, signals, seconds)
        summary |= recorded
    if as_json:
        print_json(summary)
    else:
        from lambdaloop.runtime.status import timing_line

        print(timing_line(summary))
    if not (runtime.link.connections or signals.stop):
        log.error("The server was never reached. %s", runtime.link.detail)
        raise typer.Exit(1)


def seconds_of(option: str, text: str) -> float:
    from lambdaloop.config.fields import parse_time

    try:
        seconds = parse_time(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if seconds <= 0:
        raise InputError(f"{option} must be above 0.")
    return seconds


def _prepare(path: Path, write: bool, simulate: bool, recording: RecordOptions) -> "Runtime":
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BEFORE_COLLECTING)
    try:
        from lambdaloop.config import load, needs

        config = load(path)
        config.refuse(needs.running(config, write=write, simulate=simulate))
        from lambdaloop.runtime.running import Runtime

        slots = recording.tape_slots(config)
        return Runtime(config, write=write, simulate=simulate, tape_slots=slots)
    finally:
        gc.set_threshold(*thresholds)


def control(
    runtime: "Runtime",
    signals: Signals,
    duration: float | None,
    until: Callable[[], bool] | None = None,
) -> dict[str, Any]:
    """From the start to the stop. Whatever goes wrong, the loops are handed back.

    `until` is called often in place of showing the loops, and ends the run by giving True.
    """
    from lambdaloop.runtime.systemd import notifying

    config, reloading = runtime.config, None
    what = (
        "simulated plants" if runtime.simulate else "writing" if runtime.write else "reading only"
    )
    log.info("Running %s every %g s: %s.", counted(len(config.loops), "loop"), config.period, what)
    try:
        runtime.start(duration, lambda: signals.stop)
        display = nullcontext(until) if until else showing(runtime)
        with display as refresh, notifying(runtime) as notify:
            while runtime.engine.running and not signals.stop:
                runtime.poll()
                # In the background, as a large file must not delay a stop.
                if signals.reload and (not reloading or reloading.done()):
                    signals.reload, reloading = False, in_background(runtime.reload)
                notify()
                if refresh():
                    break
                time.sleep(POLL)
    finally:
        summary = runtime.stop()
    return summary
