"""`lambdaloop hil`"""

import logging
import math
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lambdaloop.cli.output import AsJson, ConfigPath, option, print_json, print_table, progress
from lambdaloop.cli.signals import POLL, Signals, catching_signals, in_background
from lambdaloop.cli.verify import MOST_SHOWN, Junit, Report, Scenarios
from lambdaloop.errors import InputError, RunError

if TYPE_CHECKING:
    from lambdaloop.config import Config
    from lambdaloop.verify.hil.comparison import Comparisons

log = logging.getLogger(__name__)

Stopped = Callable[[], bool]


def hil(
    path: ConfigPath,
    report: Report = None,
    junit: Junit = None,
    scenario: Scenarios = None,
    within: Annotated[
        float | None, option("PERCENT", "Fail a loop whose IAE is further from the simulated one.")
    ] = None,
    acceptance: Annotated[
        bool, typer.Option("--acceptance", help="Try the handshake's faults, not the scenarios.")
    ] = False,
    fault: Annotated[list[str] | None, option("NAME", "Only this fault. Repeat for more.")] = None,
    loop: Annotated[str | None, option("NAME", "The loop on which to try the faults.")] = None,
    rig: Annotated[str | None, option("ENDPOINT", "Use a rig that is already running.")] = None,
    runtime: Annotated[
        str | None, option("URL", "Use a runtime that is already running; or `tags` for any other.")
    ] = None,
    dcs: Annotated[
        bool, typer.Option("--dcs", help="Try the faults on the file's own DCS, with prompts.")
    ] = False,
    write: Annotated[
        bool, typer.Option("--write", help="Allow writing to what hil did not start.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Run scenarios or the acceptance faults in real time, across the network."""
    with catching_signals() as signals:
        if acceptance:
            _refuse("is not for --acceptance", junit=junit, scenario=scenario, runtime=runtime)
            _refuse("is not for --acceptance", within=within is not None)
            _refuse("names another server than --dcs", rig=rig and dcs)
        else:
            _refuse("needs --acceptance", fault=fault, loop=loop, dcs=dcs)
        _refuse("must be a number above 0", within=within is not None and not 0 < within < math.inf)
        if not write:
            text = "would write to what hil did not start. If that is meant, add --write"
            _refuse(text, rig=rig, runtime=runtime, dcs=dcs)
        config = signals.unless_stopped(partial(_load, path, report, junit), status=1)
        endpoint = _endpoint(config, rig, needed=bool(runtime or dcs))
        if acceptance:
            _accept(config, endpoint, dcs, loop, fault or [], report, signals, as_json)
        else:
            found = _play(config, endpoint, runtime, scenario or [], within, _stopped(signals))
            _conclude(config, found, endpoint, report, junit, as_json)


def _refuse(why: str, **options: object) -> None:
    for name, given in options.items():
        if given:
            raise InputError(f"--{name} {why}.")


def _stopped(signals: Signals) -> Stopped:
    return lambda: signals.stop or signals.reload


def _load(path: Path, *targets: Path | None) -> "Config":
    from lambdaloop.config import load

    config = load(path)
    if not path.is_file():
        raise InputError(f"{path}: the rig and the runtime read it too, so it must be a file.")
    from lambdaloop.verify import export

    export.check_targets(path, *targets)
    return config


def _endpoint(config: "Config", given: str | None, *, needed: bool) -> str | None:
    from lambdaloop.config.opcua import unsecured

    if given:
        return unsecured(given).endpoint
    if needed and not config.opcua:
        config.refuse([(("opcua",), "is missing. Add the server's endpoint.")])
    return config.opcua.endpoint if needed and config.opcua else None


def _play(
    config: "Config",
    endpoint: str | None,
    runtime: str | None,
    titles: list[str],
    within: float | None,
    stopped: Stopped,
) -> "Comparisons":
    from lambdaloop.verify import verdict
    from lambdaloop.verify.hil import comparison, controllers
    from lambdaloop.verify.hil.gateway import Gateway
    from lambdaloop.verify.hil.remote import RemoteRuntime
    from lambdaloop.verify.hil.station import station

    scenarios, found = verdict.chosen(config, titles), {}
    with ExitStack() as around:
        controller = controllers.Controller(config)
        if not runtime:
            gateway = around.enter_context(Gateway(config, stopped))
            controller = controllers.OwnRuntime(config, gateway)
        elif runtime != "tags":
            controller = RemoteRuntime(config, runtime)
        config.refuse(controller.objections(scenarios))
        log.info("The scenarios take %g s.", sum(each.duration for each in scenarios.values()))
        server = around.enter_context(station(config, endpoint, cancelled=stopped))
        for title, each in scenarios.items():
            log.info("Playing %s, for %g s.", title, each.duration)
            with progress(title) as advance:
                found[title] = comparison.compare(
                    server, controller, each, within=within and within / 100, advance=advance
                )
    return found


def _conclude(
    config: "Config",
    found: "Comparisons",
    endpoint: str | None,
    report: Path | None,
    junit: Path | None,
    as_json: bool,
) -> None:
    from lambdaloop.cli.verify import give_verdict
    from lambdaloop.verify import export
    from lambdaloop.verify.hil import comparison

    results = comparison.results_of(found)
    if not as_json:
        _show(found)  # first: a file that cannot be written must not cost a long run
    if junit:
        export.write_junit(junit, results)
    if report:
        from lambdaloop.verify.hil.pages import write_overlay

        write_overlay(report, config, found, _against(endpoint, dcs=False))
    if as_json:
        print_json(comparison.as_json(found))
    give_verdict(results, as_json=as_json)


def _against(endpoint: str | None, *, dcs: bool) -> str:
    return f"the {'DCS' if dcs else 'simulated rig'} at {endpoint or 'a loopback address'}"


def _show(found: "Comparisons") -> None:
    from lambdaloop.verify.hil.comparison import percent, timing_lines
    from lambdaloop.verify.scores import SCORES

    for title, (result, simulated, differences, timing, _) in found.items():
        scenario, outcome = result.scenario, result.outcome
        print(f"{title}, {scenario.duration:g} s: {'passed' if outcome.passed else 'FAILED'}")
        names = [*{**dict.fromkeys(failure.loop for failure in outcome.failures), **simulated}]
        if len(names) > MOST_SHOWN:
            print(f"  {MOST_SHOWN} of {len(names):,} loops, failed first. For all, add --json.")
        rows = (
            [
                name,
                *outcome.scores[name].values(),
                simulated[name]["iae"],
                percent(differences[name]),
            ]
            for name in names[:MOST_SHOWN]
        )
        print_table(["loop", *SCORES, "simulated iae", "differs by"], rows)
        print(*(f"  {line}" for line in timing_lines(timing)), "", sep="\n")


def _accept(
    config: "Config",
    endpoint: str | None,
    dcs: bool,
    loop: str | None,
    names: list[str],
    report: Path | None,
    signals: Signals,
    as_json: bool,
) -> None:
    from lambdaloop.verify.acceptance import sheet
    from lambdaloop.verify.hil.gateway import Gateway
    from lambdaloop.verify.hil.station import station

    name, faults = sheet.chosen_loop(config, loop, on_a_rig=not dcs), sheet.chosen_faults(names)
    stopped, rows = _stopped(signals), []
    agrees = partial(_agrees, stopped) if dcs else bool
    if not agrees(f"The faults will move {name} at {endpoint}. Begin"):
        raise RunError("Nothing was tried.")
    with (
        Gateway(config, stopped) as gateway,
        station(config, endpoint, is_a_rig=not dcs, cancelled=stopped) as server,
        sheet.trial_of(server, name, gateway, _instruct if dcs else None) as trial,
    ):
        for row in sheet.walk_through(trial, faults, lambda title: agrees(f"Try: {title}")):
            log.info("%s: %s (%s).", row.fault, row.result, row.found)
            rows.append(row)
    if report:
        from lambdaloop.verify.hil.pages import write_sheet

        write_sheet(report, config, name, rows, _against(endpoint, dcs=dcs))
    if as_json:
        found = {row.name: row._asdict() for row in rows}
        passed = sheet.accepted(rows)
        print_json({"passed": passed, "scenarios": {}, "loop": name, "acceptance": found})
    else:
        cells = ([row.result.replace("fail", "FAIL"), row.fault, row.found] for row in rows)
        print_table(["result", "fault", "found"], cells, f"The handshake of {name}")
        print(sheet.summary(rows))
    if not sheet.accepted(rows):
        raise typer.Exit(1)


def _instruct(text: str) -> None:
    print(f"  >>> {text}", file=sys.stderr, flush=True)


def _agrees(stopped: Stopped, question: str) -> bool:
    """Only a yes is one: an input that has ended agrees to nothing."""
    from concurrent.futures import wait

    print(f"{question}? [y/N] ", end="", file=sys.stderr, flush=True)
    # Unbuffered, since a thread that still held the buffer's lock would abort Python's exit.
    answer = in_background(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer).readline)
    while not wait([answer], POLL).done:
        if stopped():
            raise RunError("Stopped.")
    return answer.result().strip().lower() in (b"y", b"yes")
