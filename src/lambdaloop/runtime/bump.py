"""A step test: wait for a steady measurement, step the output each way, and put it back."""

import logging
import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.alone import alone
from lambdaloop.errors import InputError, number
from lambdaloop.identify.record import Record
from lambdaloop.kernel import rings
from lambdaloop.kernel.codes import Mode
from lambdaloop.kernel.image import INPUT, OUTPUT
from lambdaloop.kernel.rings import STAMP, read_counter, set_counter
from lambdaloop.runtime.recording.recorder import tape_slots
from lambdaloop.runtime.running import Runtime
from lambdaloop.runtime.settling import Watch
from lambdaloop.runtime.status import LoopStatus, word
from lambdaloop.tuning.shapes import total_time

log = logging.getLogger(__name__)

STEADY_SCANS, STEADY_SLACK, COARSEST = 60, 0.005, 0.01
"""The last two are shares of the band."""
ROOM = 2 / 3
"""A step ends when the measurement has gone this far towards the band's edge, as a level will."""
RETURN_WAIT = 60.0
"""Seconds for which a lost link may keep the output from being put back."""
_ANSWERS = 3
"""The first may be to an earlier write, and a DCS echoes a beat one write late."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    step: float
    band: tuple[float, float]
    hold: float | None = None
    wait: float | None = None

    def __post_init__(self) -> None:
        if number("--step", self.step) == 0:
            raise InputError("--step is 0. Give how far to move the output, in its own units.")
        if number("--band", self.band[0]) >= number("--band", self.band[1]):
            raise InputError("--band takes the lowest measurement, and then the highest.")


class Sample(NamedTuple):
    scan: int
    time: float
    pv: float
    """As it was read, with no filter."""
    status: LoopStatus
    answer: float
    """Changes whenever the plant has taken a write."""
    shed: bool

    @classmethod
    def of(cls, scan: int, time: float, inputs: NDArray[Any], outputs: NDArray[Any]) -> "Sample":
        """From the frames of a run with one loop, which has the first lane."""
        pv, echo, granted = (inputs[field][0, 0] for field in ("pv", "beat_echo", "granted"))
        answer = np.maximum(inputs["written"], 0).sum() if math.isnan(echo) else echo
        return cls(
            scan, time, float(pv), LoopStatus.of(outputs, 0), float(answer), bool(granted == 0)
        )

    @property
    def in_control(self) -> bool:
        return self.status.state.mode == Mode.MANUAL


class _Stop(Exception):
    """The test ends early, for this reason."""


Script = Generator[None, Sample, None]
"""Each `yield` gives the next scan."""


class Bump:
    """Show it each scan until it is `over`. It moves the output by calling `move`."""

    def __init__(self, config: Config, name: str, plan: Plan, *, simulate: bool) -> None:
        self.name, self.plan, period = name, plan, config.period
        loop = config.loops.get(name)
        ramp = abs(plan.step) / (loop.out.rate or math.inf) if loop else 0.0
        self._return_wait = max(RETURN_WAIT, 10 * period) + ramp
        # A bad measurement must not make the DCS take the loop before the output is back.
        self.config = alone(config, name, simulate=simulate, bad_after=2 * self._return_wait)
        assert loop
        self._limits = low, high = config.out_limits(name)
        if abs(plan.step) > high - low:
            raise InputError(f"--step is larger than the output's limits of {low:g} to {high:g}.")
        known = total_time(loop.model.model) if loop.model else 0.0
        self._steady_scans = max(STEADY_SCANS, round(known / period))
        self._wait = plan.wait or max(1800.0, 1000 * period, 10 * known)
        if self._wait <= self._steady_scans * period:
            least = self._steady_scans * period
            raise InputError(
                f"--wait must be above the {least:g} s that show a steady measurement."
            )
        self._near = min(0.005 * (high - low), abs(plan.step) / 4)
        self._width = plan.band[1] - plan.band[0]

        self.move: Callable[[float, str], int]
        """Takes an output and a line for the log. Gives a scan by which it is in effect."""
        self._moved_by = 0
        self.over = False
        self.problem = ""
        """Why the test ended early."""
        self.start = math.nan
        """The output before the first step. NaN if there was none."""
        self.not_back = ""
        """Why the output is not known to be at `start` again."""
        self._rows: list[tuple[float, float, float]] = []
        self._interrupted = False
        self._script = self._whole()
        next(self._script)

    def see(self, sample: Sample) -> None:
        self._now, status = sample, sample.status
        if self._rows and status.limited == "downstream":  # it tells of the last scan's output
            self._rows[-1] = self._rows[-1][0], status.readback, self._rows[-1][2]
        if self._rows or sample.in_control:
            pv = math.nan if status.state.quality else sample.pv
            self._rows.append((sample.time, status.out, pv))
        try:
            self._script.send(sample)
        except StopIteration:
            self.over = True

    def interrupt(self) -> None:
        self._interrupted = True
        if math.isnan(self.start):
            self.problem, self.over = "it was interrupted", True

    def record(self) -> Record | None:
        """None if the output was never moved."""
        if math.isnan(self.start):
            return None
        time, out, pv = np.transpose(self._rows)
        names = {"out_name": f"{self.name}.out", "pv_name": f"{self.name}.pv"}
        return Record(time - time[0], out, pv, **names)  # type: ignore[arg-type]

    def _whole(self) -> Script:
        try:
            yield from self._take_control()
            yield from self._test()
        except _Stop as stop:
            self.problem = str(stop)
        if not math.isnan(self.start):
            yield from self._put_back()

    def _take_control(self) -> Script:
        sample = yield
        deadline = sample.time + self._wait
        if self.config.loops[self.name].dcs_handshake and not sample.in_control:
            log.info("%s: waiting for the DCS's operator to lend the loop.", self.name)
        while not sample.in_control or sample.status.state.quality:
            if sample.time > deadline:
                raise _Stop(f"after {self._wait:g} s the loop was still in {sample.status.state}")
            sample = yield

    def _test(self) -> Script:
        log.info("%s: waiting for a steady measurement.", self.name)
        watch, scans, deadline = Watch(), self._steady_scans, self._now.time + self._wait
        while len(watch) % (scans // 12) or not watch.is_steady(scans, STEADY_SLACK * self._width):
            watch.add(self._checked((yield)))
            if self._now.time > deadline:
                raise _Stop(f"the measurement was not steady in {self._wait:g} s. See --wait")
        del self._rows[:-scans]
        self._rest, self._noise = watch.means(scans, 1)[0], watch.noise(scans)

        start, step, (low, high) = self._now.status.out, self.plan.step, self._limits
        levels = [out for out in (start + step, start - step) if low <= out <= high]
        if not (levels and low <= start <= high):
            raise _Stop(
                f"the output is {start:g}, so a step of {abs(step):g} does not fit its limits of "
                f"{low:g} to {high:g}"
            )
        if len(levels) == 1:
            log.warning("%s: the output's limits leave room for a step one way only.", self.name)
        self.start, self._level, self._settling = start, self._rest, math.inf
        for out in levels:
            began, origin = self._now.time, self._level
            yield from self._step(out)
            yield from self._step(
                start, (self._now.time - began) * 2 / 3, abs(self._level - origin)
            )

    def _step(self, out: float, at_least: float = 0.0, scale: float = 0.0) -> Script:
        """Until the measurement settles, or for as long as it took to settle before.

        A level does not answer a step back, which is judged on the `scale` of the step before.
        """
        self._moved_by = self.move(out, f"{self.name}: output to {out:g}.")
        watch, began, origin = Watch(), self._now.time, self._level
        ways = [edge - self._rest for edge in self.plan.band]
        while True:
            watch.add(self._checked((yield)))
            held, self._level = self._now.time - began, watch.means(min(len(watch), 4), 1)[0]
            if self.plan.hold:
                if held >= self.plan.hold:
                    return
                continue
            response = watch.response(origin, self._noise, COARSEST * self._width)
            if held >= at_least and watch.has_settled(max(response, scale), self._noise):
                self._settling = min(self._settling, held)
                return
            nears_edge = any(
                (self._level - self._rest) / way > max(ROOM, (origin - self._rest) / way + 0.1)
                for way in ways
                if way
            )
            if held >= self._settling:
                return
            if nears_edge and out != self.start:
                log.info("%s: the measurement nears the edge of the band.", self.name)
                return
            if held >= self._wait:
                if not response and out != self.start:
                    raise _Stop(
                        f"the measurement did not answer in {held:.4g} s. Try a larger step"
                    )
                return

    def _checked(self, sample: Sample) -> float:
        state, (low, high) = sample.status.state, self.plan.band
        if self._interrupted:
            raise _Stop("it was interrupted")
        if not sample.in_control:
            raise _Stop(state.why or f"the loop went to {word(state.mode)}")
        if state.quality:
            raise _Stop(f"the measurement is {word(state.quality)}")
        if not low <= sample.pv <= high:
            raise _Stop(
                f"the measurement is {sample.pv:g}, outside the band of {low:g} to {high:g}"
            )
        return sample.pv

    def _put_back(self) -> Script:
        """Until the plant has answered writes of the old output, and shows it."""
        sample, answers, asked = self._now, 0, not self.problem
        deadline = sample.time + self._return_wait
        while answers < _ANSWERS or not abs(sample.status.readback - self.start) <= self._near:
            if sample.shed and abs(sample.status.readback - self.start) <= self._near:
                return
            if sample.shed or sample.time > deadline:
                why = sample.status.state.why or "the plant does not follow"
                has = sample.status.readback
                self.not_back = (
                    f"{why}. It was last {sample.status.out if math.isnan(has) else has:g}"
                )
                return
            # A loop forgets its manual output while it is not in control.
            if sample.in_control and not asked:
                self._moved_by = self.move(
                    self.start, f"{self.name}: output back to {self.start:g}."
                )
            asked, last = sample.in_control, sample
            sample = yield
            is_out = sample.in_control and sample.status.out == self.start
            is_out &= sample.scan >= self._moved_by  # scans are seen late
            answers = answers + (sample.answer != last.answer) if is_out else 0


def runtime_for(bump: Bump, *, simulate: bool) -> Runtime:
    config = bump.config  # it has no controller to vet
    runtime = Runtime(
        config, write=not simulate, simulate=simulate, tape_slots=tape_slots(config), vet=False
    )

    def move(out: float, text: str) -> int:
        runtime.operate(bump.name, text, out=out)
        return int(runtime.engine.timing["scans"]) + 1  # one may be under way

    bump.move = move
    return runtime


def conduct(bump: Bump, runtime: Runtime, interrupted: Callable[[], bool]) -> None:
    """From the start to the stop. Whatever goes wrong, the loop is handed back."""
    try:
        runtime.start(cancelled=interrupted)
        while not bump.over and runtime.engine.running:
            if interrupted():
                bump.interrupt()
            for sample in _samples(runtime):
                if not bump.over:
                    bump.see(sample)
            runtime.poll()
            time.sleep(min(runtime.engine.period / 2, 0.02))
    finally:
        runtime.stop()


def _samples(runtime: Runtime) -> Iterator[Sample]:
    """From the tape, so that no scan goes unseen."""
    engine = runtime.engine
    counters, tape = engine.rings.counters, engine.rings.tape
    for i in range(counters[rings.TAPE_READ], read_counter(counters, rings.TAPED)):
        ends = np.cumsum([STAMP.itemsize, len(engine.scan.loops) * INPUT.itemsize])
        stamp, inputs, outputs = np.split(tape[i % len(tape)], ends)
        scan, time = stamp.view(STAMP)[["scan", "time"]][0].tolist()
        # Simulated plants stand still for a late scan.
        time = scan * engine.period if runtime.simulate else time
        yield Sample.of(scan, time, inputs.view(INPUT), outputs.view(OUTPUT))
        set_counter(counters, rings.TAPE_READ, i + 1)
