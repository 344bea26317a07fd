"""The options with which `run` records."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lambdaloop.errors import InputError

if TYPE_CHECKING:
    from lambdaloop.config import Config
    from lambdaloop.runtime.running import Runtime

RecordPath = Annotated[
    Path | None,
    typer.Option(
        "--record", metavar="FILE", help="Record every scan. %Y%m%d-%H%M%S stands for the time."
    ),
]
RecordSize = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="Drop the oldest scans to stay under this. Default: 1 GB."),
]

_UNITS = {"kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


class RecordOptions:
    def __init__(self, path: Path | None, size: str | None) -> None:
        """Checks them now, since the first start takes a while."""
        if size is not None and not path:
            raise InputError("--record-size goes with --record. Name the file.")
        self._path, self._cap = path, None if size is None else _bytes(size)
        if path:
            from lambdaloop.runtime.recording.store import free_name

            free_name(path)

    def tape_slots(self, config: "Config") -> int:
        from lambdaloop.runtime.recording.recorder import tape_slots

        return tape_slots(config) if self._path else 0

    @contextmanager
    def around(self, runtime: "Runtime") -> Iterator[dict[str, Any]]:
        """Gives what the run's summary gains, once the block has ended."""
        from lambdaloop.runtime.recording.recorder import DEFAULT_CAP, Recorder

        summary: dict[str, Any] = {}
        if not self._path:
            yield summary
            return
        cap = DEFAULT_CAP if self._cap is None else self._cap
        with Recorder(runtime, self._path, cap) as recorder:
            yield summary
        summary["recording"] = recorder.summary()


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) *([a-z]+)", text.strip().lower())
    if not match or match[2] not in _UNITS:
        raise InputError("--record-size needs a number and a unit, such as 500MB or 2GB.")
    return int(float(match[1]) * _UNITS[match[2]])
