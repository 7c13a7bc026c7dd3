"""The models that parts describe, and what they refuse."""

import numpy as np
import pytest

import sqrtkf
from sqrtkf import models as m
from support import assert_close

AIRLINE = m.ARIMA((0, 1, 1), seasonal_order=(0, 1, 1, 12))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: m.Seasonal(1), "period must be"),
        (lambda: m.Seasonal(12, 7), "has 6 harmonics"),
        (lambda: m.ARIMA((1, 0)), "order must be"),
        (lambda: m.ARIMA((0, 0, 0), (1, 0, 0, 1)), "period must be at least 2"),
        (lambda: AIRLINE.build([1, 2]), "params must be ma.L1"),
        (lambda: m.ARIMA((1, [1, 4], 0)), "each order must be a whole number"),
        (lambda: m.Seasonal(8760), "needs 8759 states.* may have 1000.*harmonics"),
        (lambda: m.Seasonal(1e9 + 0.5), "harmonics=10"),
        (lambda: m.ARIMA((0, 0, 0), (0, 1, 0, 10**9)), "may have 1000"),
        (lambda: m.Seasonal(600) + m.Seasonal(601), "the sum of these parts needs 1199"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        call()


def test_a_kinematic_model_at_irregular_times():
    dt = np.array([0.5, 2.0])
    model = m.kinematic(1, 2, 3.0, dt, R=0.1)
    assert model.state_names == ("x", "y", "x'", "y'")
    assert_close(model.F[1], np.kron([[1, 2], [0, 1]], np.eye(2)))
    assert_close(model.Q.L[1] @ model.Q.L[1].T, 3 * np.kron([[8 / 3, 2], [2, 2]], np.eye(2)))
    out = sqrtkf.filter(model, [[0, 0], [0.5, 1], [2.5, 5]])
    assert_close(out.filtered.mean[-1], [2.5, 5, 1, 2])


def test_durations_count_in_seconds():
    model = m.kinematic(1, 1, 1, np.array([1000, 2500], "m8[ms]"))
    np.testing.assert_array_equal(model.F[:, 0, 1], [1, 2.5])
