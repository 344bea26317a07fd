"""The soak's checks must be able to fail."""

from math import isnan, nan

import numpy as np
import pytest

from benchmarks.endurance.audit import audit
from benchmarks.endurance.plant import HIGH, RATE
from benchmarks.endurance.witness import WATCHED, Witness

LOST_AND_MOVED = [(True, 50, 50), (False, nan, nan), (False, 40, 40)]
"""For each scan: whether in automatic, the output that was read back, and the one written."""


def audited(rows):
    scans = np.array(rows, float)[:, :, np.newaxis]
    return audit((i, auto == 1, had, value) for i, (auto, had, value) in enumerate(scans))


def test_a_transfer_onto_a_moved_valve_is_counted_and_passes():
    found = audited([*LOST_AND_MOVED, (True, 40, 40), (True, 40, 40.2)])
    assert (found.transfers, found.trials) == (1, 1)
    assert found.step == found.outside == found.too_fast == 0


def test_a_return_to_the_old_output_is_a_step():
    assert audited([*LOST_AND_MOVED, (True, 40, 50)]).step == 10


def test_a_transfer_with_no_read_back_never_passes():
    blind = [(False, nan, nan), (True, 50, 50)]
    assert isnan(audited([*blind, *LOST_AND_MOVED, (True, 40, 40)]).step)


@pytest.mark.parametrize("value", [HIGH + 1e-9, nan])
def test_an_output_outside_the_limits_is_found(value):
    assert audited([(True, HIGH, HIGH), (True, HIGH, value)]).outside == 1


def test_an_output_beyond_the_rate_limit_is_found():
    assert audited([(True, 50, 50), (True, 50, 50.21)]).too_fast == 1


class StillPlant:
    """A console on two loops, of which the second has a handshake and is granted."""

    def __init__(self):
        self.tags = {(None, "TIME"): 1.0, ("L0", "OUTPUT"): 50.0}
        self.tags |= {("L1", tag): 1.0 for tag in WATCHED[1:]}
        self.tags |= {("L1", "OUTPUT"): 50.0, ("L1", "VALUE"): 50.0}
        self.keys = [*self.tags]

    def read_array(self):
        return np.array([*self.tags.values()])

    def write(self, changes):
        pass


@pytest.mark.parametrize(
    ("tag", "value", "stepped", "outside"),
    [
        (("L0", "OUTPUT"), 50.1, False, 0),
        (("L1", "OUTPUT"), 60, True, 0),
        (("L0", "OUTPUT"), HIGH + 1, True, 1),
        (("L1", "VALUE"), nan, False, 1),
    ],
)
def test_the_witness_sees_a_jump_and_a_broken_limit(monkeypatch, tag, value, stepped, outside):
    monkeypatch.setattr("benchmarks.endurance.witness.monotonic", lambda: 0.0)
    plant = StillPlant()
    witness = Witness(plant, 2, np.random.default_rng(0))
    witness.look()
    plant.tags[tag] = value
    witness.look()
    assert (witness.step > RATE, witness.outside) == (stepped, outside)
