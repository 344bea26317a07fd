"""The setpoints and modes that an operator chose, carried from one run to the next.

The newer decision wins: a choice stands until the configuration changes what it replaced.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Condition, Thread

from lambdaloop.config import Config
from lambdaloop.config.loop import Loop
from lambdaloop.config.problems import printable
from lambdaloop.kernel.codes import Op
from lambdaloop.runtime.commands import Command, operate
from lambdaloop.runtime.running import Change, Order, Runtime
from lambdaloop.runtime.state_file import (
    VERSION,
    SavedMode,
    SavedSetpoint,
    SavedState,
    StateFile,
    Unusable,
    default_folder,
)

log = logging.getLogger(__name__)

RETRY = 2.0
"""Seconds between two tries on a disk that has failed."""
_LAST_WRITE_WAIT = 2.0


@contextmanager
def remembering(runtime: Runtime, folder: Path | None = None) -> Iterator["Memory"]:
    """Enter it before the run starts, so that the first scan has the saved choices."""
    memory = Memory(runtime, folder or default_folder())
    memory.restore()
    runtime.listeners.append(memory.follow)
    writer = Thread(target=memory.keep_writing, name="state", daemon=True)
    writer.start()
    try:
        yield memory
    finally:
        memory.close()
        writer.join(_LAST_WRITE_WAIT)


class Memory:
    """Only `keep_writing` waits for the disk."""

    def __init__(self, runtime: Runtime, folder: Path) -> None:
        self.runtime, config = runtime, runtime.config
        self.file = StateFile(folder, config.file, runtime.kind)
        self.problem = ""
        """Why the choices are not on the disk."""
        self._endpoint = config.opcua.endpoint if config.opcua and not runtime.simulate else None
        self._setpoints: dict[str, SavedSetpoint] = {}
        self._modes: dict[str, SavedMode] = {}
        self._news = Condition()
        self._changes = self._tried = 0
        self._closing = False

    def restore(self) -> None:
        try:
            state = self.file.read()
            if state and state.endpoint != self._endpoint:
                raise Unusable(printable(f"is from another server, {state.endpoint}"))
        except Unusable as why:
            self._set_aside(f"{why}. The loops start as the configuration says")
            return
        if not state:
            return
        self._setpoints, self._modes = dict(state.setpoints), dict(state.modes)
        if outdated := self._drop_outdated(self.runtime.config):
            self._set_aside(f"is outdated for {'; '.join(outdated)}. The rest of it is used")
            self._write()
        commands, built = [], self.runtime.built
        for name in self._setpoints | self._modes:
            sp, mode = self._setpoints.get(name), self._modes.get(name)
            commands += operate(
                built, name, sp=sp.value if sp else None, mode=mode.value if mode else None
            )
            # A simulated plant is in control before the first scan, and must not be kicked either.
            commands.append(Command(Op.RESEED, built.layout.lane(name)))
            said = [f"{key} {saved.value}" for key, saved in (("sp", sp), ("mode", mode)) if saved]
            log.info("%s: %s, as the operator left it.", name, " and ".join(said))
        if commands:
            log.info("To start from the configuration alone, delete %s", self.file.path)
            self.runtime.engine.post(commands, ("restored as the operator left it", None))

    def remember(self, name: str, sp: float | None, mode: str | None) -> Callable[[], bool]:
        """The result says whether the disk has had its turn."""
        loop = self.runtime.config.loops[name]
        with self._news:
            if sp is not None:
                self._setpoints[name] = SavedSetpoint(value=sp, over=_setpoint_in(loop))
            if mode == "cascade":
                self._setpoints.pop(name, None)
            if mode is not None:
                self._modes[name] = SavedMode(
                    value="manual" if mode == "manual" else "auto", over=loop.start_mode
                )
            number = self._changed()
        return lambda: self._tried >= number

    def follow(self, event: Change | Order) -> None:
        """A reload or tracking may move a setpoint on from where the operator put it."""
        with self._news:
            if isinstance(event, Change):
                self._follow_tracking(event)
            elif event.config and (self._setpoints or self._modes):
                for name, saved in self._setpoints.items():
                    low, high = event.config.loops[name].sp_limits
                    clipped = min(max(saved.value, low), high)  # as the scan has done
                    self._setpoints[name] = SavedSetpoint(value=clipped, over=saved.over)
                self._drop_outdated(event.config)
                self._changed()

    def _follow_tracking(self, change: Change) -> None:
        name, state = change.slot.name, change.state
        if name not in self._setpoints and name not in self._modes:
            return
        loop, status = self.runtime.config.loops[name], self.runtime.statuses([name]).get(name)
        settled = state.in_control and state.selected == "auto" and change.slot.branch is None
        if loop.setpoint.track and settled and status and math.isfinite(status.target):
            self.remember(name, status.target, None)

    def _drop_outdated(self, config: Config) -> list[str]:
        reasons = []
        for name in self._setpoints | self._modes:
            loop, sp, mode = (
                config.loops.get(name),
                self._setpoints.get(name),
                self._modes.get(name),
            )
            if not loop:
                reasons.append(printable(f"{name}, which is gone"))
                self._setpoints.pop(name, None)
                self._modes.pop(name, None)
                continue
            if sp and (why := _objection(loop, sp)):
                reasons.append(f"the sp {sp.value:g} of {name}, {why}")
                del self._setpoints[name]
            if mode and mode.over != loop.start_mode:
                reasons.append(f"the mode {mode.value} of {name}, as start_mode has changed")
                del self._modes[name]
        return reasons

    def _set_aside(self, why: str) -> None:
        try:
            fate = f"It is set aside as {self.file.set_aside().name}"
        except OSError as error:
            fate = f"It cannot be set aside: {error.strerror}"
        log.warning("The saved state %s %s. %s.", self.file.path, why, fate)

    def _changed(self) -> int:
        self._changes += 1
        self._news.notify()
        return self._changes

    def keep_writing(self) -> None:
        closing = False
        while not closing:
            with self._news:
                self._news.wait_for(
                    lambda: self._changes > self._tried or self._closing,
                    RETRY if self.problem else None,
                )
                closing = self._closing
            if self._changes > self._tried or self.problem:
                self._write()

    def close(self) -> None:
        with self._news:
            self._closing = True
            self._news.notify()

    def _write(self) -> None:
        with self._news:
            number, setpoints, modes = self._changes, dict(self._setpoints), dict(self._modes)
        state = SavedState(
            version=VERSION, endpoint=self._endpoint, setpoints=setpoints, modes=modes
        )
        try:
            self.file.write(state)
            problem = ""
        except OSError as error:
            problem = (
                f"Changes will not survive a restart: cannot write {self.file.path} "
                f"({error.strerror}). Mend that, or choose another folder with --state."
            )
        if problem != self.problem:
            level = logging.WARNING if problem else logging.INFO
            log.log(level, "%s", problem or "Changes are saved again.")
        self.problem, self._tried = problem, number


def _setpoint_in(loop: Loop) -> str:
    """The configuration's setpoint, and the measurement that it is for."""
    sp = loop.setpoint
    sources = (sp.value, sp.tag, sp.outer, sp.ratio and sp.ratio.signal)
    source = next((source for source in sources if source is not None), "the first measurement")
    return f"{source} for {loop.pv.tag}" if loop.pv.tag else str(source)


def _objection(loop: Loop, saved: SavedSetpoint) -> str:
    low, high = loop.sp_limits
    if saved.over != _setpoint_in(loop):
        return "as the configuration's setpoint or pv.tag has changed"
    return "" if low <= saved.value <= high else "which is outside its limits"
