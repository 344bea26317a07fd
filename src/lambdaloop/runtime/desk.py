"""An operator's change is weighed against what the loop is doing, logged, and passed on."""

from collections.abc import Callable
from typing import Any, NamedTuple

from lambdaloop.errors import InputError
from lambdaloop.runtime.commands import operate
from lambdaloop.runtime.memory import Memory
from lambdaloop.runtime.running import Runtime
from lambdaloop.runtime.status import LoopStatus


class Conflict(InputError):
    """The change is well formed, but would have no effect on the loop as it is now."""


class Receipt(NamedTuple):
    taken: Callable[[], bool]
    status: LoopStatus
    """What the loop is expected to show once the change is taken."""


class Desk:
    """For one thread."""

    def __init__(self, runtime: Runtime, memory: Memory | None = None) -> None:
        self.runtime, self._memory = runtime, memory
        self._receipts: dict[str, Receipt] = {}

    @property
    def problem(self) -> str:
        """Why changes would not survive a restart, if they are meant to."""
        return self._memory.problem if self._memory else ""

    def change(
        self,
        name: str,
        who: str,
        *,
        sp: float | None = None,
        mode: str | None = None,
        out: float | None = None,
    ) -> Callable[[], bool]:
        """All of it or nothing. The result says whether it has taken effect and is saved."""
        runtime, engine = self.runtime, self.runtime.engine
        changes: dict[str, Any] = {"sp": sp, "mode": mode, "out": out}
        operate(runtime.built, name, **changes)  # a bad value is named before a conflict
        old = self._expected(name)
        new = _after(old, sp, mode, out)
        _refuse_conflicts(new, runtime.config.loops[name].setpoint.track, sp, out)
        runtime.operate(name, f"{name}: {_differences(old, new, changes)}, by {who}", **changes)
        taken = engine.when_obeyed()
        self._receipts[name] = Receipt(taken, new)
        saved = self._memory.remember(name, sp, mode) if self._memory else lambda: True
        return lambda: taken() and saved()

    def _expected(self, name: str) -> LoopStatus:
        """With a long period, several changes may wait for one scan."""
        waiting = self._receipts.get(name)
        if waiting and not waiting.taken():
            return waiting.status
        return self.runtime.statuses([name])[name]


def _after(old: LoopStatus, sp: float | None, mode: str | None, out: float | None) -> LoopStatus:
    state = old.state._replace(
        manual=old.state.manual if mode is None else mode == "manual",
        remote=mode == "cascade" or (old.state.remote and sp is None),
    )
    return old._replace(
        state=state, target=old.target if sp is None else sp, out=old.out if out is None else out
    )


def _refuse_conflicts(new: LoopStatus, tracks: bool, sp: float | None, out: float | None) -> None:
    state = new.state
    if out is not None and not state.manual:
        raise Conflict('out can be set only in manual. Send "mode": "manual" with it.')
    if out is not None and not state.in_control:
        raise Conflict(f"out cannot be set while the loop is not in control: {state.why}.")
    if sp is not None and tracks and (state.manual or not state.in_control):
        raise Conflict(
            "sp follows the measurement until this loop is in control and in auto, "
            "since its setpoint has track."
        )


def _differences(old: LoopStatus, new: LoopStatus, given: dict[str, Any]) -> str:
    parts = []
    if given["mode"] or old.state.selected != new.state.selected:
        parts.append(f"mode {old.state.selected} -> {new.state.selected}")
    if given["sp"] is not None:
        parts.append(f"sp {old.target:.10g} -> {new.target:.10g}")
    if given["out"] is not None:
        parts.append(f"out {old.out:.10g} -> {new.out:.10g}")
    return ", ".join(parts)
