"""Loops that are joined to others, or have more than a PID. They run one at a time, in order.

First each learns from the taker of its output whether it is heard, from the plant outwards. Then
each runs, from the outermost to the plant. All use the one law: an IMC controller and an output of
a split range are a lane with no gains, whose value is its feedforward.
"""

import math
from typing import Any

from lambdaloop.kernel.codes import Reason
from lambdaloop.kernel.coefficients import COUNT, K_PV, ORDER, A, R
from lambdaloop.kernel.jit import inner
from lambdaloop.kernel.law import (
    AUTO,
    HOLD,
    LONGEST_GAP,
    SKIP,
    TRACK,
    UNSEEDED,
    absorb,
    adopt,
    clip,
    integrates,
    seed,
    step_lanes,
    usable,
)
from lambdaloop.kernel.linear import advance, on_curve, respond, settle
from lambdaloop.kernel.modes import choose, driving, take_output
from lambdaloop.kernel.ports import lasting
from lambdaloop.kernel.signals import BAD, GOOD
from lambdaloop.kernel.state import ALL_LIMITS, NOTHING, OWN_LIMITS, PV, SP, Scan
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
            taken = taker.applied[k] if usable(taker.applied[k]) else taker.drive[k]
            loop.applied[j] = _lost(loop, j, taken)
    if strategy.select and not usable(loop.applied[j]):
        loop.applied[j] = _lost(loop, j, loop.drive[j])


@inner
def _lost(loop: Tile, j: int, taken: float) -> float:
    """The external reset: what was taken, if it was not this loop's output."""
    return math.nan if taken == loop.out[j] else taken


@inner
def _listen_to_inner(loop: Tile, j: int, taker: Tile, k: int, automatic: bool) -> None:
    if taker.remote[k] and taker.faulty_for[k] and taker.idle[k] >= UNSEEDED:
        # Back from a long fault, it starts from its measurement: the old setpoint may be far off.
        automatic = automatic and not usable(taker.pv[k])
    loop.heard[j] = automatic and taker.remote[k]
    loop.follow[j] = taker.working_sp[k] if automatic else taker.measured[k]
    held = not usable(taker.pv[k])
    if held:
        loop.pv[j] = math.nan  # hold with it
    if held or taker.limited[k] or usable(taker.applied[k]):
        loop.applied[j] = taker.measured[k]
    else:
        loop.applied[j] = _lost(loop, j, taker.working_sp[k])


@inner
def _listen_to_branches(scan: Scan, index: int, loop: Tile, j: int) -> None:
    """One output that is heard is enough to go on. When another is heard again the loop tracks,
    as it may have wound through that one's range in the meantime."""
    first, end = index + 1, index + 1 + scan.strategies[index].branches
    heard, regained, shadowed = False, False, False
    for i in range(first, end):
        branch, k = locate(scan.loops, scan.strategies[i].lane)
        heard |= branch.heard[k] != 0
        regained |= branch.heard[k] != 0 and branch.mode[k] == TRACK
        shadowed |= usable(branch.applied[k])
        loop.reason[j] = branch.reason[k]
    loop.heard[j] = heard and not regained
    if shadowed or not driving(loop, j):
        loop.follow[j] = _explaining(scan, first, end)
        loop.applied[j] = loop.follow[j] if shadowed else math.nan


@inner
def _explaining(scan: Scan, first: int, end: int) -> float:
    """The output that puts one of these branches where it is, and the others nearest."""
    best, least = math.nan, math.inf
    for i in range(first, end):
        table, position = scan.strategies[i].curve, _position(scan, i)
        for at in range(table + 1, table + 2 * int(scan.numbers[table]) - 1, 2):
            x0, y0 = scan.numbers[at], scan.numbers[at + 1]
            x1, y1 = scan.numbers[at + 2], scan.numbers[at + 3]
            x = x0 + clip((position - y0) / (y1 - y0), 0.0, 1.0) * (x1 - x0)
            misfit = 0.0
            for m in range(first, end):
                other, n = locate(scan.loops, scan.strategies[m].lane)
                error = on_curve(scan.numbers, scan.strategies[m].curve, x) - _position(scan, m)
                misfit += (error / (other.high[n] - other.low[n])) ** 2
            if misfit < least:
                best, least = x, misfit
    return float(best)


@inner
def _position(scan: Scan, index: int) -> float:
    """What we write is newer than what we read back."""
    branch, k = locate(scan.loops, scan.strategies[index].lane)
    ours = driving(branch, k) and not usable(branch.applied[k])
    return float(branch.drive[k] if ours else branch.follow[k])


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
        if parent.wanted[k] == TRACK:
            loop.idle[j] = UNSEEDED
        if usable(parent.safe[k]) and scan.head[0].stopping:
            loop.safe[j] = loop.feedforward[j]

    choose(loop, j, j + 1, scans, scan.head[0])
    controls = loop.wanted[j] == AUTO and usable(loop.sp[j]) and usable(loop.pv[j])
    before, was_selected = loop.drive[j], loop.drive[j] == loop.out[j]
    if loop.countdown[j] == loop.every[j]:
        if strategy.schedule_signal != NOTHING:
            _schedule(strategy, numbers, loop, j, _value(scan.loops, strategy.schedule_signal))
        if strategy.model != NOTHING and usable(before):
            _advance_model(scan, strategy, loop, j)
        if strategy.ff_signal != NOTHING:
            loop.feedforward[j] = _feedforward(scan, strategy, loop, j)
        if strategy.model != NOTHING and controls:
            # As last_ff too: were it ramped, it would have to ramp back from beyond a limit.
            loop.feedforward[j] = loop.last_ff[j] = _imc(scan, strategy, loop, j) + strategy.ff
    waits = loop.wanted[j] == SKIP and not loop.manual[j]
    if strategy.select and not (controls or waits) and usable(before):
        loop.out[j] = before  # hold, or move by hand, from where the valve is
    if strategy.main != NOTHING and controls and loop.idle[j] >= UNSEEDED:
        _stand_by(scan, strategy, loop, j)
    step_lanes(loop, j, j + 1)
    take_output(loop, j, j + 1)
    if strategy.select:
        _select(scan, index, loop, j, before, was_selected)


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
    table, row = strategy.schedule + 1, strategy.row
    family = numbers[table + row * SCHEDULE_ROW + 1]
    while row + 1 < numbers[table - 1] and signal >= numbers[table + (row + 1) * SCHEDULE_ROW]:
        row += 1
    while row > 0 and signal < numbers[table + row * SCHEDULE_ROW]:
        row -= 1
    if row != strategy.row or loop.idle[j] >= UNSEEDED:
        at = table + row * SCHEDULE_ROW
        adopt(loop, j, numbers[at + 2 : at + SCHEDULE_ROW], True)
        if numbers[at + 1] != family and loop.idle[j] < UNSEEDED:
            # At the last scan, so that this one acts: a signal may cross here on every scan.
            seed(loop, j, loop.last_sp[j], loop.last_pv[j], loop.last_ff[j])
        strategy.row = row


@inner
def _feedforward(scan: Scan, strategy: Any, loop: Tile, j: int) -> float:
    """What changed while the signal was lost is taken as settled, and feedback as having dealt with
    it. So the return makes no step, and the contribution cannot drift from the signal."""
    reading, block = _value(scan.loops, strategy.ff_signal), scan.blocks[strategy.ff_block]
    numbers, at, missed = scan.numbers, strategy.ff_settings, strategy.ff_missed
    low, high, gain = numbers[at], numbers[at + 1], numbers[at + 2]
    change = reading - strategy.ff_reading
    if usable(change) and strategy.ff_gap > LONGEST_GAP:
        strategy.ff_missed += change
    elif usable(change):
        strategy.ff_input += change
    if usable(reading):
        strategy.ff_reading, strategy.ff_gap = reading, 0
    else:
        strategy.ff_gap += 1
    value = respond(block, numbers, strategy.ff_input)
    advance(block, numbers, strategy.ff_input)
    last, strategy.ff = strategy.ff, clip(value + gain * strategy.ff_missed, low, high)
    jump = strategy.ff - clip(value + gain * missed, low, high)
    if strategy.model != NOTHING:
        # New settings, too, are no disturbance that the model should expect.
        reloaded = loop.mode[j] == AUTO and loop.idle[j] >= UNSEEDED
        strategy.rest -= strategy.ff - last if reloaded else jump
    elif jump:
        absorb(loop, j, jump)
    return float(strategy.ff)


@inner
def _advance_model(scan: Scan, strategy: Any, loop: Tile, j: int) -> None:
    """Over the last period, with the output that was really applied, so nothing can wind up."""
    applied = loop.applied[j] if usable(loop.applied[j]) else loop.drive[j]
    if not usable(strategy.rest):
        strategy.rest = applied - strategy.ff
    advance(scan.blocks[strategy.model], scan.numbers, applied - strategy.ff - strategy.rest)
    if not loop.idle[j]:
        # Unless Q is told, the part of its kick that a limit cut off is lost: a slow tail.
        q, asked, cut = scan.blocks[strategy.q], loop.level[j] + loop.feedforward[j], 0.0
        if strategy.conditioning == ALL_LIMITS:
            cut = applied - asked
        elif strategy.conditioning == OWN_LIMITS:
            cut = clip(asked, loop.low[j], loop.high[j]) - asked
        advance(q, scan.numbers, strategy.q_input + (cut / scan.numbers[q.start] if cut else 0.0))


@inner
def _imc(scan: Scan, strategy: Any, loop: Tile, j: int) -> float:
    q = scan.blocks[strategy.q]
    modelled = respond(scan.blocks[strategy.model], scan.numbers, 0.0)
    strategy.q_input = loop.sp[j] - loop.pv[j] + modelled
    if loop.idle[j] >= UNSEEDED:
        settle(q, scan.numbers, strategy.q_input)
    return float(strategy.rest + respond(q, scan.numbers, strategy.q_input))


@inner
def _stand_by(scan: Scan, strategy: Any, loop: Tile, j: int) -> None:
    """Seed a loop that may override another as if it had been idle for ever. At the shared output
    it would hold the others back, however far it is from its setpoint."""
    main, k = locate(scan.loops, strategy.main)
    drive, sp, pv, wins = main.drive[k], loop.sp[j], loop.pv[j], strategy.wins
    selected = main.out[k] != drive and (loop.out[j] - drive) * wins >= 0
    loop.out[j] = drive
    if selected:
        return  # letting go at once would be a step
    seed(loop, j, sp, pv, loop.feedforward[j])
    gap = loop.k[K_PV, j] * (sp - pv) if integrates(loop, j) else loop.bias[j] - loop.offset[j]
    if gap * wins >= 0:
        loop.idle[j] = UNSEEDED  # it takes over at once, as in any transfer
    elif integrates(loop, j):
        loop.level[j] += gap + (loop.applied[j] - drive if usable(loop.applied[j]) else 0.0)
        _rest_while_held(loop, j, gap)
    else:
        loop.offset[j], loop.fade[j] = loop.bias[j], 0.0


@inner
def _rest_while_held(loop: Tile, j: int, gap: float) -> None:
    """The p that the law leaves unchanged while its level is `gap` above what is applied."""
    last = 0
    for i in range(ORDER):
        if loop.k[A + i, j] != 0:
            last = i
    margin = gap * loop.k[R + last, j] / loop.k[A + last, j]
    d = margin
    for i in range(last + 1):
        loop.p[i, j] = d - loop.k[R + i, j] * gap
        d = loop.k[A + i, j] * margin - loop.k[R + i, j] * gap


@inner
def _select(scan: Scan, index: int, loop: Tile, j: int, before: float, was_selected: bool) -> None:
    strategy, drive = scan.strategies[index], loop.out[j]
    for i in range(index - strategy.rivals, index):
        other, k = locate(scan.loops, scan.strategies[i].lane)
        if scan.strategies[i].main == strategy.lane:
            loop.unfit[j] |= lasting(other, k) or other.unfit[k]
            if driving(other, k) and (other.drive[k] - drive) * strategy.select > 0:
                drive = other.drive[k]
    if was_selected and drive == loop.out[j]:
        return  # the law has kept it within the limits and the rate
    held = loop.mode[j] == HOLD and driving(loop, j) and not scan.head[0].stopping
    if loop.mode[j] == AUTO or held:
        step = loop.step[j] / loop.every[j]
        drive = clip(drive, min(loop.low[j], loop.out[j]), max(loop.high[j], loop.out[j]))
        loop.drive[j] = clip(drive, before - step, before + step)
