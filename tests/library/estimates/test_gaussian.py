"""The forms of an estimate, and indexing it."""

import tracemalloc

import numpy as np
import pytest

import sqrtkf
from sqrtkf._calls import fields
from support import ROTATORS, assert_close, problem, solved


@pytest.mark.parametrize("rotator", ROTATORS)
def test_the_forms_of_an_estimate_agree(rotator):
    model, y, want = solved(is_complex=True)
    estimate, cov = sqrtkf.filter(model, y, rotator=rotator).filtered, want["filtered.cov"]
    U = estimate.unit_factor
    assert_close(U * estimate.weights[:, None] @ U.conj().swapaxes(1, 2), cov)
    np.testing.assert_array_equal(np.triu(U), np.broadcast_to(np.eye(3), U.shape))
    np.testing.assert_array_equal(estimate.cov, estimate.cov.conj().swapaxes(1, 2))
    assert_close(estimate.std**2, np.diagonal(cov, 0, 1, 2).real)
    assert_close(estimate[2:5][-1].cov, cov[4])


def test_unit_factor_of_a_singular_covariance():
    estimate = sqrtkf.Gaussian([0, 0, 0], [[0, 0, 0], [2, 0, 0], [4, 3, 0]])
    assert_close(estimate.unit_factor, [[1, 0, 0], [0, 1, 0], [0, 2, 1]])
    assert_close(estimate.weights, [0, 4, 9])


def test_intervals():
    assert_close(sqrtkf.Gaussian([1], [[2]]).interval(), [[1 - 3.919928], [1 + 3.919928]], 1e-6)
    assert_close(sqrtkf.Gaussian([1j], [[2**0.5]]).interval(0.6826895)[1], [1 + 2j], 1e-6)
    with pytest.raises(sqrtkf.ModelError, match="level must lie between 0 and 1"):
        sqrtkf.Gaussian([1], [[2]]).interval(95)


def test_indexing_does_not_grow_with_the_steps():
    estimate = sqrtkf.filter(sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1), np.zeros(10**6)).filtered
    tracemalloc.start()
    estimate[5], estimate[[3, 7]], estimate[10:20][-1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000


@pytest.mark.parametrize("call", [sqrtkf.filter, sqrtkf.smooth])
def test_indexing_keeps_means_alone(call, monkeypatch):
    monkeypatch.setattr(fields, "_MOST_BYTES_UNASKED", 0)
    arguments, y = problem(steps=400_000, varying=False)
    lean, whole = (
        call(sqrtkf.Model(**arguments), y, keep=keep, specialize=False) for keep in ("means", None)
    )
    name, before = f"{call.__name__}ed", lean.__sizeof__()
    for key in (-1, 5, slice(200_000, 100_000, -9_000), slice(0)):
        np.testing.assert_array_equal(getattr(lean, name)[key].cov, getattr(whole, name)[key].cov)
    assert lean.__sizeof__() == before


@pytest.mark.parametrize(
    ("lead", "cov", "want"),
    [
        ((), [[4, 2], [2, 1]], [[4, 2], [2, 1]]),
        ((), 3, [[3, 0], [0, 3]]),
        ((2,), [1, 0], [[1, 0], [0, 0]]),
        ((2,), [[2, 1j], [-1j, 2]], [[2, 1j], [-1j, 2]]),
        ((2,), sqrtkf.Diagonal([[1, 2], [3, 4]]), [np.diag([1, 2]), np.diag([3, 4])]),
        ((3, 1), sqrtkf.Factor([[1], [2]]), [[1, 2], [2, 4]]),
    ],
)
def test_from_a_covariance(lead, cov, want):
    estimate = sqrtkf.Gaussian(np.ones((*lead, 2)), cov=cov)
    np.testing.assert_allclose(estimate.cov, np.broadcast_to(want, (*lead, 2, 2)), atol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either"),
        ({"factor": np.eye(2), "cov": 1}, "either"),
        ({"cov": [1, 2, 3]}, "shapes"),
        ({"cov": np.ones((2, 3))}, "shapes"),
        ({"cov": [[1, 2], [2, 1]]}, "cov must be positive semidefinite"),
    ],
)
def test_a_bad_covariance(arguments, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.Gaussian([0, 0], **arguments)
