"""From the difference between two configurations to the commands that make it, with no step.

Both are built afresh and compared, so only what changed in the file is touched: a setpoint or mode
that an operator chose stays.
"""

import math
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import numpy as np

from lambdaloop.config import Config
from lambdaloop.config.loop import Loop
from lambdaloop.config.problems import Finding
from lambdaloop.kernel.codes import Op
from lambdaloop.kernel.state import SETTINGS
from lambdaloop.kernel.tiles import column
from lambdaloop.runtime.build import Built
from lambdaloop.runtime.commands import Command, retune

_RESTART = "changed, which needs a restart."
_MOVES_THE_OUTPUT = ("bias", "smoothing", "sp_low", "sp_high", "sp_step")
_HOLDS_IT_BACK = ("low", "high", "step")
_SHAPE = ("ratio", "ff_settings", "schedule", "curve", "conditioning")
_FIXED = (
    *("every", "handshake", "override", "pv.tag", "pv.raw", "out.tag", "out.raw", "out.split"),
    *("setpoint.tag", "setpoint.raw", "setpoint.outer"),
)


def needs_restart(old: Config, new: Config) -> Iterator[Finding]:
    for key in ("period", "opcua", "realtime"):
        if getattr(old, key) != getattr(new, key):
            yield (key,), _RESTART
    for key in ("loops", "signals"):
        if getattr(old, key).keys() != getattr(new, key).keys():
            yield (key,), "one was added, removed or renamed, which needs a restart."
            return
    for name, signal in new.signals.items():
        was = old.signals[name]
        if (was.tag, was.raw, was.raw and was.range) != (
            signal.tag,
            signal.raw,
            was.raw and signal.range,
        ):
            yield ("signals", name), f"its tag or scaling {_RESTART}"
    for name, loop in new.loops.items():
        before = _fixed(old.loops[name])
        for key, value in _fixed(loop).items():
            if value != before[key]:
                yield ("loops", name, *key.replace("outer", "from").split(".")), _RESTART


def _fixed(loop: Loop) -> dict[str, Any]:
    return {key: attrgetter(key)(loop) for key in _FIXED} | {
        "pv.range": (loop.pv.raw or loop.setpoint.raw) and loop.pv.range,
        "out.range": loop.out.raw and loop.out.range,
        "imc": bool(loop.imc),
        "schedule": loop.schedule and (loop.schedule.signal, len(loop.schedule.points)),
        "feedforward": loop.feedforward and loop.feedforward.signal,
        "setpoint.ratio": loop.setpoint.ratio and loop.setpoint.ratio.signal,
    }


def difference(old: Built, new: Built) -> list[Command]:
    """Both as they were built, with the same layout. Raises if a restart is needed after all."""
    new.config.refuse(_reshaped(old, new))
    commands, reseeded, freed = [], set[int](), set[int]()

    def changed(field: str) -> Iterator[tuple[int, float]]:
        before, after = column(old.scan.loops, field), column(new.scan.loops, field)
        lanes = np.flatnonzero((before != after) & ~(np.isnan(before) & np.isnan(after)))
        return zip(lanes.tolist(), after[lanes].tolist(), strict=True)

    for place, field in enumerate(SETTINGS):
        for lane, value in changed(field):
            if not (field == "bias" and math.isnan(value)):  # with none stated, the last one stays
                commands.append(Command(Op.SETTING, lane, place, value))
            if field in _MOVES_THE_OUTPUT:
                reseeded.add(lane)
            if field in _HOLDS_IT_BACK:
                freed.update(_with_rivals(new, new.layout.slots[lane].name))
    for lane, value in changed("target"):
        if not math.isnan(value):
            commands.append(Command(Op.SETPOINT, lane, value=value))
            reseeded.add(lane)
    for name, pid in new.pids.items():
        tracking = old.config.loops[name].tracking_time, new.config.loops[name].tracking_time
        if pid != old.pids[name] or tracking[0] != tracking[1]:
            commands += retune(new, name, old.pids[name], pid)
    for place in np.flatnonzero(old.scan.numbers != new.scan.numbers).tolist():
        commands.append(Command(Op.NUMBER, 0, place, new.scan.numbers[place]))
        owner = np.searchsorted(new.number_ends, place, side="right")
        reseeded.add(int(new.scan.strategies["lane"][owner]))
    # A loop at a limit asks for more than it gets, and would jump there if the limit gave way.
    commands += [Command(Op.RESEED, lane, place=1) for lane in sorted(freed)]
    return commands + [Command(Op.RESEED, lane) for lane in sorted(reseeded)]


def _with_rivals(built: Built, name: str) -> Iterator[int]:
    yield built.layout.lane(name)
    override = built.config.loops[name].override
    for rival in override.by if override else ():
        yield from _with_rivals(built, rival)


def _reshaped(old: Built, new: Built) -> Iterator[Finding]:
    """Only the first is named, since it moves the numbers of all that come after it."""
    for i, slot in enumerate(new.layout.strategies):
        before, after = old.scan.strategies[i], new.scan.strategies[i]
        blocks = [after[field] for field in ("ff_block", "model", "q") if after[field] >= 0]
        moved = any(before[field] != after[field] for field in _SHAPE)
        if moved or (old.scan.blocks[blocks] != new.scan.blocks[blocks]).any():
            yield ("loops", slot.name), f"the delay or order of its model or filter {_RESTART}"
            return
