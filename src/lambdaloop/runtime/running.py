"""A run: the scan, its link, and what happens to them from the start to the stop."""

import logging
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from copy import deepcopy
from threading import RLock
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config, load, needs, tuned
from lambdaloop.errors import InputError, RunError
from lambdaloop.kernel.clock import LATENESS
from lambdaloop.kernel.image import LAST_COUNT
from lambdaloop.links.layout import Slot
from lambdaloop.links.protocol import Link, LinkStatus
from lambdaloop.links.simulated import no_world
from lambdaloop.runtime import reload
from lambdaloop.runtime.build import build
from lambdaloop.runtime.commands import operate
from lambdaloop.runtime.engine import Engine
from lambdaloop.runtime.port import ScanPort
from lambdaloop.runtime.status import LoopStatus, State, word

log = logging.getLogger(__name__)

FIRST_READ_WAIT = 2.0
"""Seconds. After them the scans begin without a server, and the loops wait for it."""
_MOST_NAMED = 20


class Change(NamedTuple):
    """A loop or signal entered a new state in this scan."""

    scan: int
    slot: Slot
    state: State
    text: str
    """Empty if the change is not one that the log shows."""


class Order(NamedTuple):
    """Commands that were carried out before this scan."""

    scan: int
    commands: NDArray[np.void]
    text: str
    config: Config | None
    """The new one, if this was a reload."""


class Runtime:
    """Building it checks and compiles everything. Nothing is read or written before `start`."""

    def __init__(
        self,
        config: Config,
        *,
        write: bool = False,
        simulate: bool = False,
        tape_slots: int = 0,
        portable: bool | None = None,
        vet: bool = True,
    ) -> None:
        self.write, self.simulate = write, simulate
        if vet:  # a rig may be given gains that no plant should
            self._vet(config)
        self.built = build(
            config, writing=write or simulate, run_id=1 + secrets.randbelow(LAST_COUNT)
        )
        self._as_in_the_file = self.built._replace(scan=deepcopy(self.built.scan))
        self.listeners: list[Callable[[Change | Order], None]] = []
        """Each is called from `poll`."""
        self.unrecorded: Callable[[], int] = int
        """Counts the scans that a recorder has lost."""
        self._link: Link | None = None
        world = no_world()
        if simulate:
            from lambdaloop.runtime.simulation import Simulation

            simulation = Simulation(config, self.built)
            simulation.take_control(at_rest=False)
            world = simulation.plants.world
        else:
            from lambdaloop.links.opcua import OpcUaLink

            assert config.opcua
            self._link = OpcUaLink(config.opcua)
        self.engine = Engine(self.built.scan, world, tape_slots=tape_slots, portable=portable)
        self._port = ScanPort(self.built, self.engine, writing=write) if self._link else None
        self.engine.compile()
        self._said: dict[int, str] = {}
        self._changing = RLock()

    def _vet(self, config: Config) -> None:
        config.refuse(needs.running(config, write=self.write, simulate=self.simulate))
        errors = list(tuned.errors(config))
        if self.write:
            config.refuse(errors)
        for problem in config.locate([*errors, *tuned.warnings(config)])[:_MOST_NAMED]:
            log.warning("%s", problem)

    @property
    def config(self) -> Config:
        return self.built.config

    @property
    def kind(self) -> str:
        return "simulate" if self.simulate else "write" if self.write else "read"

    @property
    def link(self) -> LinkStatus:
        return self._link.status if self._link else LinkStatus(connected=True, connections=1)

    def start(self, duration: float | None = None, cancelled: Callable[[], bool] = bool) -> None:
        """Raises if the server's tags, or the server itself, turn out to be wrong."""
        if self._link and self._port:
            self._link.open(self._port)
            patience = time.monotonic() + FIRST_READ_WAIT
            while not (self.link.reads or cancelled()) and time.monotonic() < patience:
                self.poll()
                time.sleep(0.002)
        self.engine.start(self.config.realtime, duration)

    def poll(self) -> None:
        """Log and pass on what has happened. Call it often, from one thread."""
        events: list[Change | Order] = [
            Order(scan, commands, *(note or ("stop", None)))
            for scan, commands, note in self.engine.obeyed()
        ]
        changes = [self._change(*change) for change in self.engine.changes()]
        _log_changes(changes)
        for event in sorted(events + changes, key=lambda event: event.scan):
            for listener in self.listeners:
                listener(event)
        if self.link.fatal and self._link:
            self._link, fatal = None, self.link.fatal
            raise fatal

    def _change(self, scan: int, lane: int, code: float) -> Change:
        slot, state = self.built.layout.slots[lane], State.unpack(code)
        text = word(state.quality) if slot.name in self.config.signals else str(state)
        is_news, self._said[lane] = text != self._said.get(lane), text
        return Change(scan, slot, state, text if is_news else "")

    def stop(self) -> dict[str, Any]:
        """Hand the loops back and let go of the link. Gives a summary from before that."""
        self.engine.halt()
        summary, frame = self._timing(), self._newest()
        if frame is not None:
            self.engine.last_scan()
        if self._link:
            self._link.close()
        if self._port:
            self._port.close()
        self.poll()
        statuses = self._statuses(
            frame, self.config.loops
        )  # last: with many loops it takes a while
        return summary | {"loops": {name: status.as_json() for name, status in statuses.items()}}

    def statuses(self, names: list[str] | None = None) -> dict[str, LoopStatus]:
        """Of these loops or signals, or of all loops, from one scan. Empty before the first."""
        return self._statuses(self._newest(), self.config.loops if names is None else names)

    def _newest(self) -> NDArray[np.void] | None:
        with self.engine.newest() as (scans, frame):
            return frame.copy() if scans else None

    def _statuses(
        self, frame: NDArray[np.void] | None, names: Iterable[str]
    ) -> dict[str, LoopStatus]:
        lane = self.built.layout.lane
        return {} if frame is None else {name: LoopStatus.of(frame, lane(name)) for name in names}

    def _timing(self) -> dict[str, Any]:
        lateness = self.engine.spread(LATENESS)._asdict()
        return {
            "scans": int(self.engine.timing["scans"]),
            "overruns": int(self.engine.timing["overruns"]),
            "latency_us": {key: round(value * 1e6, 1) for key, value in lateness.items()},
        }

    def operate(self, name: str, text: str, **changes: Any) -> None:
        """Change a loop's `sp`, `mode` or `out` before the next scan, and log `text`."""
        with self._changing:
            self.engine.post(operate(self.built, name, **changes), (text, None))
        log.info("%s", text)

    def reload(self) -> bool:
        """Take what changed in the file, or refuse it whole and log why."""
        old = self._as_in_the_file
        try:
            config = load(old.config.file)
            config.refuse(reload.needs_restart(old.config, config))
            self._vet(config)
            new = build(config, writing=self.write or self.simulate, layout=old.layout)
            commands = reload.difference(old, new)
            with self._changing:
                self.engine.post(commands, (f"reloaded {config.file}", config))
                self._as_in_the_file, self.built = new, new._replace(scan=self.built.scan)
        except Exception as error:  # nothing in a file may stop the loops
            said = error if isinstance(error, InputError | RunError) else repr(error)
            log.error("The reload is refused, and the loops carry on as they were.\n%s", said)
            return False
        changed = [name for name, loop in config.loops.items() if loop != old.config.loops[name]]
        log.info("Reloaded %s. Changed: %s.", config.file, _listed(changed) or "no loop")
        return True


def _log_changes(changes: list[Change]) -> None:
    """A line for each. Where many loops do the same in one scan, they share a line."""
    alike = defaultdict(list)
    for change in changes:
        if change.text:
            alike[change.scan, change.text].append(change)
    for (_, text), group in alike.items():
        state, names = group[0].state, [str(change.slot) for change in group]
        level = logging.WARNING if state.troubled else logging.INFO
        for name in names if len(names) <= _MOST_NAMED else [_listed(names)]:
            log.log(level, "%s: %s", name, text)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if names[_MOST_NAMED:] else ""
    return ", ".join(names[:_MOST_NAMED]) + more
