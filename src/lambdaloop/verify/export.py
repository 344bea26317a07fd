"""Results for other programs: JUnit XML for a CI server, and traces as CSV."""

import csv
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from lambdaloop.config import Config
from lambdaloop.config.scenario import Scenario
from lambdaloop.errors import InputError
from lambdaloop.kernel.codes import Mode
from lambdaloop.runtime.recording.export import as_text
from lambdaloop.runtime.status import word
from lambdaloop.sampling import Array
from lambdaloop.text import writing
from lambdaloop.verify.play import play
from lambdaloop.verify.verdict import Results

_MODES = [word(mode) for mode in Mode]


def check_targets(source: Path, *targets: Path | None) -> None:
    """Before a run, so that a slip costs neither its time nor the configuration."""
    taken = [source]
    for path in filter(None, targets):
        if any(_same(path, other) for other in taken):
            raise InputError(f"{path}: this command already uses that file. Choose another.")
        if os.path.isdir(path) or not os.path.isdir(path.parent):  # noqa: PTH112 - never raises
            raise InputError(f"{path}: cannot write it. Name a file in a folder that exists.")
        taken.append(path)


def _same(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)


def write_junit(path: Path, results: Results) -> None:
    """A suite for each scenario, and in it a case for each loop."""
    root = Element("testsuites", name="lambdaloop")
    for title, result in results.items():
        suite = SubElement(root, "testsuite", name=title, time=f"{result.seconds:.3f}")
        texts: dict[str, list[str]] = {name: [] for name in result.outcome.scores}
        for failure in result.outcome.failures:
            texts.setdefault(failure.loop, []).append(f"{title}: {failure.loop}: {failure.text}.")
        for name, lines in texts.items():
            case = SubElement(suite, "testcase", classname=title, name=name)
            if lines:
                SubElement(case, "failure", message=" ".join(lines)).text = "\n".join(lines)
            scores = result.outcome.scores.get(name, {}).items()
            SubElement(case, "system-out").text = ", ".join(f"{k} {v:.6g}" for k, v in scores)
    for element in (root, *root):
        element.set("tests", str(len(element.findall(".//testcase"))))
        element.set("failures", str(len(element.findall(".//failure"))))
    indent(root)
    with writing(path) as file:
        file.write(f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, "unicode")}\n')


def write_traces(path: Path, config: Config, scenarios: Mapping[str, Scenario]) -> None:
    """A row for each scan of each loop. The scenarios are played again, to the same bits."""
    names = [as_text(name) for name in config.loops]

    def rows(writer: Any, title: str, first: int, piece: Array) -> None:
        for scan, loops in enumerate(piece.tolist(), first):
            time = f"{scan * config.period:.12g}"
            for name, (*values, state) in zip(names, loops, strict=True):
                known = (value if value == value else "" for value in values)
                writer.writerow([title, name, time, *known, _MODES[int(state) % 16]])

    with writing(path) as file:
        writer = csv.writer(file)
        writer.writerow(["scenario", "loop", "time", "sp", "pv", "out", "measured", "mode"])
        for title, scenario in scenarios.items():
            play(config, scenario, [partial(rows, writer, as_text(title))])
