"""Subtracted columns on every rotator, against the oracle's factor of the exact difference."""

import mpmath
import numpy as np
import pytest

import sqrtkf
from sqrtkf_bench import oracle
from sqrtkf_bench.workloads import normal
from support import ROTATORS

TYPES = ("float64", "complex128", "float32")


def exact_difference(A, negative):
    plus, minus = oracle.exact(A[:, :-negative]), oracle.exact(A[:, -negative:])
    return plus @ oracle.adjoint(plus) - minus @ oracle.adjoint(minus)


def problem(dtype, left, collinearity, negative):
    """A₋ leaves this share of one direction of A₊, two of whose rows are nearly the same."""
    rng = np.random.default_rng(0)
    plus = normal(rng, (4, 4), dtype)
    plus[3] = plus[1] + collinearity * plus[3]
    turn = np.linalg.qr(normal(rng, (4, 4), dtype))[0][:, :negative]
    shares = np.sqrt([1 - left, 0.5, 0.1][:negative])
    return np.hstack([plus, plus @ turn * shares]).astype(dtype)


def errors(A, negative, L):
    """Of the factor's worst pivot, and of the difference that it stands for."""
    with mpmath.workdps(60):
        difference, found = exact_difference(A, negative), oracle.exact(L)
        pivots = found.diagonal() / oracle.cholesky(difference).diagonal()
        residual = found @ oracle.adjoint(found) - difference
        return float(abs(pivots - 1).max()), float(abs(residual).max()) / (abs(A) ** 2).sum(1).max()


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("rotator", ROTATORS)
def test_it_loses_only_what_the_problem_does(rotator, dtype):
    eps = np.finfo(dtype).eps
    for left, collinearity in [(0.5, 1), (eps**0.6, 1), (0.5, eps**0.6), (eps**0.3, eps**0.3)]:
        for negative in (1, 3):
            A = problem(dtype, left, collinearity, negative)
            B = sqrtkf.triangularize(A, rotator=rotator, negative=negative)
            forward, backward = errors(A, negative, B[:, :4])
            assert forward < 30 * eps / (left * collinearity)
            assert backward < 30 * eps


def test_factoring_the_difference_itself_fails():
    A = problem("float64", left=0.5, collinearity=1e-6, negative=1)
    L = np.linalg.cholesky(A[:, :4] @ A[:, :4].T - A[:, 4:] @ A[:, 4:].T)
    assert errors(A, 1, L)[0] > 30 * np.finfo(float).eps / 0.5e-6


@pytest.mark.parametrize("rotator", ROTATORS)
def test_extended_precision_keeps_every_digit(rotator):
    A = problem("float64", left=1e-8, collinearity=1e-5, negative=3)
    B = sqrtkf.triangularize(A, rotator=rotator, negative=3, precision="extended")
    assert errors(A, 3, B[:, :4])[0] < 4 * np.finfo(float).eps
