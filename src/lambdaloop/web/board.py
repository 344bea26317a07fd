"""The loops as the API shows them: built once a scan at most, however many clients ask."""

import math
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from lambdaloop.config import Config
from lambdaloop.kernel.codes import Reason
from lambdaloop.kernel.image import OUTPUT, cell_index
from lambdaloop.runtime.running import Runtime
from lambdaloop.runtime.status import LoopStatus, State, word

FIELDS = ("sp", "pv", "out", "target", "readback", "limited", "state")
_LOOPS_AT_ONCE = 100
"""Compiled code keeps the GIL until it returns, so a large answer is encoded in pieces."""
_REST = 10
"""An answer is kept this many times as long as it took to build, however short the period."""
_LONGEST_KEPT = 1.0


class Board:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.names = list(runtime.config.loops)
        self.place = {name: i for i, name in enumerate(self.names)}
        self._lanes = np.array([runtime.built.layout.lane(name) for name in self.names])
        self._cells = np.column_stack([cell_index(OUTPUT, f, self._lanes) for f in FIELDS])
        self._config: Config | None = None
        self._settings: list[dict[str, Any]] = []
        self._words: dict[tuple[float, float], dict[str, Any]] = {}

    def values(self, first: int = 0, end: int | None = None) -> NDArray[np.float64]:
        """The FIELDS of these loops in the newest scan, a row for each."""
        with self.runtime.engine.newest() as (_, frame):
            return np.asarray(frame.view(float)[self._cells[first:end]])

    def loops(self, first: int = 0, end: int | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
        config = self.runtime.config
        if config is not self._config:
            self._config, self._settings = config, [_settings(config, n) for n in self.names]
        rows = self.values(first, end).tolist()
        for i, (sp, pv, out, target, applied, limited, code) in enumerate(rows, first):
            words = self._words.get((limited, code)) or self._spell(limited, code)
            numbers = {"sp": sp, "pv": pv, "out": out, "applied": applied, "sp_target": target}
            yield self.names[i], {**words, **numbers, **self._settings[i]}

    def loop(self, name: str) -> dict[str, Any]:
        return next(self.loops(self.place[name], self.place[name] + 1))[1]

    def all_as_json(self) -> bytes:
        loops, pieces = self.loops(), []
        while some := dict(islice(loops, _LOOPS_AT_ONCE)):
            pieces.append(as_json(some)[1:-1])
        return b"{%s}" % b",".join(pieces)

    def _spell(self, limited: float, code: float) -> dict[str, Any]:
        status = LoopStatus.of_codes(code, limited)
        state = status.state
        words = self._words[limited, code] = status.as_json() | {
            "selected": state.selected,
            "remote": state.remote,
            "control": self._who_has_control(state),
            "troubled": state.troubled,
            "sp_quality": word(state.sp_quality),
            "shed": state.shed or None,
        }
        return words

    def _who_has_control(self, state: State) -> str:
        if not (self.runtime.write or self.runtime.simulate):
            return "dcs"
        if state.in_control:
            return "gateway"
        others = {
            Reason.NOT_GRANTED: "dcs",
            Reason.OTHER_GATEWAY: "other gateway",
            Reason.NOT_HEARD: "inner loop",
        }
        return others.get(state.reason, "unknown")


def _settings(config: Config, name: str) -> dict[str, Any]:
    loop = config.loops[name]
    return {
        "description": loop.description,
        "pv_unit": loop.pv.unit,
        "pv_range": loop.pv.range,
        "sp_limits": loop.sp_limits,
        "out_unit": loop.out.unit,
        "out_range": config.out_range(name),
        "out_limits": config.out_limits(name),
        "modes": ("manual", "auto", "cascade") if loop.setpoint.has_source else ("manual", "auto"),
    }


def as_json(value: object) -> bytes:
    return to_json(value, inf_nan_mode="null")


class Kept:
    """An answer that is built again only after another scan, or to show that none has come."""

    def __init__(self, runtime: Runtime, build: Callable[[], bytes]) -> None:
        self._engine, self._build = runtime.engine, build
        self._answer, self._scans, self._fresh_until = b"", -1, -math.inf

    def __call__(self) -> bytes:
        with self._engine.newest() as (scans, _):
            outdated = scans != self._scans
        overdue = time.monotonic() - self._fresh_until
        if overdue >= (0 if outdated else _LONGEST_KEPT):
            began = time.thread_time()
            self._answer, self._scans = self._build(), scans
            self._fresh_until = time.monotonic() + _REST * (time.thread_time() - began)
        return self._answer

    def forget(self) -> None:
        self._scans, self._fresh_until = -1, -math.inf
