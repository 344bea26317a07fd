import sys
from typing import Any

import typer

from lambdaloop.cli.output import AsJson, ConfigPath, print_json


def check(path: ConfigPath, as_json: AsJson = False) -> None:
    """Validate a configuration, and report all of its problems."""
    from lambdaloop.config import load, tuned
    from lambdaloop.config.needs import controllers

    config = load(path)
    config.refuse(controllers(config))
    problems = [str(problem) for problem in config.locate(tuned.errors(config))]
    warnings = [str(warning) for warning in config.locate(tuned.warnings(config, thorough=True))]
    result: dict[str, Any] = {"problems": problems, "warnings": warnings}
    for line in [*(f"warning: {warning}" for warning in warnings), *problems]:
        print(line, file=sys.stderr)
    if as_json:
        print_json(result)
    elif not problems:
        count = len(config.loops)
        print(f"{path}: OK, {count} loop{'s' * (count != 1)} at a period of {config.period:g} s.")
    if problems:
        raise typer.Exit(1)
