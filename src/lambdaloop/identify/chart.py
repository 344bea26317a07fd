"""A page with the record, the model's response and the residuals."""

from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np

from lambdaloop import charts
from lambdaloop.identify.fit import Fit
from lambdaloop.identify.record import Record


def write_chart(path: Path, title: str, record: Record, fit: Fit) -> None:
    out, pv = np.isfinite(record.out), np.isfinite(record.pv)
    out_time = np.r_[record.time[out], record.time[-1:] if out.any() else []]  # held to the end
    out_values = np.r_[record.out[out], record.out[out][-1:]]
    measured = [charts.line("measurement", record.time[pv], record.pv[pv], charts.GREY)]
    panels = {
        f"pv: {record.pv_name}": measured,
        f"out: {record.out_name}": [
            charts.line("output", out_time, out_values, charts.GREEN, shape="hv")
        ],
    }
    if len(fit.time):
        name = "model" if fit.model else "closest model (refused)"
        measured.append(charts.line(name, fit.time, fit.predicted, charts.BLUE, width=2.2))
        panels["residual"] = [charts.line("residual", fit.time, fit.residuals, charts.AMBER)]
    charts.write_page(path, title, _parts(record, fit, charts.embed(charts.stack(panels))))


def _parts(record: Record, fit: Fit, figure: str) -> Iterator[str]:
    def items(lines: tuple[str, ...]) -> str:
        return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"

    style = "bad" if fit.verdict == "refused" else fit.verdict
    yield f'<p><strong class="{style}">{escape(fit.summary)}</strong></p>{items(fit.reasons)}'
    yield figure
    if fit.model:
        rows = [
            (name, *(f"{x:.4g}" if x is not None else "" for x in values))
            for name, *values in fit.parameters
        ]
        yield charts.table(fit.PARAMETER_HEADER, rows)
    yield f"<h2>What was taken and skipped</h2>{items(record.notes + fit.notes)}"
