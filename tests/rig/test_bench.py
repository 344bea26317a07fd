"""The rig's plants behind their tags, on a clock that the test moves."""

import math

import numpy as np
import pytest
from asyncua.ua import StatusCodes

from lambdaloop.config import needs, parse
from lambdaloop.config.tags import Tag
from lambdaloop.rig import tags, wiring
from lambdaloop.rig.bench import Bench

FILE = """
version: 1
period: 100 ms
opcua: {endpoint: "opc.tcp://127.0.0.1:4840", namespace: "urn:test", security: none}
signals:
  SAME: {tag: A.PV}
loops:
  A:
    model: {gain: 2, lags: [3], delay: 0.45}
    pv: {tag: A.PV}
    out: {tag: A.OUT}
  COUNTS:
    model: {gain: 1, lags: [1]}
    pv: {range: [0, 10], tag: AI, raw: [0, 27648]}
    out: {tag: AQ, raw: [4, 20]}
  STICKY:
    model: {gain: 1, lags: [1]}
    plant: {stiction: {band: 2, jump: 1.5}}
  LENT:
    model: {gain: 1, lags: [1]}
    handshake: {prefix: L., tags: {REQUEST: BOTH}}
  LENT_TOO:
    model: {gain: 1, lags: [1]}
    handshake: {prefix: M., tags: {REQUEST: BOTH}}
"""


class Desk:
    def __init__(self):
        self.time = 0.0
        self.bench = Bench(parse(FILE), lambda: self.time)

    def number(self, name):
        known = (Tag(uri, name) for uri in ("urn:test", tags.NAMESPACE, wiring.NAMESPACE))
        return np.array([next(self.bench.numbers[t] for t in known if t in self.bench.numbers)])

    def __getitem__(self, name):
        return self.bench.read(self.number(name))[0][0]

    def status(self, name):
        return self.bench.read(self.number(name))[1][0]

    def write(self, name, value):
        return self.bench.write(self.number(name), np.array([float(value)]))[0]

    def wait(self, seconds):
        for _ in range(round(seconds / 0.1)):
            self.time += 0.1 + 1e-9
            self.bench.catch_up()


@pytest.fixture
def desk():
    return Desk()


def test_a_step_and_then_a_load_follow_the_closed_form(desk):
    def step(time):
        return 2 * -math.expm1(-(time - 0.45) / 3)

    desk.write("A.OUT", 60)
    desk.wait(2)
    assert desk["A.PV"] == pytest.approx(50 + 10 * step(2), abs=1e-9)
    desk.write("A.LOAD", -4)
    desk.wait(1)
    assert desk["A.PV"] == pytest.approx(50 + 10 * step(3) - 4 * step(1), abs=1e-9)


def test_raw_tags_are_in_counts_and_whole_only_if_there_are_many(desk):
    assert (desk["AI"], desk["AQ"]) == (pytest.approx(13824), pytest.approx(12))
    types = [desk.bench.tags[desk.number(name)[0]].type for name in ("AI", "AQ")]
    assert types == [tags.INT16, tags.FLOAT]
    desk.write("AQ", 8)
    assert desk["COUNTS.OUTPUT"] == pytest.approx(25)


def test_a_sensor_fault_shows_in_its_own_tag_alone(desk):
    desk.write("A.SENSOR", 1)
    desk.write("COUNTS.SENSOR", 3)
    desk.wait(0.1)
    assert desk.status("A.PV") == desk.status("AI") == StatusCodes.BadSensorFailure
    assert desk.status("A.OUT") == desk.status("A.READING") == desk.status("STICKY.PV") == 0
    desk.write("A.SENSOR", 2)
    assert desk.status("A.PV") == StatusCodes.Uncertain


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("A.OUT", math.nan, "BadOutOfRange"),
        ("A.LOAD", math.inf, "BadOutOfRange"),
        ("A.SENSOR", 5, "BadOutOfRange"),
        ("CLOCK_ERROR", 1e20, "BadOutOfRange"),
        ("A.PV", 1, "BadNotWritable"),
        ("L.GRANTED", 1, "BadNotWritable"),
    ],
)
def test_a_bad_write_is_refused_and_changes_nothing(desk, name, value, status):
    before = desk[name]
    assert desk.write(name, value) == getattr(StatusCodes, status)
    desk.wait(1)
    assert (desk[name], desk["A.PV"]) == (before, 50)


def test_a_value_that_is_no_number_reaches_the_dcs_which_judges_it(desk):
    assert desk.write("L.VALUE", math.nan) == 0
    assert math.isnan(desk["L.VALUE"])


def test_a_write_to_a_shared_tag_reaches_every_loop(desk):
    desk.write("BOTH", 1)
    desk.wait(0.1)
    assert desk["L.INIT_ID"] == desk["M.INIT_ID"] == 1


def test_a_valve_on_its_way_does_not_stick_between_two_scans(desk):
    positions = []
    for demand in (53, 53.2, 53.4, 53.6):
        desk.write("STICKY.OUT", demand)
        desk.wait(0.1)
        positions.append(desk["STICKY.POSITION"])
    assert positions == pytest.approx([52.5, 52.7, 52.9, 53.1])  # band − jump behind
    desk.wait(0.2)
    desk.write("STICKY.OUT", 53.8)
    desk.wait(0.1)
    assert desk["STICKY.POSITION"] == pytest.approx(53.1)


def test_a_stall_of_the_rig_is_counted_and_not_made_up(desk):
    began = desk["TIME"]
    desk.time += 10.001
    desk.bench.catch_up()
    assert desk["TIME"] - began < 0.3
    assert desk["TIME"] - began + desk["LOST_TIME"] == pytest.approx(10)


def test_a_reset_brings_all_back_to_rest_and_a_pause_keeps_it_there(desk):
    for name, value in {"A.OUT": 60, "A.LOAD": 3, "A.REFUSE": 1}.items():
        desk.write(name, value)
    desk.wait(1)
    desk.write("PAUSED", 1)
    desk.write("RESET", 1)
    assert desk.write("A.OUT", 70) == 0
    desk.wait(1)
    assert (desk["A.PV"], desk["A.LOAD"], desk["RESET"]) == (50, 0, 0)


def test_the_tags_that_are_made_up_are_all_that_a_run_needs():
    bare = parse("""
version: 1
period: 1
signals: {"i=1": {}}
loops:
  OUTER: {model: {gain: 1, lags: [9]}}
  ns=2: {model: {gain: 1, lags: [1]}, setpoint: {from: OUTER}, handshake: {timeout: 5}}
  SPLIT: {model: {gain: 1, lags: [1]}, out: {split: [{curve: [[0, 0], [100, 100]]}]}}
""")
    assert [*needs.connection(bare)]
    assert not [*needs.connection(wiring.wired(bare)), *needs.handshakes(wiring.wired(bare))]
    assert Tag(wiring.NAMESPACE, "ns=2.Edge.VALUE") in Bench(bare).numbers
