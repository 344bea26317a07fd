"""The production runtime as a process that takes orders: a line of JSON in, a line out.

It stops cleanly when its input closes. `gateway.py` is the other end.
"""

import json
import logging
import math
import signal
import sys
import time
from typing import Any

import numpy as np

from lambdaloop.config import Config, load
from lambdaloop.errors import InputError, RunError
from lambdaloop.kernel.clock import SECOND
from lambdaloop.kernel.codes import Op
from lambdaloop.kernel.state import SETTINGS
from lambdaloop.kernel.tiles import column, fill
from lambdaloop.rig.wiring import reached_at
from lambdaloop.runtime.commands import Command
from lambdaloop.runtime.running import Runtime

_WALL_CLOCK = time.time_ns


class Puppet:
    """Each public method is an order."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._runtime: Runtime
        self._is_running = False

    def start(self, endpoint: str, secured: bool, on_a_rig: bool, at_rest: bool) -> None:
        config = reached_at(self._config, endpoint, secured=secured)
        self._runtime = Runtime(config, write=True, vet=not on_a_rig)
        self._lanes = [self._runtime.built.layout.lane(name) for name in config.loops]
        self._round_trips: list[float] = []
        if at_rest:
            self._rest()
        self._is_running = True
        self._runtime.start()

    def _rest(self) -> None:
        """As a simulation begins: each setpoint lies on its measurement until `release`."""
        config, layout, scan = self._runtime.built[:3]
        loops, ratios = scan.loops, scan.strategies["lane"][scan.strategies["ratio_signal"] >= 0]
        target, manual = column(loops, "target"), column(loops, "manual")
        frozen_after, place = column(loops, "frozen_after"), SETTINGS.index("frozen_after")
        limits = [i for i in map(layout.lane, config.overridden_by) if not math.isnan(target[i])]
        self._release = [
            *(Command(Op.SETPOINT, i, value=target[i]) for i in limits),
            *(Command(Op.CASCADE, i) for i in ratios),
            *(Command(Op.MANUAL, i) for i in ratios if manual[i]),
            *(Command(Op.RESEED, i) for i in (*limits, *ratios)),
            *(Command(Op.SETTING, i, place, frozen_after[i]) for i in layout.slots),
        ]
        fill(loops, "remote", ratios, False)
        loops["target"], loops["frozen_after"] = math.nan, math.inf

    def release(self) -> None:
        loops = self._runtime.built.scan.loops
        loops["countdown"] = loops["unchanged_for"] = 0
        self._runtime.engine.post(self._release, ("the scenario begins", None))

    def post(self, commands: list[list[Any]]) -> None:
        self._runtime.engine.post([Command(*each) for each in commands], ("an event", None))

    def view(self) -> dict[str, Any]:
        runtime, engine = self._runtime, self._runtime.engine
        runtime.poll()
        with engine.newest() as (scans, frame):
            loops = [column(frame, field)[self._lanes].tolist() for field in ("sp", "out", "state")]
        if runtime.link.connected:
            self._round_trips.append(runtime.link.round_trip)
        return {
            "loops": loops if scans else None,
            "next_scan": engine.timing["deadline"] / SECOND,
            "overruns": int(engine.timing["overruns"]),
            "connected": runtime.link.connected,
            "connections": runtime.link.connections,
            "detail": runtime.link.detail,
        }

    def stop(self) -> dict[str, Any] | None:
        """Gives the timing."""
        if not self._is_running:
            return None
        self._is_running = False
        timing, trips = self._runtime.stop(), np.array(self._round_trips or [math.nan]) * 1e3
        del timing["loops"]
        round_trip = {"p50": np.median(trips), "max": trips.max()}
        return timing | {"late_reads": self._runtime.link.late_reads, "round_trip_ms": round_trip}

    def hang(self) -> None:
        """No more scans, while the link's thread goes on."""
        self._runtime.engine.halt()

    def set_beat(self, name: str, beat: int) -> None:
        built = self._runtime.built
        fill(built.scan.loops, "beat", np.array([built.layout.lane(name)]), beat)

    def step_clock(self, seconds: float) -> None:
        """For this process, as far as Python can: the system's clock is not ours to set."""
        time.time_ns = lambda: _WALL_CLOCK() + round(seconds * SECOND)
        time.time = lambda: time.time_ns() / SECOND


def main() -> None:
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    puppet = None
    try:
        puppet = Puppet(load(sys.argv[1]))
        for line in sys.stdin:
            order, arguments = json.loads(line)
            print(json.dumps(getattr(puppet, order)(*arguments)), flush=True)
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        if puppet:
            puppet.stop()


if __name__ == "__main__":
    main()
