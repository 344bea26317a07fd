"""What every fault is made with: a gateway behind a proxy, an operator, and an eye on the tags."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from typing import Any, NamedTuple

from lambdaloop.config import Config
from lambdaloop.config.tuned import running_pid
from lambdaloop.kernel.codes import LARGEST, Mode, Op, Reason, Shed
from lambdaloop.links.layout import Layout
from lambdaloop.pid import PID
from lambdaloop.rig.console import Console, Key, Unreachable
from lambdaloop.runtime.commands import Command
from lambdaloop.runtime.status import State
from lambdaloop.verify.groups import groups
from lambdaloop.verify.hil.gateway import Gateway
from lambdaloop.verify.hil.station import Station

STEP = 0.01
"""The share of the span that counts as a step. A DCS may grant at half of it."""
NUDGE = 0.03
"""The share of the span by which the faults move the target, and that a missed seed would jump."""
FOR_A_PERSON = 300.0
"""Seconds in which to carry out an instruction."""

_BEFORE_THE_FIRST_SCAN = State.unpack(0)._replace(mode=Mode.HOLD, reason=Reason.STARTING)


class Unmet(Exception):
    """What should have happened, and did not."""


class Inapplicable(Exception):
    """Why a fault cannot be made here."""


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise Unmet(otherwise)


class Sample(NamedTuple):
    """The tags, as they were at some time between `early` and `late`."""

    early: float
    late: float
    tags: dict[Key, float]


class Trial:
    """`trial["READY"]` is a tag of the loop under test, at the last look.

    Times are the rig's own where there is one. Each check allows for looks that come late, so
    a slow machine makes none of them fail.
    """

    def __init__(
        self,
        station: Station,
        name: str,
        gateway: Gateway,
        around: ExitStack,
        instruct: Callable[[str], None] | None,
    ) -> None:
        config, loop = station.config, station.config.loops[name]
        assert loop.dcs_handshake
        self.station, self.name, self.loop, self.gateway = station, name, loop, gateway
        self.target, self.timeout = (
            loop.dcs_handshake.target,
            loop.dcs_handshake.time_out(config.period),
        )
        self.scan = max(config.period_of(name), 0 if station.is_a_rig else self.timeout / 5)
        """Of the slower side, at most."""
        self.bad_after = loop.pv.lasting_after(config.period)
        self.span = loop.out.range[1] - loop.out.range[0]
        self.others = _bystanders(config, name) if station.is_a_rig else []
        self.pid = None if loop.imc or loop.schedule else running_pid(config, name)
        watched = {None, name, *self.others}
        self.console = around.enter_context(
            Console(config, rig=station.is_a_rig, reading=lambda key: key[0] in watched)
        )
        self.samples = [self._read()]
        self.proxy = around.enter_context(station.proxy())
        self._around, self._instruct, self._lane = around, instruct, Layout(config).lane(name)
        self._spare: Gateway | None = None
        self._home, self._is_running, self._is_up_to_a_person = self["PV"], False, False
        self.stalled = False
        self._missed = 0

    def __getitem__(self, what: str) -> float:
        return self.samples[-1].tags[self.name, what]

    def history(self, what: str, since: int = 0) -> list[float]:
        return [sample.tags[self.name, what] for sample in self.samples[since:]]

    @property
    def now(self) -> int:
        """The number of the last look."""
        return len(self.samples) - 1

    def _read(self) -> Sample:
        early, tags = time.monotonic(), self.console.read()
        if self.station.is_a_rig:
            return Sample(tags[None, "TIME"], tags[None, "TIME"], tags)
        return Sample(early, time.monotonic(), tags)

    def look(self) -> bool:
        began, pause = time.monotonic(), min(self.station.config.period / 2, 0.1)
        self.station.sleep_until(began + pause)
        try:
            self.samples.append(self._read())
        except Unreachable:
            return False
        self.stalled |= time.monotonic() - began - pause > self.timeout / 4
        return True

    def until(self, holds: Callable[[], object], otherwise: str, extra: float = 0.0) -> None:
        """The patience only ends a wait that has failed."""
        extra += FOR_A_PERSON * self._is_up_to_a_person
        deadline, self._is_up_to_a_person = time.monotonic() + 15 + 4 * self.timeout + extra, False
        while not (self.look() and holds()):
            expect(time.monotonic() < deadline, otherwise)

    def watch(self, seconds: float) -> None:
        end = self.samples[-1].late + seconds
        self.until(lambda: self.samples[-1].early >= end, "the server stopped answering", seconds)

    # The gateway

    def view(self) -> dict[str, Any]:
        view: dict[str, Any] = self.gateway.ask("view")
        return view

    def state(self, gateway: Gateway | None = None, name: str | None = None) -> State:
        loops = (gateway or self.gateway).ask("view")["loops"]
        place = [*self.station.config.loops].index(name or self.name)
        return State.unpack(loops[2][place]) if loops else _BEFORE_THE_FIRST_SCAN

    def start(self, gateway: Gateway | None = None) -> None:
        self.station.connect(gateway or self.gateway, self.proxy, at_rest=False)
        self._is_running |= gateway is None

    def stop(self) -> None:
        self._is_running = False
        self.gateway.ask("stop")

    def spare(self) -> Gateway:
        """Another gateway's process, with no runtime in it yet."""
        if not self._spare:
            self._spare = Gateway(self.station.config, self.station.cancelled)
            self._around.enter_context(self._spare)
        return self._spare

    def kill(self) -> None:
        self.gateway.kill()
        self.gateway, self._spare, self._is_running = self.spare(), None, False

    def aim(self, sp: float) -> None:
        low, high = self.loop.sp_limits
        setpoint = Command(Op.SETPOINT, self._lane, value=min(max(sp, low), high))
        self.gateway.post([Command(Op.AUTO, self._lane), setpoint])

    @property
    def nudge(self) -> float:
        """The error that moves the target by NUDGE at once, unless that is a large one."""
        pid, (low, high) = self.pid or PID(1.0), self.loop.pv.range
        gain = abs(pid.kp) + 6 * abs(pid.ki) * self.scan if self.pid else math.inf
        return min(NUDGE * self.span / gain or 0.01 * (high - low), 0.05 * (high - low))

    @property
    def roomy_side(self) -> int:
        """1 if the target is further from its high limit than from its low one, else −1."""
        return 1 if self["APPLIED"] <= sum(self.station.config.out_limits(self.name)) / 2 else -1

    # The operator

    def do(self, instruction: str, **tags: float) -> None:
        """A person is told to do it, if it is for a person. On a rig, these tags do it."""
        if not self._instruct:
            self.console.write({self._key(what): value for what, value in tags.items()})
        elif instruction:
            self._instruct(f"{self.name}: {instruction}")
            self._is_up_to_a_person = True

    def _key(self, what: str) -> Key:
        return (None, what) if (None, what) in self.samples[-1].tags else (self.name, what)

    @contextmanager
    def doing(self, instruction: str, undoing: str, **tags: float) -> Iterator[None]:
        before = {what: self.samples[-1].tags.get(self._key(what), 0.0) for what in tags}
        for what in filter(lambda what: math.isnan(before[what]), tags):
            before[what] = math.copysign(LARGEST, -1 if what.endswith("LOW") else 1)  # no limit
        self.do(instruction, **tags)
        try:
            yield
        finally:
            self.do(undoing, **before)

    def request(self) -> None:
        self.do("request the gateway.", REQUEST=True)

    def take_back(self) -> None:
        if self["REQUEST"]:
            self.do("take the loop back from the gateway.", REQUEST=False)
            self.until(lambda: not self["GRANTED"], "the operator could not take the loop back")

    # What the faults share

    def begin(self) -> None:
        """Forget the last fault."""
        with suppress(Unreachable):
            self.samples = [self._read()]
        self.samples, self.stalled = self.samples[-1:], False
        self._missed = self.view()["overruns"] if self._is_running else 0

    def has_stalled(self) -> bool:
        """Since `begin`, one of the three processes was held up for a good part of the time-out."""
        first, last = (s.tags.get((None, "LOST_TIME")) for s in (self.samples[0], self.samples[-1]))
        missed = self.view()["overruns"] - self._missed if self._is_running else 0
        return (
            self.stalled or first != last or missed * self.station.config.period > self.timeout / 4
        )

    def ready(self) -> None:
        if not self._is_running:
            self.start()
        since = self.now

        def is_ready() -> bool:
            # READY alone may be left from a dead gateway, or be another's.
            state = self.state()
            is_ours = state.in_control or state.reason == Reason.NOT_GRANTED
            beats = len(set(self.history("BEAT_ECHO", since))) > 2
            return is_ours and beats and bool(self["READY"])

        try:
            self.until(is_ready, "")
        except Unmet:
            why = self.view()["detail"] or self.state().why
            raise Unmet(f"the gateway does not become ready: {why}") from None

    def lend(self) -> float:
        """Have the gateway control, with an error to work on. Gives the move at the grant."""
        self.ready()
        self._others_are_lent()
        if self["GRANTED"] and self.state().in_control:
            moved = 0.0
        else:
            sp = self["PV"] + math.copysign(self.nudge, self._home - self["PV"])
            self.aim(sp)
            self.watch(2 * self.scan)
            self.request()
            moved = self.granted()
        self.until(self._others_are_lent, "another loop's request was not granted")
        return moved

    def _others_are_lent(self) -> bool:
        """Asks for them again as needed, since each comes back from an outage in its own time."""
        tags = self.samples[-1].tags
        if idle := [name for name in self.others if not tags[name, "REQUEST"]]:
            self.console.write({(name, "REQUEST"): True for name in idle})
        return all(tags[n, "GRANTED"] and self.state(name=n).in_control for n in self.others)

    def granted(self) -> float:
        since = self.now
        self.until(lambda: self["GRANTED"], "a request was not granted")
        moved = self.no_step(since + self.history("GRANTED", since).index(1), "grant")
        self.until(lambda: self.state().in_control, "the gateway did not take the loop")
        return moved

    def shed(self, *reasons: Shed, after: str = "EDGE_BEAT", within: float | None = None) -> str:
        """The DCS takes the loop back with no step, in time from the last change of a tag."""
        limit, held = self.timeout + self.scan if within is None else within, 0.0

        def is_shed() -> bool:
            nonlocal held
            if self["GRANTED"]:
                held = self.samples[-1].early - self.samples[self.last_change(after)].late
                expect(held <= limit, f"still granted {held:.2f} s after {after} last changed")
            return not self["GRANTED"]

        self.until(is_shed, "the DCS did not shed")
        moved = self.no_step(self.last_change("GRANTED"), "shed")
        self.cleared(*reasons)
        return f"shed after {held:.2f} s, reason {self['SHED_REASON']:g}, {self.words(moved)}"

    def cleared(self, *reasons: Shed) -> None:
        wanted = " or ".join(str(int(reason)) for reason in reasons)
        expect(
            self["SHED_REASON"] in reasons, f"SHED_REASON is {self['SHED_REASON']:g}, not {wanted}"
        )
        expect(not self["REQUEST"], "the DCS did not clear REQUEST")

    def last_change(self, what: str) -> int:
        values = self.history(what)
        return next((i for i in range(self.now, 0, -1) if values[i] != values[i - 1]), 0)

    def no_step(self, look: int, transfer: str) -> float:
        self.watch(10 * self.scan)
        times = [(sample.early, sample.late) for sample in self.samples]
        moved, usual = moves_around(times, self.history("APPLIED"), look, self.scan)
        is_smooth = moved <= STEP * self.span + 2 * usual
        expect(is_smooth, f"the target stepped by {moved / self.span:.1%} at the {transfer}")
        return moved

    def words(self, moved: float) -> str:
        return f"moved {moved / self.span:.2%}"

    def tracks(self) -> None:
        """VALUE is where APPLIED has lately been."""

        def is_tracking() -> bool:
            since = self.samples[-1].late - 3 * self.scan
            lately = [s.tags[self.name, "APPLIED"] for s in self.samples if s.late >= since]
            off = max(min(lately) - self["VALUE"], self["VALUE"] - max(lately))
            return off <= STEP / 2 * self.span

        self.until(is_tracking, "VALUE does not follow APPLIED")

    def stays_with_the_dcs(self) -> None:
        """Also once the gateway is back."""
        since = self.now
        self.ready()
        self.tracks()
        self.watch(5 * self.scan)
        expect(not any(self.history("GRANTED", since)), "the loop returned with no request")

    def undisturbed(self, since: int, *names: str) -> None:
        def beats(name: str) -> bool:
            kept = all(sample.tags[name, "GRANTED"] for sample in self.samples[since:])
            expect(kept, f"{name} was shed")
            return self.samples[-1].tags[name, "BEAT_ECHO"] != first[name, "BEAT_ECHO"]

        first = self.samples[-1].tags
        self.until(lambda: all(map(beats, names)), "a beat has stopped")


def moves_around(
    times: list[tuple[float, float]], values: list[float], look: int, scan: float
) -> tuple[float, float]:
    """The largest move in one scan at a transfer, first seen at `look`, and the largest near it.

    Noise and a controller at work move the target at both. A step stands out from the second.
    """
    at, near, seen = [0.0], [0.0], times[look][1]
    for i, (old, new) in enumerate(pairwise(values), 1):
        move = abs(new - old) / max(1.0, (times[i][1] - times[i - 1][0]) / scan)
        if i >= look and times[i - 1][0] < seen + 4 * scan:
            at.append(move if math.isfinite(move) else math.inf)
        elif abs(times[i][1] - seen) <= 10 * scan and math.isfinite(move):
            near.append(move)
    return max(at), max(near)


def _bystanders(config: Config, name: str) -> list[str]:
    """A few loops that a fault of this one must leave alone."""
    own = next(group for group in groups(config) if name in group)
    return [n for n, loop in config.loops.items() if loop.dcs_handshake and n not in own][:3]
