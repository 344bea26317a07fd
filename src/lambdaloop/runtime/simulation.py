"""The production scan against the file's plants, in simulated time."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.wiring import MAX_CHAIN
from lambdaloop.kernel.image import INPUT, OUTPUT, new_frame
from lambdaloop.kernel.law import UNSEEDED
from lambdaloop.kernel.scan import obey
from lambdaloop.kernel.simulate import TRACED, simulate
from lambdaloop.kernel.tiles import column, fill
from lambdaloop.links.simulated import Plants
from lambdaloop.runtime.build import Built, build
from lambdaloop.runtime.commands import Command, packed
from lambdaloop.runtime.status import LoopStatus

_SCANS_TO_READY, _SCANS_TO_CONTROL = 8, 6 + MAX_CHAIN


class Simulation:
    """It begins as a gateway does when it is switched on."""

    def __init__(self, config: Config, built: Built | None = None) -> None:
        self.built = built or build(config, writing=True)
        self.plants = Plants(config, self.built.layout)
        self.inputs = new_frame(self.built.layout.tiles, INPUT)
        self.outputs = new_frame(self.built.layout.tiles, OUTPUT)

    def take_control(self, *, at_rest: bool, request: bool = True, but: Iterable[str] = ()) -> None:
        """Go through the start and the handshake, while time stands still for the plants.

        `at_rest` leaves each fixed setpoint on its measurement, but for those of overrides, which
        are limits. Otherwise the loops are seeded with the file's setpoints, as on a plant.
        The DCS keeps the loops named in `but`.
        """
        config, layout, scan = self.built[:3]
        loops, world = scan.loops, self.plants.world
        target, remote = column(loops, "target"), loops["remote"].copy()
        ratios = scan.strategies["lane"][scan.strategies["ratio_signal"] >= 0]
        fill(loops, "remote", ratios, False)
        loops["target"], loops["watch"], world.head["paused"] = math.nan, 0.0, True
        kept = [self.plants.plant(name)["dcs"] for name in but]
        for step in range(_SCANS_TO_READY + _SCANS_TO_CONTROL):
            world.dcs["request"] = request and step >= _SCANS_TO_READY
            world.dcs["request"][kept] = False
            loops["countdown"] = 0
            self.run(1)
        loops["remote"], loops["countdown"], loops["unchanged_for"] = remote, 0, 0
        world.head["paused"] = False
        names = config.overridden_by if at_rest else config.loops
        lanes = np.array([layout.lane(name) for name in names], np.intp)
        lanes = lanes[~np.isnan(target[lanes])]
        fill(loops, "target", lanes, target[lanes])
        fill(loops, "idle", np.concatenate([lanes, ratios]), UNSEEDED)

    def command(self, commands: Iterable[Command]) -> None:
        batch = packed(commands)
        obey(self.built.scan, batch.ctypes.data, len(batch))

    def run(self, steps: int, names: Sequence[str] = ()) -> NDArray[np.float64]:
        """The TRACED values of these loops at each scan, as [step, loop, value]."""
        watched = np.array([self.plants.index(name) for name in names], np.int64)
        trace = np.empty((steps, len(watched), len(TRACED)))
        frames = self.inputs.ctypes.data, self.outputs.ctypes.data
        simulate(self.built.scan, self.plants.world, *frames, steps, watched, trace)
        return trace

    def status(self, name: str) -> LoopStatus:
        return LoopStatus.of(self.outputs, self.built.layout.lane(name))
