"""Every fault of the handshake, with the rig and the runtime as processes and TCP between them."""

import json
from contextlib import ExitStack

import numpy as np
import pytest
from typer.testing import CliRunner

from lambdaloop.cli import build_app
from lambdaloop.config import load
from lambdaloop.rig.console import Console
from lambdaloop.verify.acceptance import sheet
from lambdaloop.verify.acceptance.faults import FAULTS
from lambdaloop.verify.acceptance.trial import Trial, moves_around
from lambdaloop.verify.hil.gateway import Gateway
from lambdaloop.verify.hil.station import station
from tests.support import cli

HEAD = """
version: 1
period: 20 ms
opcua: {endpoint: "ENDPOINT", namespace: "urn:test", security: none}
x-loop: &loop
  model: {gain: 1, lags: [0.3], delay: 0.05}
  pid: {action: reverse, kc: 0.8, ti: 0.25}
  pv: {stale_after: 0.4, bad_after: 0.25, tag: FLOW.PV}
  handshake: {timeout: 0.5, prefix: FLOW.}
loops:
  FLOW: *loop
"""
MORE = """
  OUTER: {<<: *loop, pv: {stale_after: 0.4}, handshake: {timeout: 0.5, target: setpoint}}
  WINDS: {<<: *loop, pv: {stale_after: 0.4}, handshake: {timeout: 0.5}, tracking_time: 1 h}
  CARELESS: {<<: *loop, pv: {}, handshake: {timeout: 0.5}, plant: {dcs: {watchdog: false}}}
"""
STALLED = "this machine stalled"


class Bench:
    """One rig, and one gateway's process that passes from loop to loop."""

    def __init__(self, path, around):
        self.path, self._around, self._trial = path, around, None
        self._gateway = around.enter_context(Gateway(load(path)))
        self.station = around.enter_context(station(load(path)))

    def trial(self, name):
        if not self._trial or self._trial.name != name:
            self.leave()
            self._trial = Trial(self.station, name, self._gateway, self._around, None)
        return self._trial

    def leave(self):
        if self._trial:
            self._trial.stop()
            self._gateway, self._trial = self._trial.gateway, None


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    path = tmp_path_factory.mktemp("acceptance") / "plant.yaml"
    path.write_text(HEAD.replace("ENDPOINT", "opc.tcp://127.0.0.1:4840") + MORE)
    with ExitStack() as around:
        bench = Bench(path, around)
        bench.trial("FLOW").spare()
        yield bench
        bench.leave()


def calmly(attempt):
    """A stall as long as the time-out rightly sheds a loop, and then proves nothing."""
    for _ in range(10):
        if STALLED not in str(result := attempt()):
            break
    return result


@pytest.mark.parametrize("name", [name for name in FAULTS if name != "saturated"])
def test_with_the_output_as_the_target(bench, name):
    row = calmly(lambda: sheet.attempt(bench.trial("FLOW"), name))
    assert row.result == "pass", row.found
    assert "no other loop" not in row.found


@pytest.mark.parametrize("name", ["operator", "saturated"])
def test_with_the_setpoint_as_the_target(bench, name):
    row = calmly(lambda: sheet.attempt(bench.trial("OUTER"), name))
    assert row.result == "pass", row.found


def test_a_gateway_that_winds_up_fails(bench):
    trial = bench.trial("WINDS")
    trial.loop = trial.loop.model_copy(update={"tracking_time": None})
    row = sheet.attempt(trial, "limits")
    assert row.result == "fail"
    assert "wound up" in row.found or STALLED in row.found


def test_a_dcs_with_its_watchdog_removed_fails(bench, tmp_path):
    bench.leave()
    result = cli(
        *("hil", bench.path, "--acceptance", "--rig", bench.station.endpoint, "--write"),
        *("--loop", "CARELESS", "--fault", "hung", "--report", tmp_path / "sheet.html"),
    )
    assert result.exit_code == 1
    assert "FAILED: 0 passed, 1 failed" in result.stdout
    assert "still granted" in result.stdout or STALLED in result.stdout
    assert "<td>FAIL</td>" in (tmp_path / "sheet.html").read_text("utf-8")


def test_on_a_sites_dcs_the_operator_is_asked_and_acts(bench, tmp_path, monkeypatch):
    bench.leave()
    path, told = tmp_path / "site.yaml", []
    path.write_text(HEAD.replace("ENDPOINT", bench.station.endpoint))
    deeds = {
        "FLOW: request the gateway.": {("FLOW", "REQUEST"): True},
        "FLOW: trip the interlock.": {("FLOW", "INTERLOCK"): True},
        "FLOW: reset the interlock.": {("FLOW", "INTERLOCK"): False},
    }

    def operator(text):
        told.append(text)
        console.write(deeds[text])

    def walk():
        told.clear()
        options = ["--dcs", "--write", "--fault", "interlock", "--fault", "stop", "--json"]
        result = CliRunner().invoke(
            build_app(), ["hil", str(path), "--acceptance", *options], input="y\nyes\n"
        )
        return json.loads(result.stdout)

    monkeypatch.setattr("lambdaloop.cli.hil._instruct", operator)
    monkeypatch.setattr("lambdaloop.verify.acceptance.trial.FOR_A_PERSON", 0)
    with Console(load(path)) as console:
        found = calmly(walk)
    results = {name: row["result"] for name, row in found["acceptance"].items()}
    assert results == {"interlock": "pass", "stop": "skipped"}, found
    assert told == [*deeds]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("", ["--dcs"], "add --write"),
        ("", ["--rig", "opc.tcp://127.0.0.1:4840"], "add --write"),
        ("", ["--fault", "kiled"], 'Did you mean "killed"'),
        ("", ["--loop", "FLOWW"], 'Did you mean "FLOW"'),
        ("", ["--within", "5"], "is not for --acceptance"),
        ("  B: {<<: *loop, handshake: none}", ["--loop", "B"], "has no handshake"),
        (
            "  B: {<<: *loop, handshake: none, out: {tag: B}}",
            ["--dcs", "--write"],
            "left alone with a killed gateway",
        ),
    ],
)
def test_what_cannot_be_tried_is_refused_before_anything_starts(tmp_path, change, options, message):
    (tmp_path / "a.yaml").write_text(HEAD.replace("ENDPOINT", "opc.tcp://127.0.0.1:4840") + change)
    result = cli("hil", tmp_path / "a.yaml", "--acceptance", *options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_sheet_on_which_all_was_skipped_does_not_pass():
    assert not sheet.accepted([sheet.Row("stop", "", "", "skipped", "declined")])


@pytest.mark.parametrize("later", [0, 3])
def test_a_step_at_or_just_after_a_transfer_stands_out_from_a_ramp(later):
    times, ramp = [(float(i), float(i)) for i in range(30)], 0.25 * np.arange(30)
    assert moves_around(times, [*ramp], 10, 1.0) == (0.25, 0.25)
    ramp[10 + later :] += 3
    assert moves_around(times, [*ramp], 10, 1.0) == (3.25, 0.25)


def test_a_late_look_does_not_make_a_ramp_a_step():
    moments = [0, 1, 2, 12, 13, 14]
    assert moves_around([(t, t) for t in moments], moments, 3, 1.0)[0] == 1
