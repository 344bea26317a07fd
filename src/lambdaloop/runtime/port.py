"""The scan's side of a link: between lists of tags and the process image."""

import math
import socket

import numpy as np
from numpy.typing import NDArray

from lambdaloop.kernel.clock import SECOND
from lambdaloop.kernel.image import INPUT, OUTPUT, cell_index, new_frame
from lambdaloop.links import points
from lambdaloop.runtime.build import Built
from lambdaloop.runtime.engine import Engine

_JUDGED = ("pv", "sp")


class ScanPort:
    """A `Port`. Unless `writing`, it has no point to write."""

    def __init__(self, built: Built, engine: Engine, *, writing: bool) -> None:
        config, layout = built.config, built.layout
        self._reads = points.Channels(points.reads(config, layout), INPUT)
        self._writes = points.Channels(points.writes(config, layout) if writing else (), OUTPUT)
        self.reads, self.writes, self.period = (
            self._reads.points,
            self._writes.points,
            config.period,
        )
        judged = [channel for channel in self._reads.all if channel.field in _JUDGED]
        self._is_judged = np.array([channel.field in _JUDGED for channel in self._reads.all])
        self._quality_cells = np.array(
            [cell_index(INPUT, f"{channel.field}_quality", channel.lane) for channel in judged]
        )
        self._written_cells = cell_index(INPUT, "written", self._writes.lanes)
        self._frame = new_frame(layout.tiles, INPUT)
        self._cells = self._frame.view(float)
        self._engine, self._taken, self._sent = engine, 0, np.zeros(len(self.writes), np.bool_)
        self.scanned, self._waker = socket.socketpair()
        for end in (self.scanned, self._waker):
            end.setblocking(False)
        engine.wake_after_each_scan(self._waker)

    def close(self) -> None:
        self.scanned.close()
        self._waker.close()

    def next_scan(self) -> float | None:
        deadline = int(self._engine.timing["deadline"])
        return deadline / SECOND if deadline else None

    def put_inputs(self, values: NDArray[np.float64], quality: NDArray[np.uint8]) -> None:
        usable = self._is_judged | (quality == 0)
        self._cells[self._reads.cells] = np.where(usable, self._reads.from_raw(values), math.nan)
        self._cells[self._quality_cells] = quality[self._is_judged]
        self._engine.put_inputs(self._frame)

    def take_outputs(self) -> NDArray[np.float64] | None:
        with self._engine.newest() as (scans, frame):
            if scans == self._taken:
                return None
            self._taken, values = scans, frame.view(float)[self._writes.cells]
        self._sent = ~np.isnan(values)
        return self._writes.to_raw(values)

    def put_results(self, refused: NDArray[np.bool_]) -> None:
        """They reach the scan with the next read."""
        self._cells[self._written_cells[self._sent]] = self._taken
        self._cells[self._written_cells[refused]] = -self._taken
