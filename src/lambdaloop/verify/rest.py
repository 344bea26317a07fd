"""Whether a loop comes to rest. One that does not fails, whatever the scenario expects."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.scenario import Scenario
from lambdaloop.config.tuned import running_pid, stable_on
from lambdaloop.errors import InputError
from lambdaloop.links.simulated import as_measured
from lambdaloop.model import Model
from lambdaloop.tuning.shapes import total_time
from lambdaloop.verify.events import in_order
from lambdaloop.verify.scores import TAIL, Failure, quiet_from

LEFT = 0.1
"""The share of its largest error that a loop may still have, or swing by, at the end."""
FAIR_TIME, FAIR_SHARE = 3, 0.25
"""A loop is asked to be at rest only after this many of its plant's times, and this share of the
scenario, with no event."""
_STILL = 1e-6  # of the largest error


class End(IntEnum):
    AT_REST = 0
    CUT_SHORT = 1
    OFF_SETPOINT = 2
    MOVING = 3
    DIVERGED = 4


def ends(
    config: Config, scenario: Scenario, name: str, tallies: NDArray[np.void], in_auto: Any
) -> NDArray[np.int64]:
    """The End of each of these runs of one loop."""
    loop, model = config.loops[name], _plant(config, name)
    low, high = loop.pv.valid_range
    result = np.zeros(len(tallies), np.int64)
    allowed = np.maximum(LEFT * tallies["peak"], _excused(config, name, model))
    if _must_reach_setpoint(config, scenario, name):
        free = _free(config, name, tallies)
        result[in_auto & free & (tallies["tail_error"] > allowed)] = End.OFF_SETPOINT
    with np.errstate(invalid="ignore"):
        result[in_auto & (tallies["pv_high"] - tallies["pv_low"] > allowed)] = End.MOVING
    quiet = scenario.duration - quiet_from(scenario)
    if quiet < max(FAIR_TIME * total_time(model), FAIR_SHARE * scenario.duration):
        result[result != End.AT_REST] = End.CUT_SHORT
    inside = (tallies["pv_low"] >= low) & (tallies["pv_high"] <= high)
    lost = ~inside & ~_by_hand(config, scenario, name)
    result[lost | ~np.isfinite(tallies["absolute"] + tallies["travel"])] = End.DIVERGED
    return result


def _by_hand(config: Config, scenario: Scenario, name: str) -> np.bool_:
    modes = (
        event.mode for event in reversed(in_order(scenario)) if event.loop == name and event.mode
    )
    return np.bool_(next(modes, config.loops[name].start_mode) == "manual")


def _excused(config: Config, name: str, model: Model) -> float:
    """How far noise and a poor valve keep even a sound loop from rest."""
    loop, plant = config.loops[name], config.loops[name].plant
    play = plant.deadband + (plant.stiction.band if plant.stiction else 0.0)
    own = 6 * plant.noise + 2 * plant.quantisation + 1e-6 * (loop.pv.range[1] - loop.pv.range[0])
    if inner := config.inner_of.get(name):
        play += _excused(config, inner, _plant(config, inner))
    if model.integrator and loop.model and not (loop.imc or loop.schedule):
        # The error that it takes to move the output across the play.
        return own + 2 * play / (abs(running_pid(config, name).kp) or 1.0)
    return own + 2 * play * abs(model.gain)


def _must_reach_setpoint(config: Config, scenario: Scenario, name: str) -> bool:
    """It has integral action, and nothing but its own limits can hold its output back."""
    loop = config.loops[name]
    if config.feeds(name) or loop.override or loop.out.split or loop.plant.dcs.reach:
        return False
    if loop.imc:
        return not (loop.model and loop.model.integrator)
    retuned = [event.pid for event in in_order(scenario) if event.loop == name and event.pid]
    return bool(retuned[-1].ti or retuned[-1].ki if retuned else running_pid(config, name).ki)


def _free(config: Config, name: str, tallies: NDArray[np.void]) -> Any:
    """For each run, whether the output is clear of its limits at the end."""
    plant = config.loops[name].plant
    lows, highs = zip(
        *filter(None, (config.out_limits(name), plant.limits, plant.dcs.limits)), strict=True
    )
    return (tallies["out_low"] > max(lows)) & (tallies["out_high"] < min(highs))


def is_linear(config: Config, name: str) -> bool:
    """Whether the frequency response of the controller around `plant` describes the loop."""
    loop, plant = config.loops[name], config.loops[name].plant
    if loop.schedule or plant.gain_curve or any(b.effect is not None for b in loop.out.split):
        return False
    if plant.input and config.reference(plant.input, name) not in _usual_inputs(config, name):
        return False
    if not (inner_name := config.inner_of.get(name)):
        return True
    inner = config.loops[inner_name]  # the margins know it by its model
    same = inner.model and inner.plant_model == inner.model.model
    return bool(same) and is_linear(config, inner_name)


def keeps_its_gains(scenario: Scenario, name: str) -> bool:
    return not any(event.loop == name and event.pid for event in scenario.events)


def is_unstable(config: Config, name: str, model: Model) -> bool:
    """By the frequency response, which sees what grows too slowly for a scenario to show."""
    loop = config.loops[name]
    try:
        return not stable_on(config, name, as_measured(loop, model, loop.plant.latency))
    except InputError:
        return True  # its inner loop is


def dies_away(config: Config, scenario: Scenario, name: str, tallies: NDArray[np.void]) -> Any:
    """For each run, whether it proves the loop stable: it was stirred, and fell still by itself."""
    loop = config.loops[name]
    held = loop.override or config.feeds(name) or loop.plant.dcs.reach or loop.out.split
    rough = loop.plant.given("stiction", "deadband", "quantisation")
    if held or rough or any(e.given("mode", "pv", "link", "request") for e in scenario.events):
        return np.zeros(len(tallies), bool)
    enough = (scenario.duration - quiet_from(scenario)) * TAIL > total_time(_plant(config, name))
    with np.errstate(invalid="ignore"):
        still = tallies["pv_high"] - tallies["pv_low"] < _STILL * tallies["peak"]
    return enough & still & _free(config, name, tallies)


def _plant(config: Config, name: str) -> Model:
    model = config.loops[name].plant_model
    assert model
    return model


def _usual_inputs(config: Config, name: str) -> list[tuple[str | None, str]]:
    return [
        (name, "out"),
        (config.inner_of.get(name), "pv"),
        (config.overridden_by.get(name), "out"),
    ]


def unrest(
    config: Config, scenario: Scenario, name: str, tally: NDArray[np.void], in_auto: bool
) -> Iterator[Failure]:
    """Why one run of a loop does not come to rest, if it does not."""
    loop, last = config.loops[name], tally[0]
    end = ends(config, scenario, name, tally, in_auto)[0]
    linear = keeps_its_gains(scenario, name) and is_linear(config, name)
    cure = "Retune it, or lengthen duration"
    if (
        (in_auto or end == End.DIVERGED)
        and linear
        and is_unstable(config, name, _plant(config, name))
    ):
        yield Failure(name, "is unstable on its plant. Retune it")
    elif end == End.DIVERGED:
        low, high = loop.pv.valid_range
        yield Failure(name, f"diverges: pv ends outside its valid range [{low:g}, {high:g}]")
    elif end == End.MOVING:
        swing = last["pv_high"] - last["pv_low"]
        yield Failure(name, f"never settles: pv still moves by {swing:.3g} at the end. {cure}")
    elif end == End.OFF_SETPOINT:
        error = last["tail_error"]
        yield Failure(name, f"never settles: pv is {error:.3g} from sp at the end. {cure}")
