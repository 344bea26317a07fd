"""The controller's end of a scenario: a runtime of our own, or one that is known by its tags."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.problems import Finding
from lambdaloop.config.scenario import Event, Scenario
from lambdaloop.kernel.codes import Mode
from lambdaloop.rig.proxy import FaultProxy
from lambdaloop.runtime.build import build
from lambdaloop.runtime.status import State
from lambdaloop.verify.events import Operator, timeline
from lambdaloop.verify.hil.gateway import Gateway
from lambdaloop.verify.hil.station import Station

Timing = dict[str, Any]
Until = Callable[[Callable[[], str], float], None]
"""Waits, for about so many seconds, until the function has no more to complain of."""


class View(NamedTuple):
    """One for each loop of the file. A value is NaN where it is the rig's to tell."""

    sp: NDArray[np.float64]
    out: NDArray[np.float64]
    in_auto: Sequence[bool]
    trouble: Sequence[str]
    """Why it is not in control, or nothing."""


class Controller:
    """One that we cannot talk to, such as a PLC. It reads its setpoints from the rig's tags."""

    can_rest = False
    """It can be set at rest while the plant stands still. Otherwise it has to settle."""

    def __init__(self, config: Config) -> None:
        self.config = config

    def objections(self, scenarios: Mapping[str, Scenario]) -> Iterator[Finding]:
        for name, loop in self.config.loops.items():
            if not loop.setpoint.tag:
                yield ("loops", name, "setpoint"), "needs tag, for --runtime tags."
        yield from self._cannot(scenarios, "mode", "out", "pid", "link")

    def _cannot(self, scenarios: Mapping[str, Scenario], *actions: str) -> Iterator[Finding]:
        for title, scenario in scenarios.items():
            for i, event in enumerate(scenario.events):
                for action in event.given(*actions):
                    cure = "Leave out --runtime, or choose others with --scenario."
                    place = ("scenarios", title, "events", i, action)
                    yield place, f"cannot be done to a runtime that hil did not start. {cure}"

    def timeline(self, scenario: Scenario) -> dict[int, list[Event]]:
        return timeline(self.config, scenario)

    @contextmanager
    def running(self, station: Station, proxy: FaultProxy | None) -> Iterator[Timing]:
        """For one scenario. The timing is filled in at its end."""
        yield {}

    def view(self) -> View:
        count = len(self.config.loops)
        unknown = np.full(count, math.nan)
        return View(unknown, unknown, [True] * count, [""] * count)

    def rest(self, until: Until) -> None:
        """Once it is in control."""

    def next_scan(self) -> float:
        """On the monotonic clock, if it is known."""
        return time.monotonic()

    def release(self) -> None:
        """Just before the scenario's first scan."""

    def act(self, events: Sequence[Event]) -> None:
        """Just before their scan."""


class OwnRuntime(Controller):
    can_rest = True

    def __init__(self, config: Config, gateway: Gateway) -> None:
        super().__init__(config)
        self._gateway, self._built = gateway, build(config, writing=True)

    def objections(self, scenarios: Mapping[str, Scenario]) -> Iterator[Finding]:
        yield from ()

    @contextmanager
    def running(self, station: Station, proxy: FaultProxy | None) -> Iterator[Timing]:
        self._operator, timing = Operator(self._built), Timing()
        station.connect(self._gateway, proxy, at_rest=True)
        yield timing
        timing |= self._gateway.ask("stop")

    def view(self) -> View:
        if not (loops := self._gateway.ask("view")["loops"]):
            return super().view()._replace(trouble=["no scan yet"] * len(self.config.loops))
        sp, out, codes = loops
        states = {code: State.unpack(code) for code in set(codes)}
        in_auto = {code: state.mode == Mode.AUTO for code, state in states.items()}
        trouble = {code: "" if state.in_control else state.why for code, state in states.items()}
        words = [in_auto[code] for code in codes], [trouble[code] for code in codes]
        return View(np.array(sp), np.array(out), *words)

    def next_scan(self) -> float:
        return float(self._gateway.ask("view")["next_scan"])

    def release(self) -> None:
        self._gateway.ask("release")

    def act(self, events: Sequence[Event]) -> None:
        self._gateway.post(each for event in events for each in self._operator.commands(event))
