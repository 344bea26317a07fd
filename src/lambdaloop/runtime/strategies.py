"""The records, blocks and tables of the loops that have a strategy, worked out before the scan."""

import math
from itertools import pairwise, zip_longest
from typing import Any

from lambdaloop.config import Config
from lambdaloop.config.loop import Loop
from lambdaloop.config.tuned import imc_design, plant_of, running_pid
from lambdaloop.kernel.coefficients import coefficients, keeps_state
from lambdaloop.kernel.linear import Store
from lambdaloop.kernel.state import ALL_LIMITS, NOTHING, OWN_LIMITS, STRATEGY, reference_code
from lambdaloop.kernel.tiles import LANES, records
from lambdaloop.links.layout import Layout, Slot
from lambdaloop.model import Model
from lambdaloop.pid import PID, multiply
from lambdaloop.sampling import sample, tustin

SCHEDULE_STEPS = 32
"""Sets of gains from one point of a schedule to the next."""
_STRONGEST_LEAD = 20
"""Of a derived feedforward, over its lag. More would only amplify noise."""

_CONDITIONING = {(1, 1): ALL_LIMITS, (2, 2): OWN_LIMITS}
"""By Q's zeros and poles. With two it can cycle against a rate limit; with more, against any."""

_SELECT = {"high": 1, "low": -1}
_PLACES = ("outer", "inner", "main", "parent", "ratio_signal", "ff_signal", "schedule_signal")
BLANK: dict[str, Any] = dict.fromkeys((*_PLACES, "ff_block", "model", "q"), NOTHING)
BLANK |= {"ff_reading": math.nan, "rest": math.nan}


class Strategies:
    def __init__(self, config: Config, layout: Layout) -> None:
        self._config, self._layout, self._store = config, layout, Store()
        self._rows: list[dict[str, Any]] = []
        self.number_ends: list[int] = []

    def __contains__(self, slot: Slot) -> bool:
        return self._layout.lane(*slot) >= self._layout.plain_tiles * LANES

    def add(self, slot: Slot) -> None:
        name, loop = slot.name, self._config.loops[slot.name]
        row = BLANK | {"lane": self._layout.lane(*slot)}
        if slot.branch is None:
            for part in (self._joints, self._feedforward, self._imc, self._schedule):
                row |= part(name, loop)
        else:
            curve = self._store.add_table(loop.out.split[slot.branch].curve)
            row |= {"parent": self._layout.lane(name), "curve": curve}
        self._rows.append(row)
        self.number_ends.append(self._store.size)

    def arrays(self) -> tuple[Any, Any, Any]:
        return records(STRATEGY, self._rows), *self._store.arrays()

    def _reference(self, text: str, within: str) -> int:
        source = self._config.reference(text, within)
        assert source
        return reference_code(self._layout.lane(source.name), source.value)

    def _joints(self, name: str, loop: Loop) -> dict[str, Any]:
        config, lane = self._config, self._layout.lane
        row = {"branches": len(loop.out.split)}
        if loop.setpoint.outer is not None:
            row["outer"] = lane(loop.setpoint.outer)
        if name in config.inner_of:
            row["inner"] = lane(config.inner_of[name])
        if (main := config.overridden_by.get(name)) and (override := config.loops[main].override):
            row |= {"main": lane(main), "wins": _SELECT[override.select]}
        if loop.override:
            row["select"] = _SELECT[loop.override.select]
            row["rivals"] = lane(name) - min(map(lane, loop.override.by))
        if ratio := loop.setpoint.ratio:
            row["ratio_signal"] = self._reference(ratio.signal, name)
            row["ratio"] = self._store.add([ratio.value])
        return row

    def _feedforward(self, name: str, loop: Loop) -> dict[str, Any]:
        if not (wish := loop.feedforward):
            return {}
        period, (low, high) = self._config.period_of(name), self._config.out_range(name)
        if wish.gain is None:
            assert wish.model and loop.model
            process = plant_of(self._config, name, loop.model.model).delayed
            num, den, delay = cancelling(wish.model.model, process, period)
        else:
            num, den, delay = (wish.gain, wish.gain * wish.lead), (1.0, wish.lag), wish.delay
        return {
            "ff_signal": self._reference(wish.signal, name),
            "ff_block": self._store.add_block(tustin(num, den, period, round(delay / period))),
            "ff_settings": self._store.add([*(wish.limits or (low - high, high - low)), num[0]]),
        }

    def _imc(self, name: str, loop: Loop) -> dict[str, Any]:
        if not loop.imc:
            return {}
        design, period = imc_design(self._config, name), self._config.period_of(name)
        q = tustin(*design.q, period)
        return {
            "model": self._store.add_block(sample(design.model, period)),
            "q": self._store.add_block(q, settles=True),
            "conditioning": _CONDITIONING.get((len(design.q[0]) - 1, len(design.q[1]) - 1), 0),
        }

    def _schedule(self, name: str, loop: Loop) -> dict[str, Any]:
        if not loop.schedule:
            return {}
        config = self._config
        points = [(p.at, running_pid(config, name, i)) for i, p in enumerate(loop.schedule.points)]
        steps = [(-math.inf, points[0][1])]
        for (start, first), (end, last) in pairwise(points):
            for i in range(1, SCHEDULE_STEPS + 1):
                holds_from = start + (end - start) * (i - 0.5) / SCHEDULE_STEPS
                steps.append((holds_from, _between(first, last, i / SCHEDULE_STEPS)))
        table, family, before = [], 0, steps[0][1]
        for holds_from, pid in steps:
            family, before = family + (not keeps_state(before, pid)), pid
            k = coefficients(pid, config.period_of(name), loop.tracking_time)
            table.append((holds_from, family, *k))
        signal = self._reference(loop.schedule.signal, name)
        # Until the signal has been good once, nothing says that stronger gains are stable.
        gentlest = min(range(len(steps)), key=lambda i: (abs(steps[i][1].kp), abs(steps[i][1].ki)))
        return {
            "schedule_signal": signal,
            "schedule": self._store.add_table(table),
            "row": gentlest,
        }


def cancelling(
    disturbance: Model, process: Model, period: float
) -> tuple[tuple[float, ...], tuple[float, ...], float]:
    """−disturbance/process, as far as it can be run: numerator, denominator and delay.

    An inverse response of the process counts as delay. Where the disturbance comes sooner than the
    output can act, its slowest lag is shortened to make up for that.
    """
    zeros = [lead for lead in process.leads if lead > 0]
    delay = disturbance.delay - process.delay + sum(process.leads) - sum(zeros)
    lags = sorted(disturbance.lags)
    if delay < 0 and lags:
        lags[-1] = max(lags[-1] + delay / 2, lags[-1] / 4)
    num = _factors([*process.lags, *disturbance.leads], process.second_order)
    den = _factors([*lags, *zeros], disturbance.second_order)
    if (excess := len(num) - len(den)) > 0:
        lag = (abs(num[-1] / den[-1]) / _STRONGEST_LEAD) ** (1 / excess)
        lag = max(lag, period / 2)  # a shorter one would ring
        den, delay = multiply(den, *[(1.0, lag)] * excess), delay - excess * lag
    gain = -disturbance.gain / process.gain
    return tuple(gain * term for term in num), den, max(delay, 0.0)


def _factors(times: list[float], pair: tuple[float, float] | None) -> tuple[float, ...]:
    second = (1.0, 2 * pair[0] * pair[1], pair[0] ** 2) if pair else (1.0,)
    return multiply(second, *((1.0, time) for time in times if time))


def _between(first: PID, last: PID, share: float) -> PID:
    def mix(a: float, b: float) -> float:
        return a + share * (b - a)

    terms: dict[str, Any] = {
        name: mix(getattr(first, name), getattr(last, name))
        for name in ("kp", "ki", "kd", "tf", "b", "c")
    }
    if bool(first.kd) != bool(last.kd):  # the derivative fades, and its filter does not
        terms["tf"] = first.tf if first.kd else last.tf
    for name in ("filter_num", "filter_den"):
        pairs = zip_longest(getattr(first, name), getattr(last, name), fillvalue=0.0)
        terms[name] = tuple(mix(*pair) for pair in pairs)
    return last if share == 1 else PID(**terms)
