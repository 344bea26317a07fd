"""The same sampled loops in python-control, for delays of whole periods."""

import math
from dataclasses import replace

import control
import numpy as np
from hypothesis import strategies as st

from lambdaloop import PID, Model
from tests.plants import s, transfer_function


def process(model, period):
    g = control.sample_system(control.ss(transfer_function(model)), period)
    count = round(model.delay / period)
    return g * control.ss(control.tf(1, [1] + [0] * count, period)) if count else g


def tustin(transfer, period):
    system = control.ss(transfer)
    if not system.nstates:
        return control.ss([], [], [], system.D, period)
    return control.sample_system(system, period, "tustin")


def controller(pid, period):
    law = control.tf(pid.kp, 1)
    if pid.ki:
        law += pid.ki / s
    if pid.kd:
        law += pid.kd * s / (pid.tf * s + 1)
    return tustin(law * control.tf(pid.filter_num[::-1], pid.filter_den[::-1]), period)


def setpoint_filter(pid, period):
    """The setpoint weights, as a filter in front of a controller that acts on the error."""

    def path(b, c):
        return [b * pid.kp * pid.tf + c * pid.kd, b * pid.kp + pid.ki * pid.tf, pid.ki]

    return tustin(control.tf(path(pid.b, pid.c), path(1, 1)), period)


def sensor(period, lag):
    share = 1 - math.exp(-period / lag) if lag else 1
    return control.ss(control.tf([share, 0], [1, share - 1], period))


def loop_gain(model, pid, period, pv_filter):
    return sensor(period, pv_filter) * process(model, period) * controller(pid, period)


def sampled_response(model, pid, period, pv_filter, w):
    z = np.exp(1j * w * period)
    result = z ** -round(model.delay / period)
    undelayed = process(replace(model, delay=0), period)
    for part in sensor(period, pv_filter), undelayed, controller(pid, period):
        a, b, c, d = control.ssdata(part)
        states = np.linalg.solve(z[:, None, None] * np.eye(len(a)) - a, b[None])
        result = result * (c @ states + d)[:, 0, 0]
    return result


def pole_radius(model, pid, period, pv_filter):
    return abs(control.feedback(loop_gain(model, pid, period, pv_filter)).poles()).max()


def spread(low, high):
    return st.integers(0, 1000).map(lambda i: low * (high / low) ** (i / 1000))


@st.composite
def loops(draw, whole_delay=True):
    """(model, pid, period, pv_filter), stable and unstable."""
    period = draw(spread(0.1, 1))
    integrator = draw(st.booleans())
    lags = draw(st.lists(spread(0.3, 20), min_size=1 - integrator, max_size=2))
    pair = draw(st.none() | st.tuples(spread(0.3, 5), spread(0.02, 2)))
    has_room = len(lags) + integrator + 2 * bool(pair) > 1
    leads = [draw(spread(0.2, 5)) * draw(st.sampled_from([-1, 0, 1]))] * has_room
    scans = draw(st.integers(0, 12) if whole_delay else st.floats(0, 12))
    gain = draw(st.sampled_from([-3, 0.2, 1]))
    model = Model(gain, lags, scans * period, leads=leads, integrator=integrator, second_order=pair)
    kc = draw(spread(0.1, 8)) / gain / (5 if integrator else 1)
    lead_lag = draw(st.sampled_from([{}, {}, {"filter_num": (1, 3), "filter_den": (1, 1, 0.5)}]))
    ti, td = draw(st.none() | spread(2, 100)), draw(st.just(0) | spread(0.1, 4))
    return model, PID.isa(kc, ti, td, **lead_lag), period, draw(st.sampled_from([0, 0, 0.8]))
