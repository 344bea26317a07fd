"""`lambdaloop demo`"""

import logging
import os
import secrets
import shlex
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from lambdaloop.cli.run import control
from lambdaloop.cli.signals import Signals, catching_signals
from lambdaloop.errors import InputError, RunError
from lambdaloop.web.site import TOKEN_VARIABLE, Site

if TYPE_CHECKING:
    from lambdaloop.runtime.running import Runtime
    from lambdaloop.verify.demo import Play

SPEED = 5
"""The plant on the rig is this much quicker than the published one, to keep the demo short."""
_GIVE_UP = 120.0  # seconds


def demo(
    address: Annotated[
        str | None, typer.Argument(metavar="[HOST:PORT]", help="For --web. By default port 8080.")
    ] = None,
    web: Annotated[
        bool, typer.Option("--web", help="Keep running, with the operator page.")
    ] = False,
    folder: Annotated[Path, typer.Option(help="For its file and chart.")] = Path("lambdaloop-demo"),
) -> None:
    """Tune and verify a loop, then control a simulated plant over OPC UA. It needs no set-up."""
    if address and not web:
        raise InputError("An address is for the operator page. Add --web.")
    site = _site(address) if web else None
    logging.getLogger("lambdaloop").setLevel(logging.INFO if web else logging.WARNING)
    with catching_signals() as signals, TemporaryDirectory() as scratch:
        file = _show(signals, Path(scratch), folder, site)
    quoted = shlex.quote(str(file))
    print(
        f"\nNext, copy the file, put your own model in it, and tune it:\n"
        f"  cp {quoted} my-loop.yaml\n"
        f"  lambdaloop tune my-loop.yaml --save\n"
        f"  lambdaloop verify my-loop.yaml --report report.html\n"
        f"With no model yet, `lambdaloop fit` finds one in a step test."
    )


def _site(address: str | None) -> Site:
    token = os.environ.get(TOKEN_VARIABLE) or secrets.token_urlsafe(9)
    try:
        return Site.at(address or "127.0.0.1:8080", token=token)
    except InputError:
        if address:
            raise
        return Site.at("127.0.0.1:0", token=token)


def _show(signals: Signals, scratch: Path, folder: Path, site: Site | None) -> Path:
    from lambdaloop.rig.children import RigProcess
    from lambdaloop.rig.console import Console
    from lambdaloop.runtime.running import Runtime
    from lambdaloop.verify import demo as example
    from lambdaloop.verify.play import play_traced

    config, report = example.tuned_example(scratch)
    file, gains, margins = example.keep(config, folder), report["pid"], report["margins"]
    _say("1. Tune. The process is exp(-3s)/(10s + 1), from Shamsuzzoha and Lee.")
    _say(f"   kc {gains['kc']:.3g}, ti {gains['ti']:.3g} s, td {gains['td']:.3g} s and a filter")
    _say(f"   Ms {margins['ms']:.2f}, gain margin {margins['gain']:.2f}. Saved in {file}")

    speed = 1 if site else SPEED
    live, _ = example.tuned_example(scratch, speed)
    with RigProcess(Path(live.file), port=0) as rig:
        _say(
            "2. Verify, in simulated time. The first start compiles the scan, which takes a while."
        )
        scenario = config.scenarios[example.SCENARIO]
        outcome, traces = signals.unless_stopped(lambda: play_traced(config, scenario))
        chart, scores = file.with_name(example.CHART), outcome.scores[example.LOOP]
        example.write_chart(chart, traces[example.LOOP])
        if not outcome.passed:
            raise RunError("\n".join(failure.text for failure in outcome.failures))
        overshoot, settling = scores["overshoot"], scores["settling"]
        _say(f"   Passed. Overshoot {overshoot:.0%}, settled in {settling:.1f} s.")
        _say(f"   The chart is {chart}")

        rig.wait_until_serving(lambda: signals.stop)
        quicker = f", {speed} times as quick" * (speed > 1)
        _say(f"3. Control a simulated plant{quicker}, over OPC UA at {rig.endpoint}")
        assert live.opcua
        opcua = live.opcua.model_copy(update={"endpoint": rig.endpoint})
        live = live.model_copy(update={"opcua": opcua})
        runtime = signals.unless_stopped(lambda: Runtime(live, write=True))
        with Console(live) as console:
            play = example.Play(runtime, console)
            _control(runtime, play, signals, site)
    example.write_chart(chart, traces[example.LOOP], play, speed)
    return file


def _control(runtime: "Runtime", play: "Play", signals: Signals, site: Site | None) -> None:
    from lambdaloop.runtime.status import timing_line

    shown = -1

    def each_poll() -> bool:
        nonlocal shown
        signals.stop |= signals.reload  # here it is a closed terminal
        signals.reload = False
        if done := play.advance():
            _say(f"   {done}")
        if play.samples and not site and int(play.samples[-1][0]) > shown:
            shown = int(play.samples[-1][0])
            _say("   {:4.0f} s   sp {:5.2f}   pv {:5.2f}   out {:5.2f}".format(*play.samples[-1]))
        return play.over and not site

    with ExitStack() as around:
        if site:
            _say(f"   The operator page is at {around.enter_context(site.serving(runtime))}")
            if not os.environ.get(TOKEN_VARIABLE):
                _say(f"   To change something there, give the token {site.token}")
            _say("   Ctrl-C stops the demo.")
        summary = control(runtime, signals, None if site else _GIVE_UP, until=each_poll)
    if not (play.over or signals.stop):
        raise RunError(f"The demo's loop did not get control. {runtime.link.detail}")
    _say(f"   {timing_line(summary)}")


def _say(text: str) -> None:
    print(text, flush=True)
