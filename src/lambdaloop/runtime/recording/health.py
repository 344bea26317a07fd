"""How well a loop did its work."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lambdaloop.kernel.codes import Mode
from lambdaloop.model import Model
from lambdaloop.runtime.recording.agreement import Agreement, agreement
from lambdaloop.runtime.recording.oscillation import Oscillation, find_oscillation
from lambdaloop.runtime.recording.trends import Trend
from lambdaloop.sampling import Array

REVERSAL, SMALLEST_CYCLE = 1e-3, 1e-4
"""Of the spans of the output and of the measurement. What is smaller moves no valve."""

HEADER = (
    *("loop", "auto", "at limit", "bad pv", "error mean", "error sd", "error max", "travel"),
    *("reversals", "oscillation", "model"),
)


class Errors(NamedTuple):
    """Of sp − pv, while the loop was in automatic."""

    mean: float = math.nan
    sd: float = math.nan
    max: float = math.nan
    iae: float = math.nan


class Health(NamedTuple):
    name: str
    seconds: float
    """That were recorded. The next three are shares of it."""
    auto: float
    at_limit: float
    bad_pv: float
    error: Errors
    travel: float
    reversals: int
    oscillation: Oscillation | None
    model: Agreement

    def as_json(self) -> dict[str, Any]:
        values = self._asdict().items()
        return {k: v._asdict() if hasattr(v, "_asdict") else v for k, v in values if k != "name"}

    def cells(self) -> list[str]:
        """For people, under HEADER."""
        shares = (f"{share:.1%}" for share in (self.auto, self.at_limit, self.bad_pv))
        sizes = ("-" if math.isnan(x) else f"{x:.4g}" for x in (*self.error[:3], self.travel))
        swing, model = "none", str(self.model.verdict)
        if self.oscillation:
            period, amplitude, share = self.oscillation
            swing = f"period {period:.3g} s, ±{amplitude:.3g}, {share:.0%} of auto"
        if model == "differs":
            model += f": misfit {self.model.misfit:.0%}, gain ×{self.model.gain_ratio:.2g}"
        return [self.name, *shares, *sizes, f"{self.reversals:,}", swing, model]


def health(trend: Trend, loop: Mapping[str, Any], period: float) -> Health:
    """`loop` is its entry in the recording's configuration."""
    lasts = np.append(np.diff(trend.time), period)
    lasts[trend.gaps - 1] = period
    auto, error = trend.mode == Mode.AUTO, trend.sp - trend.pv
    shares = (auto, auto & (trend.limited != 0), np.isnan(trend.pv))
    in_auto, at_limit, bad_pv = (float(np.average(each, weights=lasts)) for each in shares)

    counted = auto & np.isfinite(error)
    error, weights, errors, swing = error[counted], lasts[counted], Errors(), None
    if len(error):
        mean = float(np.average(error, weights=weights))
        sd = math.sqrt(np.average((error - mean) ** 2, weights=weights))
        errors = Errors(mean, sd, float(abs(error).max()), float(abs(error) @ weights))
        least = SMALLEST_CYCLE * np.ptp(loop["pv_range"])
        swing = find_oscillation(error, float(weights.mean()), least)

    stretches = [out[np.isfinite(out)] for out in np.split(trend.applied, trend.gaps)]
    band = REVERSAL * np.ptp(loop["out_limits"])
    return Health(
        trend.name,
        float(lasts.sum()),
        in_auto,
        at_limit,
        bad_pv,
        errors,
        travel=sum(float(abs(np.diff(out)).sum()) for out in stretches),
        reversals=sum(reversals(out, band) for out in stretches),
        oscillation=swing,
        model=agreement(Model(**loop["model"]) if loop["model"] else None, trend, period),
    )


def reversals(out: Array, band: float) -> int:
    """How often the output came back from an extreme by more than `band`."""
    out = out[np.diff(out, prepend=np.inf) != 0]
    if len(out) < 3:
        return 0
    turns = out[np.r_[True, np.diff(np.sign(np.diff(out))) != 0, True]]
    low, high, direction, legs = turns[0], turns[0], 0, 0
    for value in turns.tolist():
        if direction <= 0 and value > low + band:
            direction, high, legs = 1, value, legs + 1
        elif direction >= 0 and value < high - band:
            direction, low, legs = -1, value, legs + 1
        low, high = min(low, value), max(high, value)
    return max(legs - 1, 0)
