import pytest
from hypothesis import given
from hypothesis import strategies as st

from lambdaloop import PID
from lambdaloop.tuning import forms

TIMES = st.floats(0.01, 1000)


@pytest.mark.parametrize("form", ["isa", "series", "parallel"])
@given(kc=st.sampled_from([-2, 0.3]), ti=st.none() | TIMES, td=st.just(0) | TIMES)
def test_each_form_gives_the_same_controller_back(kc, ti, td, form):
    pid = PID.series(kc, ti and ti + td, td)
    again = getattr(PID, form)(**forms.gains(pid, form), tf=pid.tf)
    assert (again.kp, again.ki, again.kd) == pytest.approx((pid.kp, pid.ki, pid.kd), rel=1e-6)


def test_the_textbook_series_settings():
    assert forms.series(PID.isa(3, 12, 8 / 3, tf=0)) == pytest.approx((2, 8, 4))


def test_complex_zeros_have_no_series_form():
    with pytest.raises(ValueError, match="zeros are complex"):
        forms.series(PID.isa(1, 3, 1))


def test_the_units_of_control_systems():
    # 0.5 % of valve for each degree, on a span of 400 degrees
    units = forms.dcs_units(PID.isa(-0.5, 30, 6), "isa", pv_span=400, out_span=100)
    assert units == pytest.approx(
        {
            "gain": 2,
            "proportional_band": 50,
            "ti_seconds": 30,
            "ti_minutes": 0.5,
            "repeats_per_second": 1 / 30,
            "repeats_per_minute": 2,
            "td_seconds": 6,
            "td_minutes": 0.1,
        }
    )
    parallel = forms.dcs_units(PID.isa(0.5, 30, 6), "parallel", 400, 100)
    assert (parallel["ki_per_minute"], parallel["kd_minutes"]) == pytest.approx((4, 0.2))
