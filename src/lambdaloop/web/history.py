"""The recent past of each loop, so that a page opened in the night shows what led up to now."""

import asyncio
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lambdaloop.kernel.codes import Op
from lambdaloop.runtime.running import Change, Order
from lambdaloop.runtime.status import State
from lambdaloop.web.board import FIELDS, Board

SPANS = (120, 1800, 28800)
"""Seconds."""
SIGNALS = FIELDS[:3]
POINTS = 400
MOST_BYTES = 30_000_000
"""For all trends together. Past about 1,000 loops, each has fewer points."""
SAMPLE_EVERY = 0.1
LATE = 2.0
"""A sample that comes within this of the last fills the steps between: a gap means no data."""
EVENTS_KEPT = 20
_FOR_NO_LANE = (Op.NUMBER, Op.STOP)


class Trend:
    """The lowest and highest value in each step of time: a fast swing shows, and cannot alias."""

    def __init__(self, span: float, points: int, loops: int) -> None:
        self.step = span / points
        self._low, self._high = np.full((2, points, loops, len(SIGNALS)), math.nan, np.float32)
        self._newest, self._added = 0, -math.inf

    def add(self, now: float, values: NDArray[np.float32]) -> None:
        row = self._advance(now)
        skipped = self._newest - int(self._added / self.step) - 1 if now - self._added < LATE else 0
        for back in range(max(skipped, 0) + 1):
            low, high = self._low[row - back], self._high[row - back]
            np.fmin(low, values, out=low)
            np.fmax(high, values, out=high)
        self._added = now

    def of(self, now: float, loop: int) -> dict[str, Any]:
        """Oldest first. The last point is the step that `now` is in."""
        shift = -1 - self._advance(now)
        low, high = (
            np.roll(part[:, loop], shift, 0).T.tolist() for part in (self._low, self._high)
        )
        return {name: {"low": low[i], "high": high[i]} for i, name in enumerate(SIGNALS)}

    def _advance(self, now: float) -> int:
        newest, points = int(now / self.step), len(self._low)
        for passed in range(max(self._newest, newest - points) + 1, newest + 1):
            self._low[passed % points] = self._high[passed % points] = math.nan
        self._newest = newest
        return newest % points


class History:
    def __init__(self, board: Board) -> None:
        self._board, loops = board, len(board.names)
        point_bytes = len(SPANS) * loops * len(SIGNALS) * 2 * 4
        points = min(POINTS, max(2, MOST_BYTES // point_bytes))
        self._trends = {span: Trend(span, points, loops) for span in SPANS}
        self._events = defaultdict[str, deque[dict[str, Any]]](lambda: deque(maxlen=EVENTS_KEPT))
        self._noting = Lock()
        board.runtime.listeners.append(self._note)

    async def keep_sampling(self, pause: Callable[[], None]) -> None:
        while True:
            pause()
            if self._board.runtime.engine.scanning:
                self._sample()
            await asyncio.sleep(SAMPLE_EVERY)

    def _sample(self) -> None:
        rows, now = self._board.values(), time.monotonic()
        values, codes = rows[:, : len(SIGNALS)].astype(np.float32), rows[:, FIELDS.index("state")]
        bad = [code for code in np.unique(codes) if State.unpack(code).quality]
        values[np.isin(codes, bad), SIGNALS.index("pv")] = math.nan  # a gap, not the last good one
        for trend in self._trends.values():
            trend.add(now, values)

    def _note(self, event: Change | Order) -> None:
        if isinstance(event, Change):
            names, troubled = {event.slot.name}, event.state.troubled
        else:
            slots, commands = self._board.runtime.built.layout.slots, event.commands
            lanes = commands["lane"][~np.isin(commands["op"], _FOR_NO_LANE)]
            names, troubled = {slots[lane].name for lane in lanes.tolist()}, False
        with self._noting:
            for name in names if event.text else ():
                text = event.text.removeprefix(f"{name}: ")
                self._events[name].append({"time": time.time(), "text": text, "troubled": troubled})

    def of(self, name: str, span: int) -> dict[str, Any]:
        trend = self._trends[span]
        with self._noting:
            events = list(self._events[name])
        signals = trend.of(time.monotonic(), self._board.place[name])
        return {"time": time.time(), "step": trend.step, **signals, "events": events}
