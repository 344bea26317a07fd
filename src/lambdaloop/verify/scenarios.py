"""A file's scenarios, or else the ones that every loop should pass."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from lambdaloop.config import Config, needs
from lambdaloop.config.root import Reference
from lambdaloop.config.scenario import Event, Scenario
from lambdaloop.config.tuned import imc_design, running_pid
from lambdaloop.errors import InputError
from lambdaloop.links.simulated import as_measured, start_of
from lambdaloop.tuning.shapes import total_time
from lambdaloop.verify.groups import groups

STEP = 0.05
"""Of the span, unless the loop has too little room for it."""
_TIMES_TO_REST = 8
_LONGEST_REST = 10_000_000  # scans
MAX_SCANS = 10**10


def scenarios_of(config: Config) -> dict[str, Scenario]:
    """Refuses a file that cannot be simulated."""
    config.refuse(list(needs.controllers(config)) or needs.simulation(config))
    config.refuse(
        (("scenarios", title, "duration"), f"is beyond the limit of {MAX_SCANS:,} periods.")
        for title, scenario in config.scenarios.items()
        if scenario.duration > MAX_SCANS * config.period
    )
    return config.scenarios or _defaults(config)


class _Room(NamedTuple):
    """How far a loop can move from rest, to the side on which it can go furthest."""

    pv: float
    to_sp_limit: float
    behind: float
    """To the other end of the measurement's range."""
    to_out_limit: float
    gain: float
    """Measurement units per output unit. For an integrator, over the time that it takes to act."""
    integrator: bool
    step: float
    load: float


_Plan = list[tuple[float, dict[str, float]]]
"""Events, each at a multiple of the time that the loop takes to come to rest."""


def _setpoint_step(room: _Room) -> _Plan:
    return [(0, {"setpoint": room.pv + room.step})]


def _load_step(room: _Room) -> _Plan:
    return [(0, {"load": room.load})]


def _saturation(room: _Room) -> _Plan:
    """Ask for more than the output can give, and then go back."""
    reach = math.inf if room.integrator else abs(room.gain * room.to_out_limit)
    step = math.copysign(min(1.2 * reach, 0.8 * abs(room.to_sp_limit)), room.to_sp_limit)
    plan: _Plan = [(0, {"setpoint": room.pv + step})]
    # Where the setpoint's range ends before the output's does, a load uses up the rest.
    load = step / room.gain - 1.1 * room.to_out_limit
    if abs(step) < reach < math.inf and abs(room.gain * load) < abs(step) + room.behind:
        plan.append((0.5, {"load": load}))
    return [*plan, (1, {"setpoint": room.pv})]


_KINDS: dict[str, Callable[[_Room], _Plan]] = {
    "setpoint-step": _setpoint_step,
    "load-step": _load_step,
    "saturation": _saturation,
}


def _defaults(config: Config) -> dict[str, Scenario]:
    """Independent loops share a scenario. Loops that act on one another take turns."""
    events, durations = defaultdict[str, list[Event]](list), defaultdict[str, float](float)
    for names in groups(config):
        rests = {name: _time_to_rest(config, name) for name in names}
        rest = _rounded(min(max(rests.values()), _LONGEST_REST * config.period))
        for turn, name in enumerate(names):
            room = _room(config, name, rests[name] / _TIMES_TO_REST)
            for kind, make in _KINDS.items():
                if name in config.overridden_by and kind != "load-step":
                    continue  # its setpoint is a limit
                title, plan = f"{kind}-{turn + 1}" if turn else kind, make(room)
                events[title] += [_event(0, n, mode="auto") for n in names if _manual(config, n)]
                events[title] += [_event(at * rest, name, **what) for at, what in plan]
                durations[title] = max(durations[title], (plan[-1][0] + 1) * rest)
    return {
        title: Scenario.model_construct(duration=durations[title], events=tuple(events[title]))
        for title in events
    }


def _manual(config: Config, name: str) -> bool:
    return config.loops[name].start_mode == "manual"


def _event(at: float, name: str, **what: Any) -> Event:
    return Event.model_construct(at=at, loop=name, **what)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _room(config: Config, name: str, time: float) -> _Room:
    loop, model = config.loops[name], config.loops[name].plant_model
    assert model
    pv, out = (start_of(config, Reference(name, value)) for value in ("pv", "out"))
    gain = model.gain * time if model.integrator else model.gain
    (sp_low, sp_high), (low, high) = loop.sp_limits, config.out_limits(name)
    pv = min(max(pv, sp_low), sp_high)
    up, down = (high - out, low - out) if gain > 0 else (low - out, high - out)
    sides = [(sp_high - pv, pv - loop.pv.range[0], up), (sp_low - pv, loop.pv.range[1] - pv, down)]
    far = [min(sign * s[0], abs(gain * s[2])) for sign, s in zip((1, -1), sides, strict=True)]
    to_sp_limit, behind, to_out_limit = sides[far[1] > far[0] * (1 + 1e-9)]
    span = loop.pv.range[1] - loop.pv.range[0]
    step = _rounded(math.copysign(min(STEP * span, max(far) / 2), to_sp_limit))
    # The output must answer it on the side where it has room.
    load = min(STEP * (high - low), abs(to_out_limit) / 2, 2 * STEP * span / abs(gain))
    load = -_rounded(math.copysign(load, to_out_limit))
    return _Room(pv, to_sp_limit, behind, to_out_limit, gain, model.integrator, step, load)


def _time_to_rest(config: Config, name: str) -> float:
    loop, model = config.loops[name], config.loops[name].plant_model
    assert model
    own = total_time(as_measured(loop, model, loop.plant.latency))
    own += loop.pv.filter + config.period_of(name)
    try:
        closed = _closed_loop_time(config, name, abs(model.gain), model.integrator)
    except InputError as error:
        config.refuse([(("loops", name), str(error))])
    rest = _TIMES_TO_REST * (own + closed)
    (low, high), (least, most) = config.out_limits(name), loop.pv.range
    rest += sum(
        (high - low) / r for r in (loop.out.rate, loop.plant.rate, loop.plant.dcs.rate) if r
    )
    if loop.setpoint.rate:
        rest += (most - least) / loop.setpoint.rate
    if model.integrator:
        rest += 2 * (most - least) / abs(model.gain * (high - low))
    inner = config.inner_of.get(name)
    return rest + (_time_to_rest(config, inner) if inner else 0.0)


def _closed_loop_time(config: Config, name: str, gain: float, integrator: bool) -> float:
    """Of the slowest closed-loop mode, roughly."""
    if config.loops[name].imc:
        return 2 * imc_design(config, name).lam
    pid = running_pid(config, name)
    kp, ki = abs(gain * pid.kp), abs(gain * pid.ki)
    if integrator:
        return max(2 / kp if kp else 0.0, kp / ki if ki else 0.0)
    return (1 + kp) / ki if ki else 0.0
