"""Continuous time."""

import math

import mpmath
import numpy as np
import pytest

import sqrtkf


def van_loan(A, W, dt):
    n = len(A)
    with mpmath.workdps(150):
        E = mpmath.expm(mpmath.matrix(np.block([[-A, W], [0 * A, A.T]]).tolist()) * dt)
        F = E[n:, n:].T
        return (np.array(M.tolist(), float) for M in (F, F * E[:n, n:]))


@pytest.mark.parametrize(
    "A", [[[0, 1], [-400, -0.5]], [[-30, 1], [0, -0.01]], [[0, 1], [0, 0]], [[0.3, 1], [0, 0.3]]]
)
def test_against_many_digits(A):
    steps = np.array([0, 1e-9, 0.01, 0.7, 3])
    F, Q = sqrtkf.discretize(A, 2.0, steps, G=[0, 1])
    for k, dt in enumerate(steps):
        want_F, want_Q = van_loan(np.array(A, float), np.diag([0, 2.0]), dt)
        std = np.sqrt(np.diag(want_Q))
        np.testing.assert_allclose(F[k], want_F, rtol=0, atol=1e-12 * abs(want_F).max())
        assert (abs(Q.L[k] @ Q.L[k].T - want_Q) <= 1e-12 * np.outer(std, std)).all()
    np.testing.assert_allclose(sqrtkf.discretize(A, 2.0, 0.7, G=[0, 1])[1].L, Q.L[3], rtol=1e-12)


def test_a_fifth_order_walk_entry_by_entry():
    dt, orders = 1e-3, np.arange(4, -1, -1)
    L = sqrtkf.discretize(np.eye(5, k=1), sqrtkf.Factor([0, 0, 0, 0, 1]), dt)[1].L
    powers, factorials = orders[:, None] + orders + 1, [math.factorial(k) for k in orders]
    np.testing.assert_allclose(
        L @ L.T, dt**powers / powers / np.outer(factorials, factorials), 1e-14
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1, -1), "none negative"),
        (([1, 2], 1, 1), "square"),
        ((1, -1, 1), "Qc must be"),
        ((1, 1, 1e4), "overflows"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.discretize(*arguments)


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0, 1], [-1, -1]]])
def test_no_steps_give_empty_stacks(A):
    F, Q = sqrtkf.discretize(A, np.eye(2), [])
    assert F.shape == Q.L.shape == (0, 2, 2)
