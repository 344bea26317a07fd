"""One loop on many plants at once: copies of it, and of the loops joined to it, in one scan."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.loop import Loop
from lambdaloop.config.scenario import Event, Scenario
from lambdaloop.kernel.codes import Mode
from lambdaloop.kernel.linear import Store
from lambdaloop.kernel.scan import obey
from lambdaloop.kernel.simulate import sweep
from lambdaloop.kernel.state import Scan
from lambdaloop.kernel.tiles import aligned_zeros, column
from lambdaloop.kernel.world import World
from lambdaloop.links.layout import Layout
from lambdaloop.links.simulated import Plants, as_measured
from lambdaloop.model import Model
from lambdaloop.runtime.commands import packed
from lambdaloop.runtime.simulation import Simulation
from lambdaloop.sampling import sample
from lambdaloop.verify.events import Operator, act_on_plants, scans_in, timeline, withheld
from lambdaloop.verify.groups import only
from lambdaloop.verify.play import stretches
from lambdaloop.verify.scores import new_tallies

BAND_POINTS = 1000
_LONGEST_STRETCH = 100_000  # scans, between two chances to stop


class Runs(NamedTuple):
    tallies: NDArray[np.void]
    """As [loop, plant]."""
    in_auto: NDArray[np.bool_]
    band: NDArray[np.float64]
    """The least and most pv, and out, of the first loop, for each `Batch.width` scans."""


class Batch:
    """Built once, at rest. Any number of threads may then run it, each on state of its own."""

    def __init__(self, config: Config, scenario: Scenario, names: list[str], size: int) -> None:
        """The first of `names` gets the plants. The scenario concerns only these loops."""
        self.size, self._loop, self._period = size, config.loops[names[0]], config.period
        config = only(config, names)
        self._config = _copies(config, size)
        self._start = start = Simulation(self._config)
        kept = [_named(name, i) for name in withheld(scenario) for i in range(size)]
        start.take_control(at_rest=True, but=kept)
        copies = [[_named(name, i) for i in range(size)] for name in names]
        self._watched = np.array([[start.plants.index(name) for name in row] for row in copies])
        # The same noise as on the nominal plant, so that the worst plant can be run again alone.
        alone = Plants(config, Layout(config))
        for name, row in zip(names, self._watched, strict=True):
            start.plants.world.plants["random"][row] = alone.plant(name)["random"]
        self._tallies = np.repeat(new_tallies(config, scenario, names)[:, None], size, axis=1)
        operator, self._events = Operator(start.built), {}
        for scan, events in timeline(config, scenario).items():
            due = [_event(event, i) for event in events for i in range(size)]
            self._events[scan] = due, packed(c for event in due for c in operator.commands(event))
        self._stretches = list(stretches(config, scenario, _LONGEST_STRETCH))
        self._scans = scans_in(scenario, config.period)
        self.width = -(-self._scans // BAND_POINTS)

    def run(self, models: Sequence[Model], *, band: bool, stopped: Callable[[], bool]) -> Runs:
        """Up to `size` models."""
        start, tallies = self._start, self._tallies.copy()
        scan, plants = Scan(*map(_clone, start.built.scan)), copy(start.plants)
        plants.world = self._world(models)
        inputs, outputs = _clone(start.inputs), _clone(start.outputs)
        ends = np.tile([np.inf, -np.inf], (-(-self._scans // self.width) * band, 2))
        state = scan, plants.world, inputs.ctypes.data, outputs.ctypes.data
        for first, scans in self._stretches:
            if stopped():
                break
            if first in self._events:
                events, commands = self._events[first]
                for event in events:
                    act_on_plants(self._config, plants, event)
                if len(commands):
                    obey(scan, commands.ctypes.data, len(commands))
            sweep(*state, (first, first + scans), self._watched, tallies, ends, self.width)
        modes = column(outputs, "state")[plants.world.plants["lane"][self._watched]] % 16
        return Runs(tallies[:, : len(models)], (modes == Mode.AUTO)[:, : len(models)], ends)

    def _world(self, models: Sequence[Model]) -> World:
        """Copies that are left over repeat the models."""
        world, store, loop = World(*map(_clone, self._start.plants.world)), Store(), self._loop
        store.add(world.numbers)
        sampled = [sample(as_measured(loop, m, loop.plant.latency), self._period) for m in models]
        for i, plant in enumerate(self._watched[0]):
            block = store.add_block(sampled[i % len(sampled)])
            world.plants["block"][plant] = len(world.blocks) + block
        blocks, numbers = store.arrays()
        every = np.zeros(len(world.blocks) + len(blocks), blocks.dtype)
        every[: len(world.blocks)], every[len(world.blocks) :] = world.blocks, blocks
        return world._replace(blocks=every, numbers=numbers)


def _clone(array: NDArray[Any]) -> NDArray[Any]:
    result = aligned_zeros(len(array), array.dtype)
    result.view(np.uint8)[:] = array.view(np.uint8)
    return result


def _named(name: str, i: int) -> str:
    return f"{i} {name}"


def _event(event: Event, i: int) -> Event:
    return event.model_copy(update={"loop": event.loop and _named(event.loop, i)})


def _copies(config: Config, count: int) -> Config:
    each = range(count)
    return Config.model_construct(
        period=config.period,
        loops={_named(name, i): _rewired(config, name, i) for i in each for name in config.loops},
        signals={_named(name, i): signal for i in each for name, signal in config.signals.items()},
    )


def _rewired(config: Config, name: str, i: int) -> Loop:
    """The loop, with each name in it changed to that of the same copy."""

    def signal(text: str) -> str:
        source = config.reference(text, name)
        assert source
        return _named(source.name, i) + f".{source.value}" * (source.name in config.loops)

    loop = config.loops[name]
    for path, change in (
        (("feedforward", "signal"), signal),
        (("schedule", "signal"), signal),
        (("setpoint", "ratio", "signal"), signal),
        (("plant", "input"), signal),
        (("setpoint", "outer"), lambda outer: _named(outer, i)),
        (("override", "by"), lambda others: tuple(_named(other, i) for other in others)),
    ):
        loop = _changed(loop, path, change)
    return loop


def _changed(section: Any, path: tuple[str, ...], change: Callable[[Any], Any]) -> Any:
    if (old := getattr(section, path[0])) is None:
        return section
    new = _changed(old, path[1:], change) if path[1:] else change(old)
    return section if new is old else section.model_copy(update={path[0]: new})
