"""The simulated plants, with their vices, and the link to them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.kernel.dcs import scan_dcs
from lambdaloop.kernel.image import INPUT, OUTPUT
from lambdaloop.kernel.jit import entry, inner
from lambdaloop.kernel.law import clip, usable
from lambdaloop.kernel.linear import advance, respond, under_curve
from lambdaloop.kernel.native import record_at
from lambdaloop.kernel.signals import BAD, GOOD, UNCERTAIN
from lambdaloop.kernel.state import NOTHING, PV, SP
from lambdaloop.kernel.tiles import LANES, Tile, locate, record_type

SENSOR_FAULTS = ("good", "bad", "uncertain", "nan", "frozen")
_SOUND, _BAD, _UNCERTAIN, _NAN, _FROZEN = range(5)

PLANT = record_type(
    lane=int,
    # Places in `plants`, `dcs`, `blocks` and `numbers`, or NOTHING
    parent=int,  # the plant of which this is one valve
    dcs=int,
    block=int,
    disturbance_block=int,
    gain_curve=int,
    # References, as 3·plant + PV, SP or OUT, or NOTHING
    input=int,
    disturbance=int,
    # Settings
    has_tag=int,
    has_vices=int,
    effect=float,
    low=float,
    high=float,
    step=float,
    deadband=float,
    stiction=float,
    jump=float,
    noise=float,
    quantum=float,
    start_pv=float,
    start_input=float,
    start_disturbance=float,
    # What a scenario changes. For a signal, `start_pv` is its value.
    load=float,
    sp_tag=float,
    sensor_fault=int,
    # State
    random=np.uint64,
    applied=float,  # the output's tag
    written=float,
    from_valves=float,
    travelled=float,
    loose=float,
    position=float,  # of the valve
    direction=float,
    rested=int,  # steps since the valve was last pushed
    value=float,  # the measurement without noise, quantisation or fault
    reading=float,
)

WORLD_HEAD = record_type(
    period=float,
    link_lost=int,
    age=float,  # of the inputs
    paused=int,  # the plants stand still, while the link and the DCS go on
    between_scans=int,  # steps for which a demand may stand still on its way, as on a rig
)


class World(NamedTuple):
    head: NDArray[Any]
    plants: NDArray[Any]
    """A valve comes before its plant, and a plant before those that share its valve."""
    dcs: NDArray[Any]
    local: NDArray[Any]
    """Tiles of the law, a lane for each DCS."""
    blocks: NDArray[Any]
    numbers: NDArray[Any]


@entry
def sense(world: World, inputs: int) -> None:
    """Measure, and fill the frame at this address unless the link is lost."""
    head = world.head[0]
    head.age = head.age + head.period if head.link_lost else 0.0
    for i in range(len(world.plants)):
        plant = world.plants[i]
        value = plant.start_pv
        if plant.block != NOTHING:
            value += respond(world.blocks[plant.block], world.numbers, 0.0)
        if plant.disturbance != NOTHING:
            value += respond(world.blocks[plant.disturbance_block], world.numbers, 0.0)
        plant.value = value
        if plant.noise and not head.paused:
            value += plant.noise * _normal(plant)
        if plant.quantum:
            value = np.rint(value / plant.quantum) * plant.quantum
        fault = plant.sensor_fault
        if fault != _FROZEN:
            plant.reading = math.nan if fault == _NAN else value
        if not head.link_lost:
            given, j = record_at(inputs, plant.lane // LANES, INPUT), plant.lane % LANES
            given.pv[j], given.sp[j] = plant.reading, plant.sp_tag
            given.pv_quality[j] = (
                BAD if fault == _BAD else UNCERTAIN if fault == _UNCERTAIN else GOOD
            )
            given.applied[j], given.written[j] = plant.applied, plant.written
            if plant.dcs != NOTHING:
                _show(world.dcs[plant.dcs], given, j)


@inner
def _show(dcs: Any, given: Tile, j: int) -> None:
    given.applied[j], given.limited[j], given.achieved[j] = dcs.applied, dcs.limited, dcs.achieved
    given.request[j], given.init_id[j], given.granted[j] = dcs.request, dcs.init_id, dcs.granted
    given.dcs_beat[j], given.beat_echo[j] = dcs.dcs_beat, dcs.beat_echo
    given.shed_reason[j], given.run_id[j] = dcs.shed_reason, dcs.run_id
    given.edge_beat[j] = dcs.edge_beat


@entry
def act(world: World, outputs: int) -> None:
    """Take the writes in the frame at this address, and let one period pass."""
    head, numbers = world.head[0], world.numbers
    for i in range(len(world.plants)):
        plant = world.plants[i]
        result, j = record_at(outputs, plant.lane // LANES, OUTPUT), plant.lane % LANES
        value = result.value[j] if plant.has_tag else result.out[j]
        if not (head.link_lost and plant.has_tag):
            if not math.isnan(value):
                plant.applied, plant.written = value, plant.written + 1
            if plant.dcs != NOTHING:
                _receive(world.dcs[plant.dcs], result, j)
        demand = plant.applied
        if plant.dcs != NOTHING:
            local, k = locate(world.local, plant.dcs)
            scan_dcs(world.dcs[plant.dcs], local, k, plant.reading, head.period)
            demand = world.dcs[plant.dcs].achieved
        if head.paused:
            continue
        if plant.input != NOTHING:
            demand = _value(world.plants, outputs, plant.input, plant.start_input)
        elif not math.isnan(plant.from_valves):
            demand, plant.from_valves = plant.start_input + plant.from_valves, 0.0
        plant.position = _valve(plant, demand, head.between_scans) if plant.has_vices else demand
        moved = plant.position - plant.start_input
        if plant.parent != NOTHING:
            world.plants[plant.parent].from_valves += plant.effect * moved
        if plant.gain_curve != NOTHING:
            moved = under_curve(numbers, plant.gain_curve, plant.position)
            moved -= under_curve(numbers, plant.gain_curve, plant.start_input)
        if plant.block != NOTHING:
            advance(world.blocks[plant.block], numbers, moved + plant.load)
        if plant.disturbance != NOTHING:
            value = _value(world.plants, outputs, plant.disturbance, plant.start_disturbance)
            advance(world.blocks[plant.disturbance_block], numbers, value - plant.start_disturbance)


@inner
def _receive(dcs: Any, result: Tile, j: int) -> None:
    dcs.value = _newer(result.value[j], dcs.value)
    dcs.ready = _newer(result.ready[j], dcs.ready)
    dcs.init_ack = _newer(result.init_ack[j], dcs.init_ack)
    dcs.run_id = _newer(result.run_id[j], dcs.run_id)
    dcs.edge_beat = _newer(result.edge_beat[j], dcs.edge_beat)


@inner
def _newer(written: float, old: float) -> float:
    return old if math.isnan(written) else written


@inner
def _value(plants: Any, outputs: int, reference: int, otherwise: float) -> float:
    plant = plants[reference // 3]
    if reference % 3 == SP:
        sp = record_at(outputs, plant.lane // LANES, OUTPUT).sp[plant.lane % LANES]
        return float(sp if usable(sp) else otherwise)
    return float(plant.value if reference % 3 == PV else plant.position)


@inner
def _valve(plant: Any, demand: float, between_scans: int) -> float:
    """Its speed and travel, then backlash, then friction."""
    moved = clip(demand, plant.travelled - plant.step, plant.travelled + plant.step)
    plant.travelled = moved = clip(moved, plant.low, plant.high)
    before = plant.loose
    plant.loose = clip(before, moved - plant.deadband / 2, moved + plant.deadband / 2)
    pull = plant.loose - plant.position
    # It slides on for as long as it is pushed the same way, and sticks when that stops.
    plant.rested = plant.rested + 1 if plant.loose == before else 0
    waiting = plant.direction != 0 and 0 < plant.rested <= between_scans
    if (plant.loose - before) * plant.direction <= 0 and not waiting:
        plant.direction = math.copysign(1.0, pull) if abs(pull) > plant.stiction else 0.0
    if not plant.direction:
        return float(plant.position)
    return float(plant.loose - plant.direction * (plant.stiction - plant.jump))


@inner
def _normal(plant: Any) -> float:
    """Box and Muller's transform."""
    return math.sqrt(-2 * math.log(_uniform(plant))) * math.cos(2 * math.pi * _uniform(plant))


@inner
def _uniform(plant: Any) -> float:
    """SplitMix64. Each plant has its own, so its noise depends on no other plant or thread."""
    plant.random += np.uint64(0x9E3779B97F4A7C15)
    z = plant.random
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53
