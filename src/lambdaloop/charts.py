"""HTML pages with charts: one file each, which opens with no network."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike, NDArray
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from lambdaloop.text import writing

INK, GREY, BLUE, GREEN, AMBER, RED = (
    "#1f2933",
    "#7b8794",
    "#1d5fa8",
    "#2f7d5b",
    "#b26a00",
    "#b3261e",
)

_STYLE = f"""
body {{ font: 15px/1.5 system-ui, sans-serif; color: {INK}; max-width: 1080px;
        margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }}
th, td {{ padding: .25em 1.2em .25em 0; border-bottom: 1px solid #d9dee3; text-align: left }}
h2 {{ margin-top: 1.8em }}
pre {{ background: #f3f5f7; padding: .8em; white-space: pre-wrap }}
.good {{ color: {GREEN} }} .doubtful {{ color: {AMBER} }} .bad {{ color: {RED} }}
"""


def thin(x: ArrayLike, y: ArrayLike, most: int = 2000) -> tuple[NDArray[Any], NDArray[Any]]:
    """About `most` points at most, keeping the lowest and the highest of every stretch."""
    x, y = np.asarray(x), np.asarray(y)
    if len(y) <= most:
        return x, y
    width = -(-2 * len(y) // most)
    stretches = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(stretches)) * width
    lowest = np.where(np.isnan(stretches), np.inf, stretches).argmin(axis=1)
    highest = np.where(np.isnan(stretches), -np.inf, stretches).argmax(axis=1)
    keep = np.unique(np.r_[0, starts + lowest, starts + highest, len(y) - 1])
    return x[keep], y[keep]


def line(name: str, x: ArrayLike, y: ArrayLike, colour: str, **style: Any) -> go.Scatter:
    """A thinned trace. Plotly reads tags in text, so names are escaped."""
    x, y = thin(x, y)
    style = {"color": colour, "width": 1.6, **style}
    return go.Scatter(x=x, y=y, name=escape(name, quote=False), mode="lines", line=style)


def stack(panels: Mapping[str, Sequence[go.Scatter]], x_title: str = "Time (s)") -> go.Figure:
    """Panels above one another on one x axis, each under the title of its y axis."""
    figure = make_subplots(rows=len(panels), shared_xaxes=True, vertical_spacing=0.05)
    for row, (title, traces) in enumerate(panels.items(), 1):
        figure.add_traces(list(traces), rows=row, cols=1)
        figure.update_yaxes(title_text=escape(title, quote=False), row=row)
    figure.update_xaxes(title_text=escape(x_title, quote=False), row=len(panels))
    return figure.update_layout(
        template="plotly_white",
        height=120 + 200 * len(panels),
        margin={"l": 70, "r": 20, "t": 40, "b": 50},
        legend={"orientation": "h", "y": 1.01, "yanchor": "bottom"},
        hovermode="x unified",
    )


def embed(figure: go.Figure) -> str:
    config = {"displaylogo": False, "responsive": True}
    return str(figure.to_html(full_html=False, include_plotlyjs=False, config=config))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{row(header, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>"


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a page under `title`. The parts are HTML: their maker escapes what users wrote."""
    page = (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
        f"<body><h1>{escape(title)}</h1>{''.join(parts)}</body></html>"
    )
    with writing(path) as file:
        file.write(page)
