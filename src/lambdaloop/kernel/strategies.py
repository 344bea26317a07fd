"""Loops that are joined to others, or have more than a PID. They run one at a time, in order.

First each learns from the taker of its output whether it is heard, from the plant outwards. Then
each runs, from the outermost to the plant. All use the one law: an IMC controller and an output of
a split range are a lane with no gains, whose value is its feedforward.
"""

import math
from typing import Any

from lambdaloop.kernel.codes import Reason
from lambdaloop.kernel.coefficients import COUNT, K_PV
from lambdaloop.kernel.jit import inner
from lambdaloop.kernel.law import (
    AUTO,
    HOLD,
    SKIP,
    UNSEEDED,
    UNSTARTED,
    adopt,
    clip,
    start_from_rest,
    step_lanes,
    usable,
)
from lambdaloop.kernel.linear import advance, on_curve, respond, settle
from lambdaloop.kernel.modes import choose, driving, take_output
from lambdaloop.kernel.ports import lasting
from lambdaloop.kernel.signals import BAD, GOOD
from lambdaloop.kernel.state import NOTHING, PV, SP, Scan
from lambdaloop.kernel.tiles import Tile, locate

NOT_HEARD = float(Reason.NOT_HEARD)
SCHEDULE_ROW = 2 + COUNT
"""The signal's value from which a row holds, its family, and its coefficients. Rows of one family
give the law's state the same meaning."""


@inner
def listen(scan: Scan, index: int) -> None:
    strategy = scan.strategies[index]
    loop, j = locate(scan.loops, strategy.lane)
    loop.unfit[j] = False
    if strategy.branches:
        _listen_to_branches(scan, index, loop, j)
    elif strategy.inner != NOTHING or strategy.main != NOTHING:
        taker, k = locate(scan.loops, max(strategy.inner, strategy.main))
        automatic = driving(taker, k) and not taker.manual[k]
        loop.reason[j] = NOT_HEARD if driving(taker, k) else taker.reason[k]
        if strategy.inner != NOTHING:
            _listen_to_inner(loop, j, taker, k, automatic)
        else:
            loop.heard[j] = automatic
            loop.follow[j] = taker.drive[k] if driving(taker, k) else taker.follow[k]
            loop.applied[j] = (
                taker.applied[k] if usable(taker.applied[k]) else _lost(loop, j, taker.drive[k])
            )
    if strategy.select and not usable(loop.applied[j]):
        loop.applied[j] = _lost(loop, j, loop.drive[j])


@inner
def _lost(loop: Tile, j: int, taken: float) -> float:
    """The external reset: what was taken, if it was not this loop's output."""
    return math.nan if taken == loop.out[j] else taken


@inner
def _listen_to_inner(loop: Tile, j: int, taker: Tile, k: int, automatic: bool) -> None:
    loop.heard[j] = automatic and taker.remote[k]
    loop.follow[j] = taker.working_sp[k] if automatic else taker.measured[k]
    if not usable(taker.pv[k]):
        loop.pv[j] = math.nan  # hold with it
    limited = taker.limited[k] or usable(taker.applied[k])
    loop.applied[j] = taker.pv[k] if limited else _lost(loop, j, taker.working_sp[k])


@inner
def _listen_to_branches(scan: Scan, index: int, loop: Tile, j: int) -> None:
    """Follow the output that best explains where the branches are."""
    first, end = index + 1, index + 1 + scan.strategies[index].branches
    loop.heard[j], shadowed = False, False
    for i in range(first, end):
        branch, k = locate(scan.loops, scan.strategies[i].lane)
        loop.heard[j] |= branch.heard[k]
        loop.reason[j], shadowed = branch.reason[k], usable(branch.applied[k])
    if driving(loop, j) and not shadowed:
        return
    best, least = math.nan, math.inf
    for i in range(first, end):
        table = scan.strategies[i].curve
        branch, k = locate(scan.loops, scan.strategies[i].lane)
        for at in range(table + 1, table + 2 * int(scan.numbers[table]) - 1, 2):
            x0, y0 = scan.numbers[at], scan.numbers[at + 1]
            x1, y1 = scan.numbers[at + 2], scan.numbers[at + 3]
            x = x0 + clip((branch.follow[k] - y0) / (y1 - y0), 0.0, 1.0) * (x1 - x0)
            misfit = 0.0
            for m in range(first, end):
                other, n = locate(scan.loops, scan.strategies[m].lane)
                error = on_curve(scan.numbers, scan.strategies[m].curve, x) - other.follow[n]
                misfit += (error / (other.high[n] - other.low[n])) ** 2
            if misfit < least:
                best, least = x, misfit
    loop.follow[j], loop.applied[j] = best, best if shadowed else math.nan


@inner
def run(scan: Scan, index: int, scans: float) -> None:
    strategy, numbers = scan.strategies[index], scan.numbers
    loop, j = locate(scan.loops, strategy.lane)
    if strategy.outer != NOTHING:
        outer, k = locate(scan.loops, strategy.outer)
        _take_setpoint(loop, j, outer.drive[k])
        loop.unfit[j] |= loop.remote[j] and (lasting(outer, k) or outer.unfit[k])
    elif strategy.ratio_signal != NOTHING:
        _take_setpoint(loop, j, numbers[strategy.ratio] * _value(scan.loops, strategy.ratio_signal))
    elif strategy.parent != NOTHING:
        parent, k = locate(scan.loops, strategy.parent)
        loop.pv[j] = loop.measured[j] = loop.quality[j] = 0.0
        loop.heard[j] &= parent.synced[k]
        loop.feedforward[j] = on_curve(numbers, strategy.curve, parent.drive[k])
        if usable(parent.safe[k]) and scan.head[0].stopping:
            loop.safe[j] = loop.feedforward[j]

    choose(loop, j, j + 1, scans, scan.head[0])
    controls = loop.wanted[j] == AUTO and usable(loop.sp[j]) and usable(loop.pv[j])
    before = loop.drive[j]
    if loop.countdown[j] == loop.every[j]:
        if strategy.schedule_signal != NOTHING:
            _schedule(strategy, numbers, loop, j, _value(scan.loops, strategy.schedule_signal))
        if strategy.model != NOTHING and usable(before):
            _advance_model(scan, strategy, loop, j)
        if strategy.ff_signal != NOTHING:
            loop.feedforward[j] = _feedforward(scan, strategy)
        if strategy.model != NOTHING and controls:
            loop.feedforward[j] = _imc(scan, strategy, loop, j) + strategy.ff
    if strategy.select and not controls and loop.wanted[j] != SKIP and usable(before):
        loop.out[j] = before  # hold, or move by hand, from where the valve is
    if strategy.main != NOTHING and controls and loop.idle[j] >= UNSEEDED:
        _start_with_margin(strategy, loop, j)
    step_lanes(loop, j, j + 1)
    take_output(loop, j, j + 1)
    if strategy.select:
        _select(scan, index, loop, j, before)


@inner
def _value(loops: Any, reference: int) -> float:
    loop, j = locate(loops, reference // 3)
    if reference % 3 == PV:
        return float(loop.measured[j] if loop.quality[j] == GOOD else math.nan)
    return float(loop.working_sp[j] if reference % 3 == SP else loop.drive[j])


@inner
def _take_setpoint(loop: Tile, j: int, value: float) -> None:
    loop.source[j], loop.sp_quality[j] = value, GOOD if usable(value) else BAD


@inner
def _schedule(strategy: Any, numbers: Any, loop: Tile, j: int, signal: float) -> None:
    """With a bad signal the gains stay as they are."""
    table, row = strategy.schedule + 1, max(strategy.row, 0)
    family = numbers[table + row * SCHEDULE_ROW + 1]
    while row + 1 < numbers[table - 1] and signal >= numbers[table + (row + 1) * SCHEDULE_ROW]:
        row += 1
    while row > 0 and signal < numbers[table + row * SCHEDULE_ROW]:
        row -= 1
    if row != strategy.row or loop.idle[j] >= UNSEEDED:
        at = table + row * SCHEDULE_ROW
        adopt(loop, j, numbers[at + 2 : at + SCHEDULE_ROW], numbers[at + 1] == family)
        strategy.row = row


@inner
def _feedforward(scan: Scan, strategy: Any) -> float:
    """Only changes between good readings count, so that losing and regaining one makes no step."""
    reading, block = _value(scan.loops, strategy.ff_signal), scan.blocks[strategy.ff_block]
    if usable(reading - strategy.ff_reading):
        strategy.ff_input += reading - strategy.ff_reading
    strategy.ff_reading = reading
    value = respond(block, scan.numbers, strategy.ff_input)
    advance(block, scan.numbers, strategy.ff_input)
    strategy.ff = clip(
        value, scan.numbers[strategy.ff_limits], scan.numbers[strategy.ff_limits + 1]
    )
    return float(strategy.ff)


@inner
def _advance_model(scan: Scan, strategy: Any, loop: Tile, j: int) -> None:
    """Over the last period, with the output that was really applied, so nothing can wind up."""
    applied = loop.applied[j] if usable(loop.applied[j]) else loop.drive[j]
    if not usable(strategy.rest):
        strategy.rest = applied - strategy.ff
    advance(scan.blocks[strategy.model], scan.numbers, applied - strategy.ff - strategy.rest)
    if not loop.idle[j]:
        q, error = scan.blocks[strategy.q], strategy.q_input
        if strategy.conditioned:  # else the part of its kick that a limit cut off would be lost
            error += (applied - loop.level[j] - loop.feedforward[j]) / scan.numbers[q.start]
        advance(q, scan.numbers, error)


@inner
def _imc(scan: Scan, strategy: Any, loop: Tile, j: int) -> float:
    q = scan.blocks[strategy.q]
    modelled = respond(scan.blocks[strategy.model], scan.numbers, 0.0)
    strategy.q_input = loop.sp[j] - loop.pv[j] + modelled
    if loop.idle[j] >= UNSEEDED:
        settle(q, scan.numbers, strategy.q_input)
    return float(strategy.rest + respond(q, scan.numbers, strategy.q_input))


@inner
def _start_with_margin(strategy: Any, loop: Tile, j: int) -> None:
    """Seeded at the shared output, a loop that is far from its limit would hold the others back."""
    if loop.k[K_PV, j] * (loop.sp[j] - loop.pv[j]) * strategy.wins < 0:
        loop.idle[j] = UNSTARTED
        start_from_rest(loop, j)


@inner
def _select(scan: Scan, index: int, loop: Tile, j: int, before: float) -> None:
    strategy, drive = scan.strategies[index], loop.out[j]
    for i in range(index - strategy.rivals, index):
        other, k = locate(scan.loops, scan.strategies[i].lane)
        if scan.strategies[i].main == strategy.lane:
            loop.unfit[j] |= lasting(other, k) or other.unfit[k]
            if driving(other, k) and (other.drive[k] - drive) * strategy.select > 0:
                drive = other.drive[k]
    if loop.mode[j] == AUTO or (loop.mode[j] == HOLD and driving(loop, j)):
        step = loop.step[j] / loop.every[j]
        drive = clip(drive, min(loop.low[j], loop.out[j]), max(loop.high[j], loop.out[j]))
        loop.drive[j] = clip(drive, before - step, before + step)
