import json
import math
from types import SimpleNamespace

import numpy as np
import pytest

from lambdaloop.links.protocol import LinkStatus
from lambdaloop.web import pacing
from lambdaloop.web.history import Trend


def test_a_trend_keeps_the_extremes_of_each_step_and_leaves_gaps_empty():
    trend = Trend(span=40, points=4, loops=2)
    for now, value in [(1000, 9), (1020, 1), (1021, 5), (1029, 3), (1040, math.nan), (1041, 7)]:
        trend.add(now, np.array([[0, 0, 0], [0, value, 0]], np.float32))
    nan = math.nan
    expected = {"low": [nan, 1, nan, 7], "high": [nan, 5, nan, 7]}
    assert json.dumps(trend.of(1045, 1)["pv"]) == json.dumps(
        {key: [*map(float, values)] for key, values in expected.items()}
    )
    assert np.isnan(trend.of(1e9, 1)["pv"]["low"]).all()


def test_a_sample_that_is_a_little_late_leaves_no_gap():
    trend = Trend(span=2, points=4, loops=1)
    for now, value in [(1000.1, 1), (1001.6, 2)]:
        trend.add(now, np.full((1, 3), value, np.float32))
    assert trend.of(1001.7, 0)["out"]["low"] == [1, 2, 2, 2]


@pytest.fixture
def clock(monkeypatch):
    """Simulated time for every pacer, so no server may be running in this module."""
    clock = SimpleNamespace(now=100.0, cpu=0.0, link=LinkStatus(), written_at=math.inf)

    def sleep(seconds):
        clock.now += seconds
        if clock.now >= clock.written_at:
            clock.link.next_read = clock.now  # a link that is never idle

    time = SimpleNamespace(monotonic=lambda: clock.now, thread_time=lambda: clock.cpu, sleep=sleep)
    monkeypatch.setattr(pacing, "time", time)
    return clock


def test_clients_that_never_pause_get_a_quarter_of_a_core(clock):
    pacer = pacing.Pacer(lambda: clock.link)
    while clock.now < 200:
        pacer.pause()
        clock.now, clock.cpu = clock.now + 0.003, clock.cpu + 0.003
    assert clock.cpu == pytest.approx(25, abs=0.1)


def test_the_little_work_of_a_quiet_night_does_not_delay_the_first_request(clock):
    pacer = pacing.Pacer(lambda: clock.link)
    pacer.pause()
    clock.now, clock.cpu = 30_000, 100
    pacer.pause()
    assert clock.now == 30_000


@pytest.mark.parametrize(
    ("read_in", "written_in", "waits"),
    [(0.05, 0.06, 0), (0.005, 0.02, 0.02), (-0.01, 0.03, 0.03), (0, math.inf, 0.1), (-5, 1, 0)],
)
def test_a_request_waits_out_one_exchange_of_the_link(clock, read_in, written_in, waits):
    clock.link.next_read, clock.written_at = 100 + read_in, 100 + written_in
    pacing.Pacer(lambda: clock.link).pause()
    assert clock.now - 100 == pytest.approx(waits, abs=0.0021)
