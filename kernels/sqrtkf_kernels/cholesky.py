"""Checks and factors the covariances that need no special care, which is nearly all of them."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from .double_double import Array, DoubleDouble, bind_with_lows, contiguous
from .staging import (
    Call,
    Cell,
    Matrix,
    Number,
    Record,
    Size,
    Stream,
    Target,
    as_real,
    integer_argument,
    larger,
    negate,
    recipe,
    select,
    span,
    stop,
    target,
    total,
    when,
)
from .staging.python import built_in

_DOUBLE_EPS = float(np.finfo("f8").eps)
_SINGLE_EPS = float(np.finfo("f4").eps)
_ROUNDING_IN_EPS = 4
"""A difference counts as zero if it is within this many ε of each term that made it."""

_Square: TypeAlias = Matrix | Record


class Verdict(IntEnum):
    """A larger one is worse."""

    DEFINITE = 0
    SOME_ZERO = 1
    """Definite but for pivots that are zero to rounding, with all that lies below them."""
    DELICATE = 2
    """Not a covariance, or singular or nearly so. The factor is not to be used."""


def tolerance_for(*singles: bool | None) -> float:
    """How far rounding alone may take a correlation matrix from symmetric and semidefinite.

    Each argument says whether some of its numbers were once rounded to single precision.
    """
    eps = _SINGLE_EPS if any(singles) else _DOUBLE_EPS
    return eps ** (2 / 3)


class _Limits(NamedTuple):
    """Each applies to the correlation matrix, so that units play no part."""

    asymmetry: Number
    rounding: Number
    """What may be left of an entry under a zero pivot."""
    least_pivot: Number
    """A smaller one is delicate, unless it is zero."""


def cholesky(L: _Square, A: _Square, tolerance: Number) -> Size:
    """Write the lower factor of A, and give a `Verdict`. Each test is in the entry's own units."""
    worst = Cell(0)
    rounding = as_real(A.rows) * (_ROUNDING_IN_EPS * target().eps)
    # Rounding that comes with the numbers can fake a small pivot, but extended ones are exact.
    least_pivot = 0.0 if target().extended else rounding.sqrt()
    limits = _Limits(asymmetry=tolerance, rounding=rounding, least_pivot=least_pivot)
    # Until its column's turn comes, a diagonal entry of L holds the standard deviation.
    for j in span(0, A.rows):
        L[j, j] = A[j, j].real.sqrt()
    for j in span(0, A.rows):
        verdict = _factor_column(L, A, j, limits)
        worst.value = larger(worst.value, verdict)
    return worst.value


def _factor_column(L: _Square, A: _Square, j: Size, limits: _Limits) -> Size:
    """Write column j of L, and give that column's `Verdict`."""
    variance = A[j, j].real
    deviation = L[j, j].real
    # L[j, j]² = A[j, j] - Σ |L[j, k]|²
    pivot = _less_products(A[j, j], L, j, j).real
    is_zero = pivot.abs1() <= variance * (_ROUNDING_IN_EPS * target().eps)
    root = select(is_zero, 0.0, pivot.sqrt())
    is_plain = Cell((pivot > limits.least_pivot * variance) | is_zero)
    # On the diagonal, A - A' is twice the imaginary part.
    is_plain.value &= (A[j, j] - variance).abs1() <= 0.5 * limits.asymmetry * variance
    for i in span(j + 1, A.rows):
        below = A[i, j]
        above = A[j, i].conj()
        unit = deviation * L[i, i].real
        is_plain.value &= (below - above).abs1() <= limits.asymmetry * unit
        # L[i, j] · L[j, j] = A[i, j] - Σ L[i, k] · conj(L[j, k]), with A made Hermitian
        rest = _less_products(below + (above - below) * 0.5, L, i, j)
        is_plain.value &= negate(is_zero) | (rest.abs1() <= limits.rounding * unit)
        L[i, j] = select(is_zero, 0.0, rest / root)
        L[j, i] = 0.0
    L[j, j] = root
    if_plain = select(is_zero, int(Verdict.SOME_ZERO), int(Verdict.DEFINITE))
    return select(is_plain.value, if_plain, int(Verdict.DELICATE))  # type: ignore[no-any-return]


def _less_products(entry: Number, L: _Square, i: Size, j: Size) -> Number:
    """entry - Σ L[i, k] · conj(L[j, k]) over k < j"""
    return total(0, j, lambda k: -L[i, k] * L[j, k].conj(), entry)


def _cholesky_each() -> None:
    """The status is the worst `Verdict`, and a NaN marks each factor that is not to be used."""
    covariances = Stream(0)
    factors = Stream(1)
    worst = Cell(0)
    size = covariances.length(2)
    was_single = integer_argument(2) > 0
    tolerance = select(was_single, tolerance_for(True), tolerance_for(False))
    for outer in span(0, covariances.length(0)):
        for inner in span(0, covariances.length(1)):
            L = factors.at(outer, inner, size, size)
            A = covariances.at(outer, inner, size, size)
            verdict = cholesky(L, A, tolerance)
            worst.value = larger(worst.value, verdict)
            with when(verdict == int(Verdict.DELICATE)):
                L[0, 0] = np.nan
    with when(worst.value > 0):
        stop(worst.value)


@cache
def _factoriser(dtype: np.dtype, single: bool) -> tuple[Call, Callable[..., int]]:
    """A function of (covariances, factors), after the call that must be kept alive for it."""
    blank = np.empty((0, 0, 0, 0), dtype)
    call = recipe(_cholesky_each, Target(dtype.name)).kernel.bind(blank, blank, int(single))
    return call, built_in(call, optimised=False)


def cholesky_stack(covariances: Array, single: bool | None) -> tuple[Array, int]:
    """The factors of a contiguous stack (outer, inner, size, size), and the worst `Verdict`.

    `single` says that the numbers were once rounded to single precision.
    """
    factors = np.empty(covariances.shape, covariances.dtype)
    call, factorise = _factoriser(covariances.dtype, bool(single))
    call.expecting(covariances.size * covariances.shape[-1])
    verdict = factorise(covariances, factors)
    return factors, verdict


def extended_cholesky(covariances: DoubleDouble) -> DoubleDouble:
    """For a stack (outer, inner, size, size). The factor of an indefinite one has a NaN."""
    given = contiguous(covariances, covariances.dtype)
    factors = np.zeros_like(given)
    kernel = recipe(_cholesky_each, Target(given.dtype.name, extended=True)).kernel
    was_single = 1  # the wider tolerance
    bind_with_lows(kernel, given, factors, was_single)()
    return factors  # type: ignore[no-any-return]
