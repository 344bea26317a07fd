"""The verdict on stability, against the compiled law on a plant that python-control made."""

from dataclasses import replace

import numpy as np
from hypothesis import assume, given, settings

from lambdaloop import Controller, margins
from tests.plants import ReferencePlant
from tests.tuning import peer

SCANS = 3000


def growth(model, pid, period):
    """How much more the measurement moves late after a step than early."""
    controller, plant = Controller(pid, period, output=0), ReferencePlant(model, period)
    trace = []
    for scan in range(SCANS):
        plant.step(controller.step(0, plant.pv) + (scan > 1))
        trace.append(plant.pv)
        if abs(plant.pv) > 1e9:
            return np.inf
    early, late = np.split(abs(np.diff(trace, prepend=0)), 2)
    return late.max() / early.max()


@settings(max_examples=60)
@given(peer.loops())
def test_the_verdict_agrees_with_running_the_loop(loop):
    model, pid, period, _ = loop
    ratio = growth(model, pid, period)
    assume(not 0.5 < ratio < 2)  # too slow to tell in this time
    assert margins(model, pid, period=period).stable == (ratio < 1)


@settings(max_examples=20)
@given(peer.loops())
def test_the_running_loop_turns_unstable_at_the_gain_margin(loop):
    model, pid, period, _ = loop
    found = margins(model, pid, period=period)
    assume(found.stable and found.gain < 1000)
    inside, outside = (
        growth(replace(model, gain=model.gain * factor), pid, period)
        for factor in (max(1, 0.9 * found.gain), 1.1 * found.gain)
    )
    assert inside < 1 < outside
