"""The scan against the simulated plants, as fast as it goes."""

from typing import Any

from lambdaloop.kernel.image import OUTPUT
from lambdaloop.kernel.jit import entry, inline
from lambdaloop.kernel.native import record_at
from lambdaloop.kernel.scan import scan_once
from lambdaloop.kernel.state import Scan
from lambdaloop.kernel.tally import add_scan
from lambdaloop.kernel.tiles import LANES
from lambdaloop.kernel.world import World, act, sense

TRACED = ("sp", "pv", "out", "measured", "state")
"""`pv` is the plant's true value and `out` what the plant was given, by whoever has the loop."""


@entry
def simulate(
    scan: Scan, world: World, inputs: int, outputs: int, steps: int, watched: Any, trace: Any
) -> None:
    """Fills `trace[step, i]` with the TRACED values of the plant `watched[i]`."""
    for step in range(steps):
        sense(world, inputs)
        scan_once(scan, inputs, outputs, world.head[0].age, 0)
        act(world, outputs)
        for i in range(len(watched)):
            for k, value in enumerate(_traced(world, outputs, watched[i])):
                trace[step, i, k] = value


@entry
def sweep(
    scan: Scan,
    world: World,
    inputs: int,
    outputs: int,
    steps: tuple[int, int],
    watched: Any,
    tallies: Any,
    band: Any,
    width: int,
) -> None:
    """Run this range of steps, and keep no trace. The plant `watched[g, i]` has `tallies[g, i]`.

    `band[step // width]` is widened to the least and most pv, and out, of the plants `watched[0]`.
    """
    for step in range(steps[0], steps[1]):
        sense(world, inputs)
        scan_once(scan, inputs, outputs, world.head[0].age, 0)
        act(world, outputs)
        for g in range(len(watched)):
            for i in range(watched.shape[1]):
                sp, pv, out, _, _ = _traced(world, outputs, watched[g, i])
                add_scan(tallies[g, i], step, sp, pv, out)
        if len(band):
            ends = band[step // width]
            for i in range(watched.shape[1]):
                _, pv, out, _, _ = _traced(world, outputs, watched[0, i])
                ends[0], ends[1] = min(ends[0], pv), max(ends[1], pv)
                ends[2], ends[3] = min(ends[2], out), max(ends[3], out)


@inline
def _traced(world: World, outputs: int, index: int) -> tuple[float, float, float, float, float]:
    plant = world.plants[index]
    result, j = record_at(outputs, plant.lane // LANES, OUTPUT), plant.lane % LANES
    out = world.dcs[plant.dcs].applied if plant.dcs >= 0 else plant.applied
    return result.sp[j], plant.value, out, plant.reading, result.state[j]
