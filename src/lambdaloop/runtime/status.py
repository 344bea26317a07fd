"""A frame of outputs, in words."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from lambdaloop.kernel.codes import Mode, Quality, Reason, Shed
from lambdaloop.kernel.image import RESTRAINED, STATE_FIELDS
from lambdaloop.kernel.tiles import LANES

_REASONS = {
    Reason.NONE: "",
    Reason.STARTING: "starting from the output's present value",
    Reason.READS_LOST: "reads are lost: no fresh data from the server",
    Reason.WRITE_REFUSED: "writes are lost: the server refuses them or does not answer",
    Reason.WATCHING: "watching for another gateway before writing",
    Reason.OTHER_GATEWAY: "another gateway is writing to this loop, so this one stays out",
    Reason.DCS_SILENT: "DCS_BEAT stands still: the DCS's controller is not running",
    Reason.WRITES_LOST: "writes are lost: BEAT_ECHO stands still",
    Reason.NOT_GRANTED: "the DCS has control",
    Reason.NOT_HEARD: "the loop that takes its output is not listening",
    Reason.INNER_HELD: "its inner loop is held",
    Reason.SAFE_VALUE: "at its safe value",
    Reason.STOPPED: "stopped",
    Reason.BAD_HANDSHAKE: "a tag of the handshake has no good value",
}
_FAULTS = {Quality.WRONG_TYPE: "has the wrong type"}
_NO_READBACK = "the output's tag has no good value to start from"
_ROUTINE = (Reason.NONE, Reason.STARTING, Reason.WATCHING, Reason.NOT_GRANTED, Reason.NOT_HEARD)
_SHED = {
    Shed.OPERATOR: "the operator took it back",
    Shed.BEAT_LOST: "beat lost",
    Shed.NOT_READY: "not ready",
    Shed.BAD_VALUE: "bad value",
    Shed.OTHER_GATEWAY: "other gateway",
    Shed.INTERLOCK: "interlock",
    Shed.NOT_GRANTED_IN_TIME: "not granted in time",
}
_LIMITED = {0: "", 1: "high", -1: "low", RESTRAINED: "downstream"}


class State(NamedTuple):
    """All of a loop that changes in steps."""

    mode: Mode
    reason: Reason
    quality: Quality
    sp_quality: Quality
    shed_reason: int
    manual: bool
    """What the operator chose. It applies whenever the loop has control."""
    remote: bool
    """The setpoint comes from a tag, an outer loop or a ratio."""

    @classmethod
    def unpack(cls, code: float) -> "State":
        digit = {field: int(code) >> 4 * i & 15 for i, field in enumerate(STATE_FIELDS)}
        return cls(
            Mode(digit["mode"]),
            Reason(digit["reason"]),
            Quality(digit["quality"]),
            Quality(digit["sp_quality"]),
            digit["shed_reason"],
            bool(digit["manual"]),
            bool(digit["remote"]),
        )

    @property
    def selected(self) -> str:
        """The mode that the operator chose."""
        return "manual" if self.manual else "cascade" if self.remote else "auto"

    @property
    def in_control(self) -> bool:
        """Its output is in use, though it may be held."""
        return self.reason == Reason.NONE or Reason.BAD_PV <= self.reason <= Reason.SAFE_VALUE

    @property
    def shed(self) -> str:
        """Why the DCS last took the loop back."""
        unknown = f"reason {self.shed_reason}" if self.shed_reason else ""
        return _SHED.get(self.shed_reason, unknown)  # type: ignore[call-overload, no-any-return]

    @property
    def why(self) -> str:
        """Empty while all is well."""
        if self.reason == Reason.STOPPED:
            return _REASONS[self.reason]
        if self._waiting and self.quality == Quality.STALE:
            return "waiting for the server"
        parts = [_NO_READBACK if self._waiting else _REASONS.get(self.reason, "")]
        if self.shed and Reason.WATCHING <= self.reason <= Reason.NOT_GRANTED:
            parts.append(f"shed: {self.shed}")
        for what, quality in (("measurement", self.quality), ("setpoint", self.sp_quality)):
            if quality != Quality.GOOD and self.reason != Reason.READS_LOST:
                parts.append(f"the {what} {_FAULTS.get(quality, f'is {word(quality)}')}")
        return "; ".join(filter(None, parts))

    @property
    def troubled(self) -> bool:
        """Something is wrong, as opposed to being someone's choice or a step of the start."""
        was_shed = self.shed_reason > Shed.OPERATOR and self.reason == Reason.NOT_GRANTED
        faulty = self.quality or self.sp_quality or was_shed or self._waiting
        return self.reason != Reason.STOPPED and bool(faulty or self.reason not in _ROUTINE)

    @property
    def _waiting(self) -> bool:
        return self.reason == Reason.STARTING and self.mode == Mode.HOLD

    def __str__(self) -> str:
        return f"{word(self.mode)} ({self.why})" if self.why else word(self.mode)


class LoopStatus(NamedTuple):
    """A number that is not known yet is NaN."""

    state: State
    sp: float
    pv: float
    """The last good one."""
    out: float
    target: float
    """Where a ramping setpoint is going."""
    readback: float
    """What the plant has."""
    limited: str
    """`high`, `low`, `downstream` (by the DCS, an inner loop or an override), or empty."""

    @classmethod
    def of(cls, frame: NDArray[Any], lane: int) -> "LoopStatus":
        tile, j = frame[lane // LANES], lane % LANES
        sp, pv, out, target, readback = (float(tile[field][j]) for field in cls._fields[1:-1])
        limited = _LIMITED[int(tile["limited"][j])]
        return cls(State.unpack(tile["state"][j]), sp, pv, out, target, readback, limited)

    @classmethod
    def of_codes(cls, state: float, limited: float) -> "LoopStatus":
        """With no numbers."""
        nan = math.nan
        return cls(State.unpack(state), nan, nan, nan, nan, nan, _LIMITED[int(limited)])

    @property
    def remark(self) -> str:
        return self.state.why or (self.limited and f"limited: {self.limited}")

    def as_json(self) -> dict[str, Any]:
        state = self.state
        return {
            "mode": word(state.mode),
            "sp": self.sp,
            "pv": self.pv,
            "out": self.out,
            "applied": self.readback,
            "limited": self.limited or None,
            "quality": word(state.quality),
            "reason": state.why or None,
        }


def timing_line(summary: dict[str, Any]) -> str:
    late = summary["latency_us"]
    return (
        f"{summary['scans']:,} scans, {summary['overruns']:,} missed. Wake-up lateness: "
        f"median {late['p50']:g} µs, p99 {late['p99']:g} µs, most {late['max']:g} µs."
    )


def word(code: Mode | Quality) -> str:
    return code.name.lower().replace("_", " ")
