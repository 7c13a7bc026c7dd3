"""What a family's fit says of its maximum: whether there is one, and how sharp it is."""

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.datasets import nile

import sqrtkf
from sqrtkf import models as m

FLOW = nile.load_pandas().data["volume"].to_numpy()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize(
    ("family", "is_undetermined"),
    [
        (m.Level() + m.Level() + m.Noise(), [True, True, False]),
        (m.Level() + m.ARIMA((0, 0, 1)) + m.Noise(), [False, True, True, True]),
    ],
)
def test_parameters_on_a_curved_ridge_have_infinite_errors(family, is_undetermined):
    found = sqrtkf.fit(family, FLOW)
    assert found.converged
    assert np.isinf(found.stderr).tolist() == is_undetermined


def test_a_root_at_its_cap_leaves_the_other_errors_finite():
    found = sqrtkf.fit(m.ARIMA((2, 0, 0)), noise(5000).cumsum().cumsum())
    assert found.stderr[:2] == pytest.approx(2e-4, rel=0.2)


def test_a_damping_that_has_levelled_off_is_at_its_bound():
    found = sqrtkf.fit(m.Level() + m.Cycle() + m.Noise(), FLOW)
    damping = found.names.index("damping.cycle")
    assert found.converged
    assert found.params[damping] > 0.9999
    assert np.isnan(found.stderr[damping])


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("slope", [1.0, 0.1])
@pytest.mark.parametrize("family", [m.Trend() + m.Noise(), m.ARIMA((0, 1, 1), (0, 1, 1, 4))])
def test_an_exact_fit_is_no_maximum(family, slope, shortcuts):
    with pytest.warns(sqrtkf.ConvergenceWarning):
        assert not sqrtkf.fit(family, 3 + slope * np.arange(60), shortcuts=shortcuts).converged


def test_a_huge_offset_changes_nothing():
    y = 1e15 + FLOW
    far, near = (sqrtkf.fit(m.Level() + m.Noise(), values) for values in (y, y - 1e15))
    assert far.stderr == pytest.approx(near.stderr, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_errors_whose_squares_leave_the_range(unit):
    plain, scaled = (sqrtkf.fit(m.Level() + m.Noise(), FLOW * u) for u in (1, unit))
    assert scaled.stderr / unit**2 == pytest.approx(plain.stderr, rel=1e-4)


def test_a_longer_moving_average_fits_no_worse():
    seasons = 5 * np.cos(np.pi * np.arange(44) / 2)
    y = lfilter([1], [1, -0.5], noise(40, 44), axis=1).cumsum(1) + seasons
    fits = [sqrtkf.fit(m.ARIMA((0, 2, q)), y[..., None], each=True) for q in (2, 3, 4)]
    assert (np.diff([found.loglik for found in fits], axis=0) > -0.01).all()


@pytest.mark.parametrize(("value", "fault"), [(np.nan, "has no values"), (1.0, "is constant")])
def test_a_useless_output_is_named(value, fault):
    y = noise(50, 4)
    y[:, 2] = value
    with pytest.raises(sqrtkf.ModelError, match=f"output 2 of y {fault}"):
        sqrtkf.fit(m.Factors(1) + m.Noise(), y)
