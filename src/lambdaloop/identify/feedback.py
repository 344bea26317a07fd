"""Signs that a record was made with the loop in automatic."""

import math
from collections.abc import Iterator

import numpy as np

from lambdaloop.identify.search import Candidate, regress, rms
from lambdaloop.sampling import Array

MOST_JUMPS = 12  # of the setpoint


def feedback(best: Candidate, misfit: float) -> Iterator[tuple[str, bool]]:
    """A controller in automatic shows as an output that answers the measurement.

    Gives a reason, and whether it is enough to refuse the fit.
    """
    trend = best.trend
    rows = slice(min(len(trend.time) - 1, 200_000))  # the last row's move is not kept
    time, pv = trend.time[rows], trend.pv[rows]
    out = trend.levels[trend.last_move(time + 0.5 * trend.period)]
    if np.count_nonzero(np.diff(out)) < 12:
        return
    d_out, d_pv = np.diff(out), np.diff(pv)
    depth = 5
    now, ones = d_out[depth:], np.ones(len(d_out) - depth)
    own_past = [d_out[depth - age : -age] for age in range(1, depth + 1)]
    seen = [d_pv[depth - age : len(d_pv) - age] for age in range(3)]
    # The velocity form of a PID, once differenced to be rid of the setpoint.
    change = now - own_past[0]
    calm = np.abs(change) <= 3 * np.quantile(np.abs(change), 0.95)

    def left(values: Array, columns: list[Array]) -> float:
        return rms(regress(np.array(columns).T[calm], values[calm])[1])

    alone, helped = left(now, [ones, *own_past]), left(now, [ones, *own_past, *seen])
    answers = helped < alone * min(0.95, 1 - 15 / len(now)) and helped > 1e-3 * rms(now)
    obeys = left(change, seen) < 0.2 * rms(change[calm])
    if np.count_nonzero(d_out) < max(20, 0.1 * len(out)):
        answers = obeys = False
    # Does the measurement alone account for the output, as under a fixed setpoint?
    area = np.r_[0, np.cumsum((pv[1:] - pv.mean()) * np.diff(time))]
    law = np.array([np.ones(len(out)), time - time[0], pv, area]).T
    free = regress(law, out)[1]
    reacts = rms(free) < 0.25 * np.std(out)
    obeys = (obeys or _follows_a_pi_law(out, law)) and not _is_a_wave(out)
    cycles = _cycles(out)
    jumps = np.abs(np.diff(free)).max() > max(8 * rms(np.diff(free)), 0.2 * float(np.std(out)))
    if reacts and cycles >= 3 and (answers or obeys or misfit > 0.1):
        yield (
            f"The loop cycles in automatic ({cycles} cycles), the mark of a sticking valve or of "
            "tuning that is too tight, and a fit to that gives a false lag. Step the output in "
            "manual, by more than the valve sticks.",
            True,
        )
    elif (answers or obeys) and reacts and not jumps:
        yield (
            "The record has feedback and no test in it: the output only answers the "
            "measurement, so a fit finds the controller and not the process. Step the output in "
            "manual, or change the setpoint.",
            True,
        )
    elif answers or obeys:
        yield (
            "The record has feedback in it: the output answers the measurement, as in "
            "automatic, and disturbances then bias the model. A step in manual is surer.",
            False,
        )


def _follows_a_pi_law(out: Array, law: Array) -> bool:
    """Between jumps of the setpoint. Unlike a test on changes, this survives rounded values."""
    moves = np.abs(np.diff(out))
    cuts = np.flatnonzero(moves > max(0.1 * np.ptp(out), 4 * np.median(moves[moves > 0]))) + 1
    # A valve's position glides after a step as well, but with no clean jump before.
    clean = np.r_[moves, 0][cuts] < 0.3 * moves[cuts - 1]
    if not (0 < len(cuts) <= min(MOST_JUMPS, len(out) // 10) and clean.all()):
        return False
    # The setpoint adds a constant and a ramp to each stretch: take those out of every column.
    stretches = [part for part in np.split(np.c_[law, out], cuts) if len(part) > 5]
    rest = np.concatenate(
        [
            part[:, 2:] - part[:, :2] @ np.linalg.lstsq(part[:, :2], part[:, 2:])[0]
            for part in stretches
        ]
    )
    rounding = moves[moves > 0].min() / math.sqrt(12)
    unexplained = rms(regress(rest[:, :2], rest[:, 2])[1])
    return rms(rest[:, 2]) > 3 * rounding and unexplained < max(
        0.15 * rms(rest[:, 2]), 1.5 * rounding
    )


def _is_a_wave(out: Array) -> bool:
    """One pure sine is a test signal, though a measurement that follows it can mimic a law."""
    step = max(len(out) // (8 * max(_cycles(out), 1)), 1)
    outer, middle = out[2 * step :] + out[: -2 * step], out[step:-step]
    return rms(regress(np.c_[middle, np.ones(len(middle))], outer)[1]) < 0.01 * float(np.std(out))


def _cycles(signal: Array) -> int:
    """The number of swings, if they are regular; otherwise 0."""
    centred = signal - np.median(signal)
    clear = np.flatnonzero(np.abs(centred) > 0.5 * np.std(signal))
    periods = np.diff(clear[1:][np.diff(np.sign(centred[clear])) > 0])
    return len(periods) if len(periods) > 1 and periods.std() < 0.25 * periods.mean() else 0
