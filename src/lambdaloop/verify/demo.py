"""The demo's example, and its play on a rig."""

import time
from itertools import count
from pathlib import Path

import numpy as np

from lambdaloop import charts
from lambdaloop.config import Config, load
from lambdaloop.config.control import Tuning
from lambdaloop.config.retune import Report, tune_file
from lambdaloop.errors import InputError
from lambdaloop.kernel.codes import Mode
from lambdaloop.rig.console import Console
from lambdaloop.runtime.running import Runtime
from lambdaloop.verify.play import Trace

LOOP, SCENARIO, FILE, CHART = "TIC101", "step-then-load", "dead-time.yaml", "response.html"

_EXAMPLE = """\
# The dead-time process of Shamsuzzoha and Lee. To make it yours, change the model and the tags.
version: 1
period: {period:g}                     # seconds between two scans

loops:
  TIC101:
    model: {{gain: 1.0, lags: [{lag:g}], delay: {delay:g}}}
    tuning: {{rule: shamsuzzoha-fopdt, ms: 1.6}}    # rule: auto tries every rule that fits
    pv: {{range: [0, 100], unit: degC, tag: Loop0.PV, stale_after: 1}}
    out: {{range: [0, 100], unit: "%", tag: Loop0.OUT}}
    handshake: none             # for a bench. On a plant, the DCS must be able to take over.

scenarios:
  step-then-load:
    duration: {duration:g}
    events:
      - {{at: {step:g}, loop: TIC101, setpoint: 55}}
      - {{at: {load:g}, loop: TIC101, load: -5}}
    expect:
      TIC101: {{overshoot: {{max: 0.05}}}}

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  namespace: urn:example:dcs
  security: none
"""
_TIMES = {"period": 0.1, "lag": 10, "delay": 3, "step": 2, "load": 20, "duration": 60}


def tuned_example(folder: Path, speed: float = 1) -> tuple[Config, Report]:
    """Written into `folder`, with every time divided by `speed`."""
    path = folder / FILE
    path.write_text(_EXAMPLE.format(**{key: value / speed for key, value in _TIMES.items()}))
    reports, _ = tune_file(
        load(path), [], Tuning.model_construct(), save=True, progress=lambda *_: None
    )
    return load(path), reports[LOOP]


def keep(config: Config, folder: Path) -> Path:
    """Copy the file for the user. One that they have edited is left alone, in its own folder."""
    try:
        for number in count(1):
            path = Path(f"{folder}-{number}" if number > 1 else folder) / FILE
            if not path.exists() or path.read_bytes() == config.text.encode():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(config.text.encode())
                break
    except OSError as error:
        cure = "Run the demo elsewhere, or give --folder."
        raise InputError(f"{folder}: cannot write there ({error.strerror}). {cure}") from None
    return path


class Play:
    """The scenario on a running loop. Its time begins when the loop is in control."""

    def __init__(self, runtime: Runtime, console: Console) -> None:
        self._runtime, self._console = runtime, console
        self._scenario = runtime.config.scenarios[SCENARIO]
        self._events, self._began = list(self._scenario.events), 0.0
        self.samples: list[tuple[float, float, float, float]] = []
        """Time, sp, pv and out."""

    @property
    def over(self) -> bool:
        return bool(self.samples) and self.samples[-1][0] >= self._scenario.duration

    def advance(self) -> str | None:
        """Call it often. Gives what it has just done."""
        status = self._runtime.statuses([LOOP]).get(LOOP)
        if self.over or not status or not (self._began or status.state.mode == Mode.AUTO):
            return None
        self._began = self._began or time.monotonic()
        now = time.monotonic() - self._began
        self.samples.append((now, status.sp, status.pv, status.out))
        if not self._events or now < self._events[0].at:
            return None
        event = self._events.pop(0)
        if event.load is not None:
            self._console.write({(LOOP, "LOAD"): event.load})
            return f"A load of {event.load:g} hits the plant."
        self._runtime.operate(LOOP, f"{LOOP}: setpoint {event.setpoint:g}", sp=event.setpoint)
        return f"The setpoint steps to {event.setpoint:g}."


def write_chart(path: Path, trace: Trace, live: Play | None = None, speed: float = 1) -> None:
    pv = [
        charts.line("setpoint", trace.time, trace.sp, charts.GREY, shape="hv", dash="dot"),
        charts.line("measurement", trace.time, trace.pv, charts.BLUE),
    ]
    out = [charts.line("output", trace.time, trace.out, charts.GREEN, shape="hv")]
    text = "The process is e<sup>−3s</sup>/(10s + 1). A setpoint step is followed by a load."
    if live and live.samples:
        times, _, pvs, outs = np.array(live.samples).T
        pv.append(
            charts.line("measurement over OPC UA", times * speed, pvs, charts.AMBER, dash="dash")
        )
        out.append(charts.line("output over OPC UA", times * speed, outs, charts.INK, dash="dash"))
        text += f" The run over OPC UA was {speed:g} times as fast, and is stretched to match."
    figure = charts.stack({"Temperature (degC)": pv, "Output (%)": out})
    charts.write_page(path, "lambdaloop demo", [f"<p>{text}</p>", charts.embed(figure)])
