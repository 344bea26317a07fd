"""The file's plants and their DCS, kept up with the clock, and read and written as tags."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from asyncua.ua import StatusCodes
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.tags import Tag
from lambdaloop.config.wiring import GATEWAY_TAGS
from lambdaloop.kernel.codes import LARGEST
from lambdaloop.kernel.image import INPUT, OUTPUT, cell_index, new_frame
from lambdaloop.kernel.world import SENSOR_FAULTS, act, sense
from lambdaloop.links.layout import Layout
from lambdaloop.links.simulated import Plants
from lambdaloop.rig.tags import FLOAT, OF_THE_RIG, Place, places
from lambdaloop.rig.wiring import wired

STEPS_A_SCAN, SHORTEST_STEP = 10, 0.001
LONGEST_CATCH_UP = 0.25
"""Seconds. If the rig itself is held up for longer, its plants lose that time: the controller
could not reach them meanwhile, which is no fault of the controller's."""

_RIG = [(tag.field, float) for tag in OF_THE_RIG.values() if tag.table == "rig"]
_TEN_YEARS = 3.2e8
_FAULTS = [("refuse", bool), ("drop", bool)]
_FROM_A_GATEWAY = ("applied", *(role.lower() for role in GATEWAY_TAGS))
_STATUS_OF = {"bad": StatusCodes.BadSensorFailure, "uncertain": StatusCodes.Uncertain}
_SENSOR_STATUS = np.array([_STATUS_OF.get(fault, 0) for fault in SENSOR_FAULTS], np.uint32)
_ANY_VALUE = ("value", "move_to", "trip_to", "reach_low", "reach_high")
"""Of the DCS, which judges these itself. Elsewhere a NaN would stay in the plant for good."""

Rows = NDArray[np.intp]


class _Column(NamedTuple):
    """The tags behind which one field stands."""

    field: NDArray[Any]
    rows: Rows
    tags: Rows
    scale: NDArray[np.float64]
    offset: NDArray[np.float64]


def step_for(period: float) -> float:
    """Finer than the scan, since the two keep no common beat."""
    return period / max(1, min(STEPS_A_SCAN, int(period / SHORTEST_STEP)))


class Bench:
    """Tags go by their number in `tags`. Values are as on the wire, in raw counts if so scaled."""

    def __init__(self, config: Config, clock: Callable[[], float] = time.monotonic) -> None:
        self.config = config = wired(config)
        layout, self.step = Layout(config), step_for(config.period)
        self.plants = Plants(config, layout, self.step)
        world = self.plants.world
        world.head["between_scans"] = int(1.5 * config.period / self.step)
        self._sp_cells = cell_index(OUTPUT, "sp", world.plants["lane"])
        self._frames = new_frame(layout.tiles, INPUT), new_frame(layout.tiles, OUTPUT)
        sense(world, self._frames[0].ctypes.data)
        self._at_rest = [array.copy() for array in world]
        self.state, self._faults = np.zeros(1, _RIG), np.zeros(len(world.plants), _FAULTS)
        self._lay_out([*places(config, layout, self.plants)])
        self._clock, self._steps = clock, 0
        self._advance(1)  # compiles
        self.start()

    def _lay_out(self, every: list[Place]) -> None:
        shown: dict[Tag, Place] = {}
        for place in every:
            shown.setdefault(place.tag, place)
        self.tags = tags = [*shown.values()]
        self.numbers = {tag: i for i, tag in enumerate(shown)}
        self._shown = self._columns(tags)
        self._written = self._columns(place for place in every if place.writable)
        self._plant = np.array([tag.plant for tag in tags], np.intp)
        fields = np.array([tag.field if tag.plant >= 0 else "" for tag in tags])
        self._is_sensor = fields == "reading"
        self._is_output = np.isin(fields, ("value", "applied"))
        self._is_from_a_gateway = np.isin(fields, _FROM_A_GATEWAY)
        self._is_whole = np.array([tag.type < FLOAT for tag in tags])
        self._is_writable = np.array([tag.writable for tag in tags])
        ranges = np.array([_accepted(tag) for tag in tags])
        self._low, self._high = ranges.T
        self._values = np.zeros(len(tags))

    def _columns(self, chosen: Iterable[Place]) -> list[_Column]:
        world, groups = self.plants.world, defaultdict(list)
        tables = {"rig": self.state, "faults": self._faults, **world._asdict()}
        for place in chosen:
            entry = place.row, self.numbers[place.tag], place.scale, place.offset
            groups[place.table, place.field].append(entry)
        return [
            _Column(tables[table][field], *map(np.array, zip(*entries, strict=True)))
            for (table, field), entries in groups.items()
        ]

    def start(self) -> None:
        """The plants' time runs from now."""
        self._began = self._clock() - self._steps * self.step

    def catch_up(self) -> None:
        due = int((self._clock() - self._began) / self.step) - self._steps
        if (lost := due - math.ceil(LONGEST_CATCH_UP / self.step) - 1) > 0:
            self._began += lost * self.step
            self.state["lost_time"] += lost * self.step
            due -= lost
        self._advance(due)

    def _advance(self, steps: int) -> None:
        world, (inputs, outputs) = self.plants.world, self._frames
        for _ in range(steps):
            act(world, outputs.ctypes.data)
            sense(world, inputs.ctypes.data)
            self._steps += 1
        self.state["time"] = self._steps * self.step

    def read(self, tags: Rows) -> tuple[NDArray[np.float64], NDArray[np.uint32]]:
        """Values and status codes, as of the last `catch_up`."""
        with np.errstate(all="ignore"):
            for field, rows, shown, scale, offset in self._shown:
                self._values[shown] = (field[rows] - offset) / scale
        values = self._values[tags]
        faults = self.plants.world.plants["sensor_fault"][self._plant[tags]]
        statuses = _SENSOR_STATUS[faults * self._is_sensor[tags]]
        unspeakable = np.isnan(values) & self._is_whole[tags]
        values[unspeakable], statuses[unspeakable] = 0, StatusCodes.BadSensorFailure
        return values, statuses

    def write(self, tags: Rows, values: NDArray[np.float64]) -> NDArray[np.uint32]:
        """A status code for each."""
        statuses, low = np.zeros(len(tags), np.uint32), self._low[tags]
        inside = (values >= low) & (values <= self._high[tags])
        statuses[~inside & np.isfinite(low)] = StatusCodes.BadOutOfRange
        refused = self._is_output[tags] & self._faults["refuse"][self._plant[tags]]
        statuses[refused] = StatusCodes.BadInvalidState
        statuses[~self._is_writable[tags]] = StatusCodes.BadNotWritable
        is_new = np.zeros(len(self.tags), np.bool_)
        dropped = self._is_from_a_gateway[tags] & self._faults["drop"][self._plant[tags]]
        is_new[tags[(statuses == 0) & ~dropped]], self._values[tags] = True, values
        for field, rows, written, scale, offset in self._written:
            if (new := is_new[written]).any():
                field[rows[new]] = offset[new] + scale[new] * self._values[written[new]]
        if self.state["reset"][0]:
            self._reset()
        # A setpoint may drive a disturbance, as the signal of a feedforward.
        self._frames[1].view(float)[self._sp_cells] = self.plants.world.plants["sp_tag"]
        return statuses

    def _reset(self) -> None:
        world = self.plants.world
        for array, at_rest in zip(world[1:], self._at_rest[1:], strict=True):  # PAUSED stays
            array[...] = at_rest
        self.state["reset"], self._faults[:] = False, False


def _accepted(tag: Place) -> tuple[float, float]:
    if tag.field == "sensor_fault":
        return 0, len(SENSOR_FAULTS) - 1
    if tag.field == "clock_error":
        return -_TEN_YEARS, _TEN_YEARS
    if tag.table == "dcs" and tag.field in _ANY_VALUE:
        return -math.inf, math.inf
    return -LARGEST, LARGEST
