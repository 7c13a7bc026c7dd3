"""One long series in pieces, against the plain path."""

import numpy as np
import pytest

import sqrtkf
from support import (
    assert_as_plain,
    assert_identical,
    problem,
)


@pytest.fixture(scope="module")
def long():
    a, y = problem(3, 2, 2, 70_001, varying=False)
    return sqrtkf.Model(**a), y


def test_a_long_series_in_pieces(long):
    model, y = long
    out, _ = assert_as_plain(model, y, "pieces", 1e-13, specialize=True)
    assert_identical(sqrtkf.smooth(model, y, specialize=True, threads=1, keep="all"), out)
    means = sqrtkf.smooth(model, y, specialize=True, keep="means")
    assert_identical(means, out, names=("smoothed.mean", "smoothed.cov"))


def test_pieces_that_have_not_forgotten_their_start_are_run_again(long):
    model, y = long[0].replace(F=np.diag([1, 0.9, 0.5])), long[1].copy()
    y[4000:9000] = np.nan
    assert_as_plain(model, y, "pieces", 5000 * 1e-15, specialize=True)  # each step's rounding stays


@pytest.mark.parametrize("Q", [0, 1e-9])
def test_a_model_that_never_forgets_is_not_cut(long, Q):
    out = sqrtkf.filter(long[0].replace(F=np.eye(3), Q=Q), long[1], specialize=True)
    assert out.shortcuts == ()


def test_an_error_in_a_piece_has_its_own_step(long):
    model, y = long[0], long[1].copy()
    y[30_000] = np.inf
    with pytest.raises(sqrtkf.ModelError, match=r"infinite at step 30000;"):
        sqrtkf.loglik(model, y, specialize=True)
