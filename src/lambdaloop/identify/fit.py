"""From a Record to a model, with a verdict."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Literal

import numpy as np

from lambdaloop.errors import InputError
from lambdaloop.identify import glitches, search
from lambdaloop.identify.judge import Finding, clipped, findings
from lambdaloop.identify.ranges import CONFIDENCE, ranges
from lambdaloop.identify.record import Record
from lambdaloop.identify.response import STRUCTURES, Trend, time_constants
from lambdaloop.identify.search import Candidate
from lambdaloop.model import Model
from lambdaloop.sampling import Array
from lambdaloop.text import counted

FEWEST_ROWS = 12
_STAGES = 9


@dataclass(frozen=True, eq=False)
class Fit:
    """A refused fit has no model. `rmse` and `fit_percent` cover the rows that were used."""

    verdict: Literal["good", "doubtful", "refused"]
    reasons: tuple[str, ...]
    notes: tuple[str, ...] = ()
    structure: str | None = None
    model: Model | None = None
    uncertainty: dict[str, Any] | None = None
    rmse: float = math.nan
    fit_percent: float = math.nan
    time: Array = field(default_factory=lambda: np.empty(0))  # of the measurements that were used
    predicted: Array = field(default_factory=lambda: np.empty(0))
    residuals: Array = field(default_factory=lambda: np.empty(0))

    PARAMETER_HEADER = ("Parameter", "Fitted", f"{CONFIDENCE:.0%} range: low", "high")

    @property
    def summary(self) -> str:
        if not self.model:
            return "Refused: no model can be trusted."
        return (
            f"{self.verdict.capitalize()}: {self.structure}, fit {self.fit_percent:.1f}%, "
            f"RMSE {self.rmse:.3g}."
        )

    @property
    def parameters(self) -> list[tuple[str, float, float | None, float | None]]:
        """Rows for people to read, under PARAMETER_HEADER."""
        model, spans = self.model, self.uncertainty
        if not model or not spans:
            return []
        rows: list[Any] = [
            ("gain (1/s)" if model.integrator else "gain", model.gain, *spans["gain"])
        ]
        rows += [("lag (s)", lag, *spans["lags"][i]) for i, lag in enumerate(model.lags)]
        if model.second_order:
            rows.append(("tau (s)", model.second_order[0], *spans["second_order"]["tau"]))
            rows.append(("zeta", model.second_order[1], *spans["second_order"]["zeta"]))
        rows += [("lead (s)", lead, None, None) for lead in model.leads]
        rows.append(("delay (s)", model.delay, *spans["delay"]))
        return rows


def fit_record(
    record: Record,
    structure: str = "auto",
    *,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Fit:
    """Fit `structure`, or the simplest that the record supports, and judge the result."""
    if structure != "auto" and structure not in STRUCTURES:
        raise InputError(f'structure is "{structure}". Use auto, {", ".join(STRUCTURES)}.')
    record, notes = glitches.without_outages(record)
    fit = _fit(record, structure, progress)
    return replace(fit, notes=notes + fit.notes)


def _fit(
    record: Record, structure: str, progress: Callable[[int, int], None], *known: Finding
) -> Fit:
    whole, offset = _trend(record)
    if lack := _nothing_to_fit(whole):
        return Fit("refused", (*(finding.reason for finding in known), lack))
    stage = count(1)

    def tick() -> None:
        progress(next(stage), _STAGES)

    spikes = glitches.spikes(whole.pv, whole)
    if _nothing_to_fit(whole.only(~spikes)):
        spikes[:] = False
    view = search.view(whole.only(~spikes))
    tick()
    found = search.candidates(view, tick)
    if whole.move_times[1] == whole.move_times[0]:  # `out_before` says that it was at rest
        found = [each for each in found if each.shape in STRUCTURES.values()]
    brief = search.simplest([each for each in found if structure in ("auto", _name(each))])
    best = brief.refined(whole.only(~spikes), steps=12)
    tick()
    # The model now tells a spike from a quick, true movement.
    confirmed = glitches.spikes(whole.pv - best.predict(whole), whole, 4 * best.rmse)
    if (confirmed != spikes).any() and not _nothing_to_fit(whole.only(~confirmed)):
        spikes, best = confirmed, best.refined(whole.only(~confirmed), steps=12)
    tick()
    if not best.gain:
        return Fit("refused", ("The measurement does not answer the output.",))
    if not known and (saturation := clipped(best)):
        # The flat stretches would bend the model, so start again without them.
        finding, limit = saturation
        flat = (record.pv - offset == limit) & (record.time > whole.time[whole.pv != limit][0])
        rest = replace(record, pv=np.where(flat, np.nan, record.pv))
        fit = _fit(rest, structure, progress, finding)
        note = f"Left out {counted(flat.sum(), 'row')} at the measurement's limit, also from RMSE."
        return replace(fit, notes=(note, *fit.notes))
    model = _model(best)
    uncertainty = ranges(best, model)
    problems = [*known, *findings(best, brief, uncertainty, whole.time[spikes])]
    problems.sort(key=lambda finding: not finding.refuses)
    tick()
    refused = any(problem.refuses for problem in problems)
    return Fit(
        "refused" if refused else "doubtful" if problems else "good",
        tuple(problem.reason for problem in problems),
        _notes(best, whole.time[spikes]),
        _name(best),
        None if refused else model,
        None if refused else uncertainty,
        best.rmse,
        100 * (1 - best.rmse / float(np.std(best.trend.pv))),
        best.trend.time,
        best.trend.pv - best.residuals + offset,
        best.residuals,
    )


def _trend(record: Record) -> tuple[Trend, float]:
    """The record about its typical measurement, which keeps the digits; and that measurement."""
    known = np.isfinite(record.out)
    times, levels = record.time[known], record.out[known]
    if not len(times):
        return Trend(times, times, times, times), 0.0
    before, begin = levels[0], times[0]
    if record.out_before is not None:
        before, begin = record.out_before, record.time[0]
    moves = np.diff(levels, prepend=before)
    used = np.isfinite(record.pv) & (record.time >= begin)
    time, pv = record.time[used], record.pv[used]
    acts = (moves != 0) & (times < time.max(initial=-math.inf))
    offset = float(np.median(pv)) if len(pv) else 0.0
    return Trend(time, pv - offset, np.r_[begin, times[acts]], np.r_[0, moves[acts]]), offset


def _nothing_to_fit(trend: Trend) -> str | None:
    if (rows := len(np.unique(trend.time))) < FEWEST_ROWS:
        return f"The record has {counted(rows, 'usable measurement')}; a fit needs {FEWEST_ROWS}."
    if len(trend.moves) < 2:
        return (
            "The output never moves, so there is no excitation to find a gain from. If it was "
            "stepped just as the record began, give its earlier value with --out-before."
        )
    if not np.ptp(trend.pv):
        return "The measurement never moves. Check the column and the sensor, or step further."
    if trend.watched < 4 * trend.period:
        return "The test ended too early: the record stops as the output moves."
    return None


def _name(candidate: Candidate) -> str:
    plain = candidate.shape._replace(drift=candidate.shape.integrator, free_start=False)
    return next(name for name, shape in STRUCTURES.items() if shape == plain)


def _model(best: Candidate) -> Model:
    delay = best.delay if best.delay > 1e-3 * best.trend.period else 0.0
    model = Model(best.gain, (), delay, integrator=best.shape.integrator)
    if best.shape.lags == 2 and best.dynamics[2] > 0.25:
        root = math.sqrt(best.dynamics[2])
        return replace(model, second_order=(best.lag * root, 0.5 / root), leads=[best.lead])
    lags = [float(np.real(lag)) for lag in time_constants(best.dynamics)]
    return replace(model, lags=lags, leads=[best.lead])


def _notes(best: Candidate, spike_times: Array) -> tuple[str, ...]:
    notes = []
    if len(spike_times):
        notes.append(
            f"Left out {counted(len(spike_times), 'spike')}, the first at {spike_times[0]:g} s."
        )
    if best.shape.free_start:
        notes.append("The process was not at rest at the start; that was fitted too.")
    if best.shape.drift:
        slope = best.weights[2 + best.shape.lead]
        notes.append(f"A drift of {slope:.3g} a second was fitted too.")
    return tuple(notes)
