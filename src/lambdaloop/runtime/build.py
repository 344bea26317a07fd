"""From a configuration to the state of a scan that has not yet run."""

import math
from typing import Any, NamedTuple

import numpy as np

from lambdaloop.config import Config
from lambdaloop.config.loop import Loop, Measurement
from lambdaloop.config.problems import Finding
from lambdaloop.config.tuned import imc_design, running_pid
from lambdaloop.errors import InputError
from lambdaloop.kernel import law, state
from lambdaloop.kernel.coefficients import COUNT, coefficients
from lambdaloop.kernel.state import HEAD, LOOP, SHAPE, Scan
from lambdaloop.kernel.tiles import LANES, fill, records
from lambdaloop.links.layout import Layout, Slot
from lambdaloop.pid import PID
from lambdaloop.runtime.strategies import Strategies

Row = dict[str, Any]

_NO_GAINS = (0.0,) * COUNT
_UNKNOWN = (
    *("reading", "measured", "target", "working_sp", "safe", "manual_out", "drive", "beat"),
    *("init_ack", "seen_dcs_beat", "seen_echo", "seen_edge_beat"),
)
_UNLIMITED = (
    *("frozen_after", "gap", "sp_step", "ramp_step", "bad_after", "timeout"),
    *("dcs_silent_for", "echo_silent_for"),
)
BLANK: Row = dict.fromkeys(_UNKNOWN, math.nan) | dict.fromkeys(_UNLIMITED, math.inf)
BLANK |= {"every": 1, "k": _NO_GAINS, "low": 0.0, "high": 0.0, "step": math.inf, "bias": 0.0}
BLANK |= {"balance_scans": law.BALANCE_SCANS}


class Built(NamedTuple):
    config: Config
    layout: Layout
    scan: Scan
    pids: dict[str, PID]
    """Of the loops that run a plain PID."""
    number_ends: list[int]
    """For each strategy, where its part of `scan.numbers` ends."""


def build(config: Config, *, writing: bool, run_id: int = 1, layout: Layout | None = None) -> Built:
    """A loop with no controller gets no gains. It can still be moved by hand."""
    layout = layout or Layout(config)
    pids, strategies = dict[str, PID](), Strategies(config, layout)
    rows, findings = [], list[Finding]()
    for slot in layout.slots.values():
        try:
            rows.append(BLANK | _row(config, slot, writing, pids))
            if slot in strategies:
                strategies.add(slot)
        except InputError as error:
            findings.append((("loops", slot.name), str(error)))
    config.refuse(findings)

    lanes = np.fromiter(layout.slots, np.intp)
    columns = {field: [row.get(field, 0) for row in rows] for field in set().union(*rows)}
    loops = law.new_tiles(layout.tiles * LANES, LOOP)
    options = {field: columns.pop(field) for field in ("step", "balance_scans", "bias")}
    limits = np.column_stack([columns.pop("low"), columns.pop("high")])
    law.initialise(loops, lanes, columns.pop("k"), limits=limits, **options)
    for field, values in columns.items():
        fill(loops, field, lanes, values)

    shapes = np.zeros(layout.tiles, SHAPE)
    shapes["lanes"] = np.bincount(lanes // LANES)
    shapes["has_handshake"] = (loops["port"] == state.HANDSHAKE).any(axis=1)
    head = {"period": config.period, "run_id": run_id, "plain_tiles": layout.plain_tiles}
    scan = Scan(records(HEAD, [head]), loops, shapes, *strategies.arrays())
    return Built(config, layout, scan, pids, strategies.number_ends)


def _row(config: Config, slot: Slot, writing: bool, pids: dict[str, PID]) -> Row:
    name = slot.name
    if name in config.signals:
        return _measurement(config.signals[name], config.period)
    loop, period = config.loops[name], config.period_of(name)
    row = _measurement(loop.pv, config.period)
    balance_scans = loop.balance_time / period if loop.balance_time else law.BALANCE_SCANS
    if loop.imc and not loop.balance_time:  # it stands in for the integral action of a transfer
        balance_scans = max(balance_scans, imc_design(config, name).lam / period)
    if slot.branch is not None:  # it runs in every scan, since an override may move it in any
        branch = loop.out.split[slot.branch]
        row["low"], row["high"] = branch.range
        row["step"] = (loop.out.rate or math.inf) * period * branch.steepest * (1 + 1e-9)
        row["balance_scans"] = balance_scans * loop.every
        return row | {"port": state.DIRECT if writing else state.SHADOW}
    row |= {"every": loop.every, "balance_scans": balance_scans}
    if (loop.pid or loop.model) and not (loop.imc or loop.schedule):
        pids[name] = running_pid(config, name)
        row["k"] = coefficients(pids[name], period, loop.tracking_time)
    if not loop.imc:
        row["bias"] = math.nan if loop.bias is None else loop.bias
    row["low"], row["high"] = config.out_limits(name)
    row["step"] = (loop.out.rate or math.inf) * period
    row["safe"] = math.nan if loop.out.safe is None else loop.out.safe
    row["manual"] = loop.start_mode == "manual"
    return row | _setpoint(loop, config.period) | _port(config, name, loop, writing)


def _measurement(pv: Measurement, period: float) -> Row:
    low, high = pv.valid_range
    return {
        "valid_low": low,
        "valid_high": high,
        "stale_after": pv.stale_after or 3 * period,
        "frozen_after": pv.frozen_after or math.inf,
        "bad_after": pv.lasting_after(period) + 1e-6 * period,  # a sum of periods is not exact
        "accept_uncertain": pv.accept_uncertain,
        "smoothing": math.exp(-period / pv.filter) if pv.filter else 0.0,
    }


def _setpoint(loop: Loop, period: float) -> Row:
    sp, (low, high) = loop.setpoint, loop.sp_limits
    source = state.TAG if sp.tag else state.COMPUTED if sp.outer or sp.ratio else state.LOCAL
    return {
        "sp_source": source,
        "remote": source != state.LOCAL,
        "target": math.nan if sp.value is None else sp.value,
        "sp_low": low,
        "sp_high": high,
        "sp_step": (sp.rate or math.inf) * period,
        "sp_tracks": sp.track,
    }


def _port(config: Config, name: str, loop: Loop, writing: bool) -> Row:
    if config.feeds(name) or loop.out.split:
        return {"port": state.INTERNAL}
    if not (writing and (handshake := loop.dcs_handshake)):
        return {"port": state.DIRECT if writing else state.SHADOW}
    timeout = handshake.time_out(config.period)
    return {
        "port": state.HANDSHAKE,
        "timeout": timeout,
        "watch": timeout,
        "target_is_setpoint": handshake.target == "setpoint",
    }
