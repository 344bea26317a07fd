"""The file's plants and their DCS, built for the kernel.

They are stepped in the scan's own thread, so that a simulation gives the same bits every time.
"""

import math
import zlib
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from lambdaloop.config import Config, needs
from lambdaloop.config.loop import Branch, Loop
from lambdaloop.config.root import Reference
from lambdaloop.errors import InputError
from lambdaloop.kernel import law
from lambdaloop.kernel.coefficients import COUNT, coefficients
from lambdaloop.kernel.dcs import DCS
from lambdaloop.kernel.linear import Store
from lambdaloop.kernel.state import LOOP, NOTHING, reference_code
from lambdaloop.kernel.tiles import fill, records
from lambdaloop.kernel.world import PLANT, WORLD_HEAD, World
from lambdaloop.links.layout import Layout, Slot
from lambdaloop.model import Model
from lambdaloop.pid import PID
from lambdaloop.sampling import sample

_PLACES = ("parent", "dcs", "block", "disturbance_block", "gain_curve", "input", "disturbance")
_BLANK = dict.fromkeys(_PLACES, NOTHING) | {"from_valves": math.nan}
_VICES = ("limits", "rate", "deadband", "stiction")


def no_world() -> World:
    head, plants, dcs = np.zeros(1, WORLD_HEAD), np.zeros(0, PLANT), np.zeros(0, DCS)
    return World(head, plants, dcs, law.new_tiles(0, LOOP), *Store().arrays())


class Plants:
    """At rest at their `start`. `period` may be finer than the scan's, as on a rig."""

    def __init__(self, config: Config, layout: Layout, period: float | None = None) -> None:
        config.refuse(needs.simulation(config))
        self._config, self._period, self._store = config, period or config.period, Store()
        backwards = reversed(layout.strategies)  # so that a plant finds a shared valve moved
        plain = list(layout.slots.values())[: len(layout.slots) - len(layout.strategies)]
        slots = sorted([*plain, *backwards], key=self._rank)
        self._index = {slot: i for i, slot in enumerate(slots)}
        self._dcs: list[dict[str, Any]] = []
        self._local: list[tuple[float, ...]] = []
        rows = [_BLANK | self._row(slot) | {"lane": layout.lane(*slot)} for slot in slots]
        head, dcs = records(WORLD_HEAD, [{"period": self._period}]), records(DCS, self._dcs)
        local = law.new_tiles(len(dcs), LOOP)  # the type for which the law is already compiled
        law.initialise(
            local,
            np.arange(len(dcs)),
            self._local,
            limits=np.column_stack([dcs["low"], dcs["high"]]),
            step=dcs["step"],
            balance_scans=law.BALANCE_SCANS,
            bias=np.full(len(dcs), math.nan),
        )
        fill(local, "out", np.arange(len(dcs)), dcs["applied"])
        self.world = World(head, records(PLANT, rows), dcs, local, *self._store.arrays())

    def index(self, name: str, branch: int | None = None) -> int:
        return self._index[Slot(name, branch)]

    def plant(self, name: str) -> Any:
        """The PLANT record of a loop or signal. Change it between two steps only."""
        return self.world.plants[self.index(name)]

    def dcs(self, name: str) -> Any:
        """The DCS record of a loop with a handshake. Change it between two steps only."""
        return self.world.dcs[self.plant(name)["dcs"]]

    def _rank(self, slot: Slot) -> int:
        return 0 if slot.branch is not None else 2 if self._config.feeds(slot.name) else 1

    def _row(self, slot: Slot) -> dict[str, Any]:
        name, config = slot.name, self._config
        if name in config.signals:
            return {"start_pv": start_of(config, Reference(name, "pv"))}
        loop, start = config.loops[name], start_of(config, Reference(name, "out"))
        if slot.branch is not None:
            branch = loop.out.split[slot.branch]
            x, y = np.array(branch.curve).T
            start = float(np.interp(start, x, y))
            row = {"parent": self.index(name), "effect": _effect(branch), "has_tag": True}
            return row | {"applied": start, "start_input": start}
        row = {"applied": start, "has_tag": not (config.feeds(name) or loop.out.split)}
        if source := self._source(name, loop):
            row["input"], start = self._code(source), start_of(config, source)
        elif loop.out.split:
            row["from_valves"] = 0.0
        if loop.dcs_handshake:
            row["dcs"] = self._add_dcs(name, loop)
        row |= dict.fromkeys(("start_input", "travelled", "loose", "position"), start)
        pv = start_of(config, Reference(name, "pv"))
        row |= dict.fromkeys(("start_pv", "sp_tag", "value", "reading"), pv)
        return row | self._dynamics(name, loop) | self._vices(name, loop)

    def _source(self, name: str, loop: Loop) -> Reference | None:
        config = self._config
        if loop.plant.input:
            source = config.reference(loop.plant.input, name)
            return None if source == (name, "out") else source
        if name in config.inner_of:
            return Reference(config.inner_of[name], "pv")
        return Reference(config.overridden_by[name], "out") if config.feeds(name) else None

    def _code(self, source: Reference) -> int:
        return reference_code(self.index(source.name), source.value)

    def _dynamics(self, name: str, loop: Loop) -> dict[str, Any]:
        config = self._config

        def block(model: Model | None, latency: float) -> int:
            assert model
            return self._store.add_block(sample(as_measured(loop, model, latency), self._period))

        row: dict[str, Any] = {"block": block(loop.plant_model, loop.plant.latency)}
        if loop.feedforward and (spec := loop.plant.disturbance or loop.feedforward.model):
            source = config.reference(loop.feedforward.signal, name)
            assert source
            row["disturbance"], row["start_disturbance"] = (
                self._code(source),
                start_of(config, source),
            )
            row["disturbance_block"] = block(spec.model, 0.0)
        if loop.plant.gain_curve:
            row["gain_curve"] = self._store.add_table(loop.plant.gain_curve)
        return row

    def _vices(self, name: str, loop: Loop) -> dict[str, Any]:
        plant = loop.plant
        low, high = plant.limits or (-math.inf, math.inf)
        band = plant.stiction.band if plant.stiction else 0.0
        jump = plant.stiction.jump if plant.stiction else None
        return {
            "has_vices": bool(plant.given(*_VICES)),
            "low": low,
            "high": high,
            "step": (plant.rate or math.inf) * self._period,
            "deadband": plant.deadband,
            "stiction": band,
            "jump": band if jump is None else jump,
            "noise": plant.noise,
            "quantum": plant.quantisation,
            "random": plant.seed << 32 & (2**64 - 1) | zlib.crc32(name.encode()),
        }

    def _add_dcs(self, name: str, loop: Loop) -> int:
        config = self._config
        handshake, dcs, span = loop.dcs_handshake, loop.plant.dcs, loop.out.range
        assert handshake
        local = _local_controller(loop, self._period) if handshake.target == "output" else None
        self._local.append(coefficients(local, self._period) if local else (0.0,) * COUNT)
        start = start_of(config, Reference(name, "out"))
        row = {
            "timeout": handshake.time_out(config.period),
            "span": span[1] - span[0],
            "step": (dcs.rate or math.inf) * self._period,
            "local_auto": bool(local) and dcs.shed_to == "auto",
            "local_sp": start_of(config, Reference(name, "pv")),
            "watchdog": dcs.watchdog,
        }
        row["low"], row["high"] = dcs.limits or span
        row["reach_low"], row["reach_high"] = dcs.reach or (-math.inf, math.inf)
        row |= {"applied": start, "achieved": start, "move_to": math.nan, "trip_to": math.nan}
        self._dcs.append(row | {"mark_age": math.inf})
        return len(self._dcs) - 1


def start_of(config: Config, source: Reference) -> float:
    """Where a measurement or an output rests when a simulation begins."""
    name = source.name
    if signal := config.signals.get(name):
        return sum(signal.range) / 2 if signal.start is None else signal.start
    start = config.loops[name].plant.start
    if source.value != "out":
        return sum(config.loops[name].pv.range) / 2 if start.pv is None else start.pv
    if taker := config.feeds(name):
        return start_of(config, Reference(taker, "pv" if name in config.inner_of else "out"))
    return sum(config.out_range(name)) / 2 if start.out is None else start.out


def as_measured(loop: Loop, model: Model, latency: float) -> Model:
    """The model behind the plant's sensor and a link."""
    if not (loop.plant.sensor_lag or latency):
        return model
    return replace(model, lags=(*model.lags, loop.plant.sensor_lag), delay=model.delay + latency)


def _effect(branch: Branch) -> float:
    if branch.effect is not None:
        return branch.effect
    x, y = np.array(branch.curve).T
    return float(np.diff(x)[np.diff(y) != 0].sum() / (y[-1] - y[0])) if y[-1] != y[0] else 0.0


def _local_controller(loop: Loop, period: float) -> PID | None:
    """What the DCS sheds to: the file's own gains, or else a PI for the model."""
    return loop.gains or _tuned_pi(loop.model.model if loop.model else loop.plant_model, period)


@lru_cache(maxsize=1024)
def _tuned_pi(model: Model, period: float) -> PID | None:
    from lambdaloop.tuning.design import Wishes, design
    from lambdaloop.tuning.plant import Plant

    with suppress(InputError):  # its warnings are about gains that the user never chose
        return design(Plant(model, period), Wishes(structure="pi")).pid
    return None
