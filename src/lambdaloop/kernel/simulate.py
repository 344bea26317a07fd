"""The scan against the simulated plants, as fast as it goes."""

from typing import Any

from lambdaloop.kernel.image import OUTPUT
from lambdaloop.kernel.jit import entry
from lambdaloop.kernel.native import record_at
from lambdaloop.kernel.scan import scan_once
from lambdaloop.kernel.state import Scan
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
            plant = world.plants[watched[i]]
            result, j = record_at(outputs, plant.lane // LANES, OUTPUT), plant.lane % LANES
            trace[step, i, 0], trace[step, i, 1] = result.sp[j], plant.value
            trace[step, i, 2] = world.dcs[plant.dcs].applied if plant.dcs >= 0 else plant.applied
            trace[step, i, 3], trace[step, i, 4] = plant.reading, result.state[j]
