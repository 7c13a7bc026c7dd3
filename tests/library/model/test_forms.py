"""Inputs as people have them, and stationary priors that are hard to reach."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sqrtkf
from sqrtkf_bench import oracle
from support import assert_close, assert_identical, problem

TRACK = sqrtkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=[0.1, 0.01], R=4, P0=10)
LEVEL = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)
Y, STEPS = [1.0, 2, 4], np.array([1.0, 4, 9])


@pytest.mark.parametrize(
    ("model", "short", "full"),
    [
        (
            TRACK,
            {"x0": [[1], [2]], "c": [[3], [4]], "d": [[5]]},
            {"x0": [1, 2], "c": [3, 4], "d": 5},
        ),
        (TRACK, {"H": [[1], [2]], "G": [[3, 4]], "Q": 1}, {"H": [1, 2], "G": [3, 4], "Q": 1}),
        (TRACK, {"c": np.ones((3, 2, 1))}, {"c": np.ones((3, 2))}),
        (TRACK, {"F": scipy.sparse.csr_array(TRACK.F), "Q": scipy.sparse.eye(2)}, {"Q": 1}),
        (TRACK, {"F": [scipy.sparse.coo_matrix(TRACK.F)] * 3}, {"F": [TRACK.F] * 3}),
        (TRACK, {"R": STEPS[:, None]}, {"R": STEPS[:, None, None]}),
        (TRACK, {"R": sqrtkf.Factor([1, 2, 3])}, {"R": STEPS[:, None, None]}),
        (
            LEVEL,
            dict.fromkeys("QRcd", STEPS),
            {k: STEPS.reshape(3, *[1] * (1 + k.isupper())) for k in "QRcd"},
        ),
    ],
)
def test_forms_with_one_reading(model, short, full):
    assert_identical(*(sqrtkf.smooth(model.replace(**each), Y) for each in (short, full)))


def test_data_in_columns_and_with_none_for_a_step():
    model, y = TRACK.replace(H=np.eye(2)), np.array([[1, 2], [np.nan] * 2, [3, 4]])
    for form in (y[..., None], [[1, 2], None, [3, 4]], [y[0, :, None], None, y[2, :, None]]):
        assert_identical(sqrtkf.smooth(model, form), sqrtkf.smooth(model, y))
    assert sqrtkf.loglik(model, [[[1, 2], None]] * 2).shape == (2,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": STEPS}, r"np.diag\(F\).* per step, write F\[:, None, None\]"),
        ({"H": STEPS}, r"a column.* per step"),
        ({"H": STEPS[:, None]}, r"a row for each step, write H\[:, None\]"),
        ({"H": np.nan}, "H must be finite"),
        ({"d": [0, np.nan, 0]}, "d is NaN for output 0 at step 1, where y is not missing"),
    ],
)
def test_what_cannot_be_read(changes, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.loglik(LEVEL.replace(**changes), Y)


def test_h_and_d_may_be_unknown_where_y_is():
    a, y = problem()
    gaps = np.isnan(y)
    model = sqrtkf.Model(**a)
    gappy = model.replace(
        H=np.where(gaps[..., None], np.nan, a["H"]), d=np.where(gaps, np.nan, a["d"])
    )
    out, own, given = (
        sqrtkf.smooth(gappy, y),
        sqrtkf.OnlineFilter(gappy),
        sqrtkf.OnlineFilter(model),
    )
    assert_identical(out, sqrtkf.smooth(model, y))
    assert (np.isnan(out.fitted.mean) == gaps).all()
    for t, measured in enumerate(y):
        own.step(measured)
        given.update(measured, H=gappy.H[t], d=gappy.d[t])
        given.predict()
    assert_close([own.loglik, given.loglik], [out.loglik] * 2)


@pytest.mark.parametrize(
    ("roots", "digits"),
    [
        ([0.99] * 4, 6), ([0.999] * 3, 6), ([0.9] * 8, 5), ([0.99j] * 3, 8), ([1 - 1e-12], 3),
        ([0.5, -0.3, 0], 14), (np.repeat(0.99 * np.exp(2j * np.pi * np.arange(3) / 3), 3), 8),
    ],
)  # fmt: skip
def test_stationary_priors_near_the_unit_circle(roots, digits):
    F, n = scipy.linalg.companion(np.real_if_close(np.poly(roots))), len(roots)
    for units in (np.ones(n), 2.0 ** (-20 * np.arange(n))):
        a = {
            "F": F * units[:, None] / units,
            "G": np.eye(n, 1),
            "H": np.eye(1, n),
            "P0": "stationary",
        }
        a.update(Q=[[1]], R=[[1]])
        got = sqrtkf.filter(sqrtkf.Model(**a), [np.nan]).predicted.cov[0]
        want, scale = oracle.solve([[np.nan]], **a)["predicted_cov"][0], np.outer(units, units)
        assert_close(got / scale, want / scale, 10.0**-digits)


def test_stationary_priors_of_a_batch_and_of_a_state_without_noise():
    F = np.stack([scipy.linalg.companion(np.poly([root] * 3)) for root in (0.5, 0.99)])
    model = sqrtkf.Model(F=F[:, None], G=[1, 0, 0], Q=1, H=[1, 0, 0], R=1, P0="stationary")
    assert_close(sqrtkf.loglik(model, Y), [sqrtkf.loglik(model.replace(F=each), Y) for each in F])
    with pytest.raises(sqrtkf.ModelError, match="stable F"):
        TRACK.replace(F=np.diag([0.5, 1]), Q=[1, 0], P0="stationary")
