"""The loops of a run, as they go: a live table on a terminal, and log lines in a pipe."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING

from lambdaloop.cli.output import cell, table

if TYPE_CHECKING:
    from rich.table import Table

    from lambdaloop.runtime.running import Runtime

log = logging.getLogger(__name__)

MOST_SHOWN = 20
_REDRAW, _LOG_EVERY = 0.25, 10.0


def _table(runtime: "Runtime") -> "Table":
    """A run that only reads shows its own move beside what the plant has."""
    reading = not (runtime.write or runtime.simulate)
    header = ["loop", "mode", "sp", "pv", "would do" if reading else "out", "plant has", ""]
    rows = [
        [name, s.state.mode.name.lower(), s.sp, s.pv, s.out, s.readback, s.remark]
        for name, s in runtime.statuses(_shown(runtime)).items()
    ]
    timing, hidden = runtime.engine.timing, len(runtime.config.loops) - MOST_SHOWN
    title = f"{timing['scans']:,} scans, {timing['overruns']:,} missed"
    return table(header, rows, title + f"; {hidden:,} more loops" * (hidden > 0))


def _log_loops(runtime: "Runtime") -> None:
    out = "out" if runtime.write or runtime.simulate else "would do"
    for name, status in runtime.statuses(_shown(runtime)).items():
        values = map(cell, (status.sp, status.pv, status.out, status.readback))
        log.info(f"%s: sp %s, pv %s, {out} %s, plant has %s", name, *values)


def _shown(runtime: "Runtime") -> list[str]:
    return list(islice(runtime.config.loops, MOST_SHOWN))


@contextmanager
def showing(runtime: "Runtime") -> Iterator[Callable[[], None]]:
    """Gives a function to call often."""
    from rich.console import Console
    from rich.live import Live

    console = Console(stderr=True)
    if not console.is_terminal:
        yield _at_most_every(_LOG_EVERY, lambda: _log_loops(runtime), first=time.monotonic() + 1)
        return
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield _at_most_every(_REDRAW, lambda: live.update(_table(runtime), refresh=True))


def _at_most_every(
    seconds: float, show: Callable[[], None], first: float = -math.inf
) -> Callable[[], None]:
    due = first

    def maybe() -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + seconds
            show()

    return maybe
