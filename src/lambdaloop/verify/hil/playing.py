"""One scenario against the clock: its events go to both processes, and its trace comes back."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from lambdaloop.config import Config
from lambdaloop.config.scenario import Event, Scenario
from lambdaloop.errors import RunError
from lambdaloop.kernel.tally import add_trace
from lambdaloop.kernel.world import SENSOR_FAULTS
from lambdaloop.rig.console import Console, Key
from lambdaloop.rig.proxy import FaultProxy
from lambdaloop.sampling import Array
from lambdaloop.verify.events import scans_in, withheld
from lambdaloop.verify.hil.controllers import Controller, Timing, View
from lambdaloop.verify.hil.station import Station
from lambdaloop.verify.play import Outcome, Watcher, judge
from lambdaloop.verify.scores import new_tallies

LEAD = 0.3
"""Periods before a scan at which its events are sent, so that its read finds them. By then the
scan before it has also written."""

_TRACED = ("SETPOINT", "TRUE_PV", "OUTPUT", "READING")
_ALSO_READ = ("TIME", "LOST_TIME", "READY", "GRANTED", "REQUEST")
_SETTLED = 0.002
"""Of the span."""


class _Sample(NamedTuple):
    time: float
    """By the rig's clock, counted as ours is."""
    values: Array
    """sp, pv, out and measured, for each loop."""


def play_live(
    station: Station, controller: Controller, scenario: Scenario, watchers: Sequence[Watcher] = ()
) -> tuple[Outcome, Timing]:
    with ExitStack() as around:
        console = around.enter_context(
            Console(station.config, reading=lambda key: key[1] in (*_TRACED, *_ALSO_READ))
        )
        # Before anything else is started: this fails on a server that is not a rig.
        console.write({(None, "PAUSED"): controller.can_rest, (None, "RESET"): True})
        has_cuts = any(event.link for event in scenario.events)
        proxy = around.enter_context(station.proxy()) if has_cuts else None
        player = _Player(station, console, controller, proxy)
        with controller.running(station, proxy) as timing:
            player.prepare(scenario)
            outcome, own = player.play(scenario, watchers)
        return outcome, timing | own


class _Player:
    def __init__(
        self, station: Station, console: Console, controller: Controller, proxy: FaultProxy | None
    ) -> None:
        self._station, self._console, self._controller = station, console, controller
        self._config, self._proxy = station.config, proxy
        config, place = self._config, {key: i for i, key in enumerate(console.keys)}
        self._cells = np.array([[place[name, what] for what in _TRACED] for name in config.loops])
        self._clock = [place[None, "TIME"], place[None, "LOST_TIME"]]
        inside = [config.feeds(name) or loop.out.split for name, loop in config.loops.items()]
        self._has_no_tag = np.array([*map(bool, inside)])
        self._followed = dict.fromkeys(_setpoints_that_disturb(config), math.nan)
        self._offset = 0.0

    def prepare(self, scenario: Scenario) -> None:
        """Until the controller has its loops, and all is at rest."""
        config, kept = self._config, set(withheld(scenario))
        lent = {n: loop.dcs_handshake for n, loop in config.loops.items() if loop.dcs_handshake}
        longest = max((each.time_out(config.period) for each in lent.values()), default=0.0)

        def not_in_control() -> str:
            tags, trouble = self._console.read(), self._controller.view().trouble
            asking = [n for n in lent.keys() - kept if tags[n, "READY"] and not tags[n, "REQUEST"]]
            if asking:
                self._console.write({(name, "REQUEST"): True for name in asking})
            for name, why in zip(config.loops, trouble, strict=True):
                if why and _root(config, name) not in kept:
                    return f"{name}: {why}"
                if name in lent and not tags[name, "READY" if name in kept else "GRANTED"]:
                    return f"{name}: the handshake is not completed"
            return ""

        self._until(not_in_control, 30 + 4 * longest + 30 * config.period)
        self._controller.rest(self._until)
        if not self._controller.can_rest:
            self._settle(scenario.duration)
        # The quickest of a few replies tells best how the rig's clock stands to ours.
        self._offset = min(-self._sample().time + time.monotonic() for _ in range(5))

    def _settle(self, patience: float) -> None:
        loops, calm_since = self._config.loops, time.monotonic()
        spans = [loop.pv.range[1] - loop.pv.range[0] for loop in loops.values()]
        vices = [3 * loop.plant.noise + loop.plant.quantisation for loop in loops.values()]

        def unsettled() -> str:
            nonlocal calm_since
            sp, pv = self._sample().values.T[:2]
            if not (abs(sp - pv) <= _SETTLED * np.array(spans) + vices).all():
                calm_since = time.monotonic()
            is_calm = time.monotonic() - calm_since > patience / 4
            return "" if is_calm else "the loops do not settle at the plants' start"

        self._until(unsettled, 30 + 3 * patience)

    def _until(self, complaint: Callable[[], str], patience: float) -> None:
        deadline = time.monotonic() + patience
        while said := complaint():
            if time.monotonic() > deadline:
                raise RunError(f"The scenario could not begin. {said}.")
            self._station.sleep_until(time.monotonic() + min(self._config.period, 0.1))

    def _sample(self) -> _Sample:
        tags = self._console.read_array()
        return _Sample(tags[self._clock].sum() + self._offset, tags[self._cells])

    def play(self, scenario: Scenario, watchers: Sequence[Watcher]) -> tuple[Outcome, Timing]:
        config, controller, period = self._config, self._controller, self._config.period
        events, tallies = (
            controller.timeline(scenario),
            new_tallies(config, scenario, [*config.loops]),
        )
        lost, latest = self._console.read()[None, "LOST_TIME"], 0.0
        self._before = self._latest = self._sample()
        self._view, self._looked = controller.view(), -math.inf
        first = controller.next_scan()
        first += period * math.ceil(max(time.monotonic() + 0.02 - first, 0) / period + LEAD)
        self._station.sleep_until(first - LEAD * period)
        for scan in range(scans_in(scenario, period)):
            moment, due = first + scan * period, events.get(scan, ())
            if due or not scan:
                self._announce(due, is_first=not scan)
                latest = max(latest, time.monotonic() - moment)
                self._station.sleep_until(moment)
                self._write({key: value for event in due for key, value in _at_the_scan(event)})
            piece = self._follow(moment)[None]
            add_trace(tallies, piece, scan)
            for watcher in watchers:
                watcher(scan, piece)
        lost = self._console.read()[None, "LOST_TIME"] - lost
        if self._proxy:
            self._proxy.restore()
        outcome = judge(config, scenario, tallies, self._view.in_auto)
        return outcome, {"latest_event_ms": latest * 1e3, "rig_lost_ms": lost * 1e3}

    def _announce(self, events: Sequence[Event], *, is_first: bool) -> None:
        """To the rig first, since it is read ahead of the scan."""
        changes = (_before_the_scan(self._config, event) for event in events)
        go: dict[Key, float] = {(None, "PAUSED"): False} if is_first else {}
        self._write(go | {key: value for each in changes for key, value in each})
        if is_first:
            self._controller.release()
        self._controller.act(events)
        for event in events:
            if self._proxy and event.link:
                (self._proxy.hold if event.link == "lost" else self._proxy.restore)()

    def _write(self, changes: dict[Key, float]) -> None:
        if changes:
            self._console.write(changes)

    def _follow(self, moment: float) -> Array:
        """The traced values of the scan at this moment. After a delay here, one look fills in for
        all the scans that have passed."""
        self._look(moment)
        (then, before), (now, row) = self._before, self._latest
        row, share = row.copy(), np.clip((now - moment) / max(now - then, 1e-9), 0, 1)
        row[:, 1] += share * (before[:, 1] - row[:, 1])
        if self._look(moment + (1 - LEAD) * self._config.period):
            self._view = self._controller.view()
            self._pass_on_setpoints(self._view)
        row[:, 0] = np.where(np.isnan(self._view.sp), row[:, 0], self._view.sp)
        row[:, 2] = np.where(self._has_no_tag, self._view.out, self._latest.values[:, 2])
        return row

    def _look(self, moment: float) -> bool:
        if self._looked >= moment:
            return False
        self._station.sleep_until(moment)
        self._before, self._latest = self._latest, self._sample()
        self._looked = time.monotonic()
        return True

    def _pass_on_setpoints(self, view: View) -> None:
        for name, known in self._followed.items():
            sp = self._followed[name] = view.sp[[*self._config.loops].index(name)]
            if sp != known and not math.isnan(sp):
                self._write({(name, "SETPOINT"): sp})


def _root(config: Config, name: str) -> str:
    return _root(config, taker) if (taker := config.feeds(name)) else name


def _setpoints_that_disturb(config: Config) -> Iterator[str]:
    """Those that drive a simulated disturbance, and that the rig does not have in a tag."""
    for name, loop in config.loops.items():
        source = config.reference(loop.feedforward.signal, name) if loop.feedforward else None
        if source and source.value == "sp" and not config.loops[source.name].setpoint.tag:
            yield source.name


def _before_the_scan(config: Config, event: Event) -> Iterator[tuple[Key, float]]:
    if event.value is not None:
        yield (event.loop, "TRUE_PV"), event.value
    if event.pv:
        yield (event.loop, "SENSOR"), SENSOR_FAULTS.index(event.pv)
    if event.loop and event.setpoint is not None and config.loops[event.loop].setpoint.tag:
        yield (event.loop, "SETPOINT"), event.setpoint


def _at_the_scan(event: Event) -> Iterator[tuple[Key, float]]:
    if event.load is not None:
        yield (event.loop, "LOAD"), event.load
    if event.request is not None:
        yield (event.loop, "REQUEST"), event.request
