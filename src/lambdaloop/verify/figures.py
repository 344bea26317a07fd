"""The charts of the report."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from lambdaloop import charts
from lambdaloop.charts import AMBER, BLUE, GREEN, GREY, INK, RED
from lambdaloop.config import Config
from lambdaloop.config.scenario import Event, Scenario
from lambdaloop.sampling import Array
from lambdaloop.tuning.margins import Feedback
from lambdaloop.verify.events import scans_in
from lambdaloop.verify.play import play

POINTS = 2000
MOST_EVENTS = 40
"""Marked on one trend."""

Lines = dict[str, tuple[Array, Array]]
"""The times and values of sp, pv, out and measured."""


def sketch(config: Config, scenario: Scenario, names: Sequence[str]) -> dict[str, Lines]:
    """Play the scenario, and thin its traces as they come."""
    places = {name: i for i, name in enumerate(config.loops)}
    signals, scans = ("sp", "pv", "out", "measured"), scans_in(scenario, config.period)
    kept: dict[tuple[str, str], list[Array]] = {(n, s): [] for n in names for s in signals}

    def keep(first: int, piece: Array) -> None:
        time = np.arange(first, first + len(piece)) * config.period
        for (name, signal), parts in kept.items():
            values = piece[:, places[name], signals.index(signal)]
            parts.append(np.array(charts.thin(time, values, 2 + POINTS * len(piece) // scans)))

    play(config, scenario, [keep])
    whole = {key: np.hstack(parts) for key, parts in kept.items()}
    return {n: {s: (whole[n, s][0], whole[n, s][1]) for s in signals} for n in names}


def trend(
    config: Config, scenario: Scenario, name: str, lines: Lines, band: Array | None
) -> go.Figure:
    """`scenario` is the part that reaches this loop, and `band` is a sweep's."""
    loop = config.loops[name]
    upper = [
        charts.line("sp", *lines["sp"], INK, dash="dash", shape="hv", width=1.2),
        charts.line("pv", *lines["pv"], BLUE),
    ]
    if not np.array_equal(lines["measured"][1], lines["pv"][1]):
        upper.insert(0, charts.line("as measured", *lines["measured"], GREY, width=0.7))
    lower = [charts.line("out", *lines["out"], GREEN, shape="hv")]
    if band is not None:
        time = band[:, 0]
        upper.insert(0, _band("pv on all plants", time, band[:, 1], band[:, 2], BLUE))
        lower.insert(0, _band("out on all plants", time, band[:, 3], band[:, 4], GREEN))
    limits = [y for limit in config.out_limits(name) for y in (limit, limit, None)]
    style = {"color": RED, "width": 1, "dash": "dot"}
    marks = go.Scatter(x=[0, scenario.duration, None] * 2, y=limits, name="limits", line=style)
    lower.append(marks.update(mode="lines", hoverinfo="skip"))
    figure = charts.stack({_axis("pv", loop.pv.unit): upper, _axis("out", loop.out.unit): lower})
    figure.update_xaxes(range=[-0.005 * scenario.duration, scenario.duration])
    moves = lines["out"][1] if band is None else np.r_[lines["out"][1], band[:, 3:].ravel()]
    if shown := _around(moves, config.out_limits(name)):
        figure.update_yaxes(range=shown, row=2)
    _mark_events(figure, scenario, name)
    return figure


def _around(values: Array, limits: tuple[float, float]) -> list[float] | None:
    """The range to show: the output's moves, with each limit that is near enough to matter."""
    if not len(values := values[np.isfinite(values)]) or not (moved := np.ptp(values)):
        return None
    low, high = values.min(), values.max()
    near = [low, high, *(limit for limit in limits if low - moved <= limit <= high + moved)]
    return [min(near) - 0.08 * moved, max(near) + 0.08 * moved]


def _axis(signal: str, unit: str) -> str:
    return f"{signal} ({unit})" if unit else signal


def _band(name: str, time: Array, low: Array, high: Array, colour: str) -> go.Scatter:
    outline = {"x": np.r_[time, time[::-1]], "y": np.r_[low, high[::-1]], "mode": "none"}
    fill = "rgba({}, {}, {}, 0.2)".format(*bytes.fromhex(colour[1:]))
    return go.Scatter(**outline, name=name, fill="toself", fillcolor=fill, hoverinfo="skip")


def describe(event: Event, name: str) -> str:
    values = event.model_dump(exclude={"at", "loop", "pid"}, exclude_none=True).items()
    words = [f"{k} {v:g}" if isinstance(v, float) else f"{k} {v}".lower() for k, v in values]
    whose = "" if event.loop in (None, name) else f"{event.loop}: "
    return whose + ", ".join(words + ["new gains"] * bool(event.pid))


def _mark_events(figure: go.Figure, scenario: Scenario, name: str) -> None:
    texts: dict[float, list[str]] = {}
    for event in scenario.events:
        texts.setdefault(event.at, []).append(describe(event, name))
    times = sorted(texts)[:MOST_EVENTS]
    rule = {"yref": "paper", "y0": 0, "y1": 1, "line": {"color": AMBER, "width": 1}, "opacity": 0.5}
    label = {"yref": "paper", "y": 0.5, "showarrow": False, "font": {"size": 11, "color": AMBER}}
    shapes = [{"type": "line", "x0": at, "x1": at, **rule} for at in times]
    # A label that would run into the next one keeps its text for the pointer.
    notes = []
    for at, following in zip(times, [*times[1:], scenario.duration], strict=False):
        text, room = "; ".join(texts[at]), int(150 * (following - at) / scenario.duration)
        short = text if len(text) <= room else text[: max(room - 1, 0)] + "…"
        plain = {"text": escape(short, quote=False), "hovertext": escape(text, quote=False)}
        notes.append({"x": at, "xanchor": "left", "yanchor": "middle", **plain, **label})
    figure.update_layout(shapes=shapes, annotations=notes)


def frequency(loops: Mapping[str, Feedback]) -> go.Figure:
    """The sensitivity and the Nyquist curve of each."""
    figure = make_subplots(cols=2, column_widths=[0.58, 0.42], horizontal_spacing=0.09)
    palette = (BLUE, AMBER, GREEN, GREY, INK)
    for i, (name, loop) in enumerate(loops.items()):
        w, gain = loop.response()
        size, colour = abs(gain), palette[i % len(palette)]
        first, last = w[size < 30].min(initial=w[-1]), w[size > 0.02].max(initial=w[0])
        shown = (w >= max(first, last / 1e4)) & (w <= last) if first < last else w > 0
        w, gain = w[shown], gain[shown]
        peaks = charts.line(name, w, 1 / abs(1 + gain), colour).update(legendgroup=name)
        curve = go.Scatter(x=gain.real[: 2 * POINTS], y=gain.imag[: 2 * POINTS], line=peaks.line)
        curve.update(name=peaks.name, legendgroup=name, showlegend=False, mode="lines")
        figure.add_traces([peaks, curve], rows=1, cols=[1, 2])
    cross = {"color": RED, "symbol": "x", "size": 9}
    figure.add_scatter(x=[-1], y=[0], mode="markers", marker=cross, name="−1", row=1, col=2)
    if (ms := next(iter(loops.values())).ms) < np.inf:
        circle = np.exp(np.linspace(0, 2j * np.pi, 100)) / ms - 1
        ring = charts.line(f"Ms {ms:.2f}", circle.real, circle.imag, RED, dash="dot", width=1)
        figure.add_trace(ring, row=1, col=2)
    return figure.update_layout(
        template="plotly_white",
        height=380,
        margin={"l": 70, "r": 20, "t": 40, "b": 50},
        legend={"orientation": "h", "y": 1.01, "yanchor": "bottom"},
        xaxis={"type": "log", "title": "Frequency (rad/s)", "dtick": 1},
        yaxis={"title": "Sensitivity |1/(1 + L)|", "rangemode": "tozero"},
        xaxis2={"title": "Nyquist: real part of L", "range": [-2.2, 1.2], "constrain": "domain"},
        yaxis2={"title": "Imaginary part", "range": [-1.8, 1.0], "scaleanchor": "x2"},
    )
