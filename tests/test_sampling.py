import numpy as np
import pytest
from scipy.linalg import expm

from lambdaloop import Model
from lambdaloop.sampling import sample, state_space


@pytest.mark.parametrize("period", [1e-4, 0.3, 3600])
@pytest.mark.parametrize(
    "model",
    [
        Model(2, [10, 10, 0.01], leads=[-3]),
        Model(2, [5], integrator=True, second_order=(2, 0.02)),
        Model(2, integrator=True),
    ],
)
def test_the_sampled_model_agrees_with_scipy(model, period):
    a, b, *_ = state_space(model)
    exact = expm(np.block([[a, b[:, None]], [np.zeros(len(b) + 1)]]) * period)[:-1]
    sampled = sample(model, period)
    assert sampled.change + np.eye(len(b)) == pytest.approx(exact[:, :-1], rel=1e-9, abs=1e-11)
    assert sampled.b_new == pytest.approx(exact[:, -1], rel=1e-9, abs=1e-11)


def test_a_slow_lag_beside_a_fast_one_keeps_its_digits():
    lags = np.array([1e-6, 1e7])
    change = sample(Model(1, lags), 0.1).change
    assert change.diagonal() == pytest.approx(np.expm1(-0.1 / lags), rel=1e-13, abs=0)
