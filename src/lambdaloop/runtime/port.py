"""The scan's side of a link: between lists of tags and the process image."""

import math
import socket
import time

import numpy as np
from numpy.typing import NDArray

from lambdaloop.kernel.clock import SECOND
from lambdaloop.kernel.image import INPUT, OUTPUT, cell_index, new_frame
from lambdaloop.kernel.state import LOOP
from lambdaloop.links import points
from lambdaloop.links.protocol import Limits
from lambdaloop.runtime.build import Built
from lambdaloop.runtime.engine import Engine

_JUDGED = ("pv", "sp")
_SCALING_ERROR = 1e-12
"""A limit of 3,200 counts may come out of the scaling as a hair less."""


class ScanPort:
    """A `Port`. Unless `writing`, it has no point to write."""

    def __init__(self, built: Built, engine: Engine, *, writing: bool) -> None:
        config, layout = built.config, built.layout
        self._reads = points.Channels(points.reads(config, layout), INPUT)
        self._writes = points.Channels(points.writes(config, layout) if writing else (), OUTPUT)
        self.reads, self.writes = self._reads.points, self._writes.points
        self.period = config.period
        judged = [channel for channel in self._reads.all if channel.field in _JUDGED]
        self._is_judged = np.array([channel.field in _JUDGED for channel in self._reads.all])
        self._quality_cells = np.array(
            [cell_index(INPUT, f"{channel.field}_quality", channel.lane) for channel in judged]
        )
        self._written_cells = cell_index(INPUT, "written", self._writes.lanes)
        self._is_value = np.array([channel.field == "value" for channel in self._writes.all])
        self._limit_cells = [cell_index(LOOP, end, self._writes.lanes) for end in ("low", "high")]
        self._frame = new_frame(layout.tiles, INPUT)
        self._cells = self._frame.view(float)
        self._engine, self._taken, self._sent = engine, 0, np.zeros(len(self.writes), np.bool_)
        self._unread = False
        """Nothing has been read on this connection yet."""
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

    def begin_connection(self) -> None:
        written = self._frame["written"]
        written[written >= 0] = math.nan
        self._unread = True

    def put_inputs(self, values: NDArray[np.float64], quality: NDArray[np.uint8]) -> None:
        usable = self._is_judged | (quality == 0)
        self._cells[self._reads.cells] = np.where(usable, self._reads.from_raw(values), math.nan)
        self._cells[self._quality_cells] = quality[self._is_judged]
        self._engine.put_inputs(self._frame)
        if self._unread:
            # Pass over the scans that began before this, among them one that may be running.
            running = (self.next_scan() or math.inf) <= time.monotonic()
            self._taken, self._unread = int(self._engine.timing["scans"]) + running, False

    def take_outputs(self) -> NDArray[np.float64] | None:
        with self._engine.newest() as (scans, frame):
            if scans <= self._taken or self._unread:
                return None
            self._taken, values = scans, frame.view(float)[self._writes.cells]
        self._sent = ~np.isnan(values)
        return self._writes.to_raw(values)

    def limits(self) -> Limits:
        """From the scan's own state, since a reload may change them."""
        state = self._engine.scan.loops.view(float)
        one, other = (self._writes.to_raw(state[cells]) for cells in self._limit_cells)
        slack = np.where(self._is_value, _SCALING_ERROR * (abs(one) + abs(other)), math.inf)
        return np.minimum(one, other) - slack, np.maximum(one, other) + slack

    def put_results(self, refused: NDArray[np.bool_]) -> None:
        """They reach the scan with the next read."""
        self._cells[self._written_cells[self._sent]] = self._taken
        self._cells[self._written_cells[refused]] = -self._taken
