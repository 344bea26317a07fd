"""A page with a window of a recording: trends, health and events."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from lambdaloop import charts
from lambdaloop.kernel.codes import Mode
from lambdaloop.runtime.recording import health
from lambdaloop.runtime.recording.reading import Recording, local_time
from lambdaloop.runtime.recording.trends import Trend, trends
from lambdaloop.runtime.status import word

MOST_LOOPS, MOST_EVENTS = 12, 500


def write_chart(
    path: Path, recording: Recording, window: range, chosen: Sequence[str], said: Sequence[str]
) -> None:
    """The lines of `said` stand at the top."""
    parts = [f"<p>{'<br>'.join(map(escape, said))}</p>", *_parts(recording, window, chosen)]
    charts.write_page(path, f"Recording {recording.path.name}", parts)


def _parts(recording: Recording, window: range, chosen: Sequence[str]) -> Iterator[str]:
    names, loops = recording.loops(chosen), recording.configuration(window)["loops"]
    if not chosen and len(names) > MOST_LOOPS:
        yield f"<p>These are {MOST_LOOPS} of {len(names):,} loops. Choose others with --loop.</p>"
        names = names[:MOST_LOOPS]
    rows, figures = [], []
    for trend in trends(recording, window, names):
        rows.append(health.health(trend, loops[trend.name], recording.period).cells())
        start = datetime.fromtimestamp(recording.moment(int(trend.scan[0]))[1]).astimezone()
        figure = _figure(trend, loops[trend.name], start)
        figures.append(f"<h2>{escape(trend.name)}</h2>{charts.embed(figure)}")
    yield charts.table(health.HEADER, rows)
    yield from figures

    others = set(recording.loops()) - set(names)
    events = deque((e for e in recording.events(window) if e.name not in others), MOST_EVENTS)
    yield f"<h2>{f'The last {MOST_EVENTS} events' if len(events) == MOST_EVENTS else 'Events'}</h2>"
    lines = [(local_time(event.unix_time), event.scan, event.name, event.text) for event in events]
    yield charts.table(("time", "scan", "loop", "event"), lines)


def _figure(trend: Trend, loop: Mapping[str, Any], start: datetime) -> Any:
    since = np.rint((trend.time - trend.time[0]) * 1e6).astype("timedelta64[us]")
    clock = np.datetime64(start.replace(tzinfo=None), "us") + since
    gaps = trend.gaps

    def line(name: str, values: Any, colour: str, **style: Any) -> Any:
        trace = charts.line(name, clock, values.astype(float), colour, **style)
        places = np.searchsorted(trace.x, clock[gaps])  # no line may cross a gap
        x, y = np.insert(trace.x, places, clock[gaps]), np.insert(trace.y, places, np.nan)
        return trace.update(x=x, y=y)

    def titled(what: str) -> str:
        return f"{what} ({unit})" if (unit := loop[f"{what}_unit"]) else what

    out = "out" if trend.writing else "would do"
    panels = {
        titled("pv"): [
            line("sp", trend.sp, charts.INK, shape="hv", dash="dot"),
            line("pv", trend.pv, charts.BLUE),
        ],
        titled("out"): [
            line("plant has", trend.readback, charts.GREY, shape="hv"),
            line(out, trend.out, charts.GREEN, shape="hv"),
        ],
        "mode": [line("mode", trend.mode, charts.AMBER, shape="hv")],
    }
    ticks = {"tickvals": [*map(int, Mode)], "ticktext": [*map(word, Mode)], "range": [3.4, -0.4]}
    figure = charts.stack(panels, f"Time (UTC{start:%z})")
    return figure.update_yaxes(**ticks, zeroline=False, row=3)
