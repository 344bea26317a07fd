"""The command line. Each module is one command: it parses and prints, and decides nothing.

A command imports what is heavy inside its function, so that `--help` stays quick.
"""

import sys
from importlib import import_module
from io import TextIOWrapper
from typing import Annotated

import typer

import lambdaloop
from lambdaloop.cli.output import reporting_errors, start_logging

# In the order of the work, which is the order in `--help`.
COMMANDS = (
    "demo",
    "init",
    "bump",
    "fit",
    "tune",
    "rules",
    "check",
    "verify",
    "rig",
    "hil",
    "browse",
    "cert",
    "run",
    "replay",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"lambdaloop {lambdaloop.__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fit, tune, verify and run control loops from one YAML file. Start with: lambdaloop demo"""
    start_logging()


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_overview,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in COMMANDS:
        command = getattr(import_module(f"{__name__}.{name}"), name)
        summary = command.__doc__.splitlines()[0]  # or the list of commands would cut it short
        app.command(name, short_help=summary)(reporting_errors(command))
    return app


def main() -> None:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows has no λ
    build_app()(prog_name="lambdaloop")
