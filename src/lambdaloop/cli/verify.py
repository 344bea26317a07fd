"""`lambdaloop verify`"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lambdaloop.cli.output import AsJson, ConfigPath, print_json, print_table, progress

if TYPE_CHECKING:
    from lambdaloop.verify.sweep import Sweep
    from lambdaloop.verify.verdict import Results

MOST_SHOWN = 40  # loops, in the table of one scenario

Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report.")]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML, for CI.")]
Scenarios = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Only this scenario. Repeat for more.")
]


def verify(
    path: ConfigPath,
    report: Report = None,
    junit: Junit = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the traces.")] = None,
    scenario: Scenarios = None,
    threads: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=1024, help="For sweeps; one a core.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the file's scenarios and sweeps in simulated time."""
    from lambdaloop.config import load

    config = load(path)

    from lambdaloop.verify import export, verdict

    export.check_targets(path, report, junit, csv)
    scenarios = verdict.chosen(config, scenario or [])
    with progress("Verifying") as advance:
        results = verdict.verify(
            config, scenarios, bands=bool(report), threads=threads, progress=advance
        )
    if junit:
        export.write_junit(junit, results)
    if csv:
        export.write_traces(csv, config, scenarios)
    if report:
        from lambdaloop.verify.report import write_report

        write_report(report, config, results)
    if as_json:
        print_json(verdict.as_json(results))
    else:
        _show(results)
    give_verdict(results, as_json=as_json)


def give_verdict(results: "Results", *, as_json: bool) -> None:
    from lambdaloop.verify import verdict

    sys.stdout.flush()  # ahead of the failures, where both go to one pipe
    for line in verdict.failure_lines(results):
        print(line, file=sys.stderr)
    if not as_json:
        print(verdict.summary(results))
    if not verdict.passed(results):
        raise typer.Exit(1)


def _show(results: "Results") -> None:
    from lambdaloop.verify.scores import SCORES

    for title, (scenario, outcome, sweeps, _) in results.items():
        print(f"{title}, {scenario.duration:g} s: {'passed' if outcome.passed else 'FAILED'}")
        names = list(outcome.scores)
        if len(names) > MOST_SHOWN:
            print(f"  {MOST_SHOWN} of {len(names):,} loops, failed first. For all, add --json.")
            failed = [
                failure.loop for failure in outcome.failures if failure.loop in outcome.scores
            ]
            names = list(dict.fromkeys([*failed, *names]))[:MOST_SHOWN]
        print_table(["loop", *SCORES], ([name, *outcome.scores[name].values()] for name in names))
        for name in filter(sweeps.__contains__, names):
            _show_sweep(name, sweeps[name])


def _show_sweep(name: str, sweep: "Sweep") -> None:
    from lambdaloop.config.edit import flow
    from lambdaloop.verify.sweep import SPREAD

    print(f"  {name}: {sweep.summary()} The worst:")
    print(f"    plant: {flow(sweep.family.as_plant(sweep.worst))}")
    rows = ([key, *(sweep.spread(score)[key] for score in sweep.scores)] for key in SPREAD)
    print_table(["plants", *sweep.scores], rows)
