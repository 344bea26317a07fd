import itertools
import json
import random
import signal
import subprocess

import numpy as np
import pytest
import tclab

from lambdaloop import load
from lambdaloop.config import parse
from lambdaloop.config.fitted import save_fit
from lambdaloop.identify.fit import fit_record
from lambdaloop.kernel.image import INPUT, OUTPUT, new_frame
from lambdaloop.kernel.scan import obey, scan_once
from lambdaloop.kernel.world import SENSOR_FAULTS
from lambdaloop.rig.children import running_rig
from lambdaloop.rig.console import Console
from lambdaloop.runtime.build import build
from lambdaloop.runtime.bump import Bump, Plan, Sample
from lambdaloop.runtime.commands import operate, packed
from lambdaloop.runtime.simulation import Simulation
from tests.support import LAMBDALOOP, cli, cli_json, free_port, process, wait_for

LAG = "gain: 2, lags: [20], delay: 5"


class Trial:
    """A bump of the loop A in simulated time. It sees each scan `late` scans after it."""

    def __init__(self, plant=LAG, more="", *, late=0, **plan):
        config = parse(f"version: 1\nperiod: 0.5\nloops:\n  A: {{plant: {{{plant}}}, {more}}}")
        self.bump = Bump(config, "A", Plan(**{"step": 5, "band": (20, 80)} | plan), simulate=True)
        self.simulation, self.late = Simulation(self.bump.config), late
        self.simulation.take_control(at_rest=False)
        self.plants, self.plant = self.simulation.plants, self.simulation.plants.plant("A")
        self.samples, self.moves, self.bump.move = [], [], self._move

    def _move(self, out, _):
        self.moves.append(out)
        self.simulation.command(operate(self.simulation.built, "A", out=out))
        return len(self.samples)

    def run(self, until=lambda: False, scans=100_000):
        simulation = self.simulation
        for _ in range(scans):
            if self.bump.over or until():
                break
            simulation.run(1)
            scan = len(self.samples)
            self.samples.append(Sample.of(scan, scan / 2, simulation.inputs, simulation.outputs))
            if scan >= self.late:
                self.bump.see(self.samples[scan - self.late])
        return self

    def into_the_first_step(self):
        return self.run(lambda: self.moves).run(scans=30)

    @property
    def valve(self):
        return self.samples[-1].status.readback


@pytest.mark.parametrize(
    ("plant", "gain", "total_time"),
    [
        (LAG, 2, 25),
        (f"{LAG}, noise: 0.5", 2, 25),
        ("gain: -1, lags: [100], delay: 10, noise: 0.2", -1, 110),
        ("gain: 1, lags: [3], delay: 100, noise: 0.02", 1, 103),
        ("gain: 1, lags: [80], quantisation: 0.2", 1, 80),
        ("gain: 1, lags: [40, 30], leads: [-60], noise: 0.02", 1, 70),
        ("gain: 1, second_order: [10, 0.2], delay: 3, noise: 0.02", 1, 3),
        ("gain: 0.02, integrator: true, delay: 8, noise: 0.1", 0.02, 8),
        ("gain: 0.02, integrator: true", 0.02, 0),
    ],
)
def test_finds_a_plant_of_which_nothing_is_known(plant, gain, total_time):
    trial = Trial(plant).run()
    assert (trial.bump.problem, trial.bump.not_back) == ("", "")
    assert (trial.moves, trial.valve) == ([55, 50, 45, 50], 50)
    assert trial.samples[-1].time < 30 * max(total_time, 50)
    fit = fit_record(trial.bump.record())
    assert fit.verdict == "good", fit.reasons
    assert fit.model.gain == pytest.approx(gain, rel=0.03)
    assert sum(fit.model.lags) + fit.model.delay == pytest.approx(total_time, rel=0.05, abs=0.1)


def test_waits_until_the_measurement_is_steady():
    trial = Trial()
    trial.plant["load"] = 10
    trial.run(lambda: trial.moves)
    assert trial.samples[-1].pv == pytest.approx(70, abs=0.5)


@pytest.mark.parametrize("late", [0, 20])
@pytest.mark.parametrize("handshake", ["none", "{prefix: A.}"])
@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda trial: trial.bump.interrupt(), "interrupted"),
        (lambda trial: trial.plant.__setitem__("load", 50), "outside the band of 20 to 80"),
        (lambda trial: trial.plant.__setitem__("sensor_fault", SENSOR_FAULTS.index("bad")), "bad"),
    ],
)
def test_puts_the_output_back_at_its_rate_when_it_must_stop(fault, said, handshake, late):
    more = f"handshake: {handshake}, out: {{rate: 0.4}}, pv: {{bad_after: 1}}"
    trial = Trial(LAG, more, late=late).into_the_first_step()
    assert trial.valve == pytest.approx(55)
    fault(trial)
    trial.run()
    assert said in trial.bump.problem
    assert (trial.valve, trial.bump.not_back) == (50, "")
    assert abs(np.diff([sample.status.out for sample in trial.samples])).max() <= 0.2 + 1e-9


def test_scans_from_before_the_step_do_not_count_as_the_output_being_back():
    trial = Trial(LAG, "out: {rate: 0.4}", late=10)
    trial.run(lambda: trial.moves).run(scans=5).bump.interrupt()
    assert trial.run().valve == 50


@pytest.mark.parametrize("outage", [20, 1000])
def test_puts_it_back_when_a_lost_link_returns_or_says_that_it_could_not(outage):
    trial = Trial().into_the_first_step()
    trial.plants.world.head["link_lost"] = True
    trial.run(scans=outage)
    trial.plants.world.head["link_lost"] = False
    trial.run()
    assert "reads are lost" in trial.bump.problem
    assert (trial.plant["applied"], bool(trial.bump.not_back)) == (
        (50, False) if outage == 20 else (55, True)
    )


def test_leaves_the_loop_to_an_operator_who_takes_it_back():
    trial = Trial(LAG, "handshake: {prefix: A.}").into_the_first_step()
    trial.plants.dcs("A")["request"] = False
    trial.run(scans=5)
    assert (trial.bump.over, trial.moves) == (True, [55])
    assert "the operator took it back" in trial.bump.not_back


@pytest.mark.parametrize(
    ("more", "plan", "moves", "said"),
    [
        ("out: {limits: [48, 100]}", {"step": -5}, [55, 50], ""),
        ("out: {limits: [47, 53]}", {}, [], "does not fit its limits"),
        ("out: {limits: [53, 100]}", {}, [], "does not fit its limits"),
        ("", {"band": (60, 70)}, [], "outside the band"),
        ("", {"step": -5, "hold": 10}, [45, 50, 55, 50], ""),
        ("out: {split: [{curve: [[0, 9], [40, 0]]}, {curve: [[40, 0], [100, 60]]}]}", {}, None, ""),
    ],
)
def test_keeps_to_the_limits_and_the_plan(more, plan, moves, said):
    trial = Trial(LAG, more, **plan).run()
    assert trial.moves == ([55, 50, 45, 50] if moves is None else moves)
    assert (said in trial.bump.problem, bool(trial.bump.problem)) == (True, bool(said))
    assert {sample.status.out for sample in trial.samples} == {50, *trial.moves}
    assert (trial.valve, trial.bump.not_back) == (50, "")


def test_gives_up_on_a_valve_that_is_stuck():
    trial = Trial(f"{LAG}, stiction: 20, noise: 0.1", wait=200).run()
    assert (trial.moves, "did not answer" in trial.bump.problem) == ([55, 50], True)


def heating(config, lab, seconds):
    """The production scan on the emulator: gives each scan, and a function for commands."""
    built, inputs, outputs = build(config, writing=True), new_frame(1, INPUT), new_frame(1, OUTPUT)

    def command(**changes):
        batch = packed(operate(built, "T1", **changes))
        obey(built.scan, batch.ctypes.data, len(batch))
        return 0

    for second in seconds:
        lab.update(lab.tstart + second)
        inputs["pv"], inputs["applied"], inputs["written"] = lab.T1, lab.Q1(), second
        scan_once(built.scan, inputs.ctypes.data, outputs.ctypes.data, 0.0, 0)
        lab.Q1(outputs["value"][0, 0])
        yield Sample.of(second, second, inputs, outputs), command


def test_bump_fit_tune_and_run_settle_the_tclab_emulator_with_no_model_given(tmp_path):
    random.seed(1)
    lab, seconds, path = tclab.TCLabModel(synced=False), itertools.count(), tmp_path / "lab.yaml"
    path.write_text(
        "version: 1\nperiod: 1\n"
        "opcua: {endpoint: 'opc.tcp://127.0.0.1', namespace: lab, security: none}\n"
        "loops:\n  T1: {setpoint: 40, pv: {tag: T1}, out: {tag: Q1}, handshake: none}\n"
    )
    bump = Bump(load(path), "T1", Plan(step=40, band=(10, 70)), simulate=False)
    for sample, command in heating(bump.config, lab, seconds):
        bump.move = lambda out, _, command=command: command(out=out)
        bump.see(sample)
        if bump.over:
            break
    assert (bump.problem, lab.Q1()) == ("", 0)
    save_fit(load(path), "T1", fit_record(bump.record()))
    assert load(path).loops["T1"].model.gain == pytest.approx(0.5994, rel=0.03)  # its equations'
    cli_json("tune", path, "--save")
    pv = np.array([s.pv for s, _ in heating(load(path), lab, itertools.islice(seconds, 1500))])
    assert pv.max() - 40 < 0.1 * (40 - pv[0])
    assert pv[-300:].mean() == pytest.approx(40, abs=0.15)


PLANT = """
version: 1
period: 10 ms
opcua: {{endpoint: "opc.tcp://127.0.0.1:{port}", namespace: plant, security: none, timeout: 60}}
x-plant: &plant {{gain: 2, lags: [0.05], delay: 0.02}}
loops:
  OUTER: {{plant: *plant, pv: {{tag: OUTER.PV}}}}
  INNER: {{plant: *plant, setpoint: {{from: OUTER}}, pv: {{tag: I.PV}}, out: {{tag: I.OUT}}}}
  PLAIN:
    plant: *plant
    pv: {{tag: P.PV, stale_after: 1 min}}
    out: {{tag: P.OUT, safe: 0}}
    handshake: none
  LENT:
    plant: {{<<: *plant, dcs: {{shed_to: manual}}}}
    pv: {{tag: L.PV, stale_after: 1 min}}
    handshake: {{prefix: L., timeout: 3}}
"""
TEST = ("--step", 5, "--band", 20, 80)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "plant.yaml").write_text(PLANT.format(port=free_port()))
    return path


def test_the_command_saves_a_record_that_fits_and_the_model(path):
    found = cli_json("bump", path, "PLAIN", *TEST, "--simulate", "--save", "--hold", 0.3)
    assert (found["start"], found["back"], found["saved"]) == (50, True, True)
    model = load(path).loops["PLAIN"].model
    assert [model.gain, *model.lags, model.delay] == pytest.approx([2, 0.05, 0.02], rel=0.01)
    assert cli_json("fit", found["csv"])["model"]["gain"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["LENT"], "Give --write"),
        (["LENT", "--write", "--simulate"], "Give --write"),
        (["LEND", "--write"], 'Did you mean "LENT"'),
        (["OUTER", "--write"], "goes to INNER"),
        (["INNER", "--write"], "plant.yaml:8: loops.INNER.handshake"),
        (["LENT", "--write", "--step", 0], "--step is 0"),
        (["LENT", "--write", "--step", "nan"], "finite"),
        (["LENT", "--write", "--step", 101], "larger than"),
        (["LENT", "--write", "--band", 60, 40], "the lowest"),
        (["LENT", "--write", "--wait", 0.1], "--wait must be above"),
        (["LENT", "--write", "--csv", "plant.yaml"], "File exists"),
        (["LENT", "--write", "--chart", "plant.yaml"], "would overwrite"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(path, arguments, message):
    result = cli("bump", path, *TEST, *arguments)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert [*path.parent.iterdir()] == [path]


def test_over_opc_ua_a_signal_puts_the_output_back_and_no_other_loop_is_written(path):
    def bumping(name):
        command = [*LAMBDALOOP, "bump", path, name, *TEST, "--write", "--hold", "1h", "--json"]
        return process(command, stdout=subprocess.PIPE)

    def lent():
        tags = console.read()
        if tags["LENT", "READY"] and not tags["LENT", "REQUEST"]:
            console.write({("LENT", "REQUEST"): 1})
        return tags["LENT", "APPLIED"] == tags["PLAIN", "OUT"] == 55

    with (
        running_rig(path),
        Console(load(path)) as console,
        bumping("PLAIN") as plain,
        bumping("LENT") as with_handshake,
    ):
        console.write({("INNER", "OUT"): 123})
        wait_for(lent, "both steps")
        for child, stop in ((with_handshake, signal.SIGINT), (plain, signal.SIGHUP)):
            child.send_signal(stop)
            found = json.loads(child.communicate()[0])
            assert (child.returncode, found["back"]) == (1, True)
            assert "55.0" in (path.parent / found["csv"]).read_text("utf-8")
        tags = console.read()
    assert (tags["PLAIN", "OUT"], tags["LENT", "APPLIED"], tags["LENT", "READY"]) == (50, 50, 0)
    assert tags["INNER", "OUT"] == 123
