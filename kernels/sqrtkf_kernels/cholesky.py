"""Checks and factors the covariances that need no special care, which is nearly all of them."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .double_double import DoubleDouble, bound, contiguous
from .staging import (
    Call,
    Cell,
    Number,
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

_EPS = float(np.finfo("f8").eps)


class Verdict(IntEnum):
    DEFINITE = 0
    SOME_ZERO = 1
    """Definite but for pivots that are zero to rounding, with all that lies below them."""
    DELICATE = 2
    """Not a covariance, or singular or nearly so. The factor is not to be used."""


def tolerance_for(*singles: bool | None) -> float:
    """How far rounding alone may take a correlation matrix from symmetric and semidefinite."""
    return (float(np.finfo("f4").eps) if any(singles) else _EPS) ** (2 / 3)


def cholesky(L: Any, A: Any, tolerance: Number) -> Size:
    """Write the lower factor of A, and give a `Verdict`. Each test is in the entry's own units."""
    size, verdict = A.rows, Cell(0)
    level = as_real(size) * (4 * target().eps)
    # Rounding that comes with the numbers can fake a small pivot, but extended ones are exact.
    least = 0.0 if target().extended else level.sqrt()
    for j in span(0, size):
        L[j, j] = A[j, j].real.sqrt()
    for j in span(0, size):
        variance, unit = A[j, j].real, L[j, j].real
        pivot = _less_products(A[j, j], L, j, j).real
        is_zero = pivot.abs1() <= variance * (4 * target().eps)
        root = select(is_zero, 0.0, pivot.sqrt())
        is_plain = Cell((pivot > least * variance) | is_zero)
        is_plain.value &= (A[j, j] - variance).abs1() <= 0.5 * tolerance * variance
        for i in span(j + 1, size):
            below, above, units = A[i, j], A[j, i].conj(), unit * L[i, i].real
            is_plain.value &= (below - above).abs1() <= tolerance * units
            rest = _less_products(below + (above - below) * 0.5, L, i, j)
            is_plain.value &= negate(is_zero) | (rest.abs1() <= level * units)
            L[i, j], L[j, i] = select(is_zero, 0.0, rest / root), 0.0
        L[j, j] = root
        own = select(is_zero, int(Verdict.SOME_ZERO), int(Verdict.DEFINITE))
        verdict.value = larger(verdict.value, select(is_plain.value, own, int(Verdict.DELICATE)))
    return verdict.value


def _less_products(entry: Number, L: Any, i: Size, j: Size) -> Number:
    return total(0, j, lambda k: -L[i, k] * L[j, k].conj(), entry)


def _cholesky_each() -> None:
    covariances, factors, worst = Stream(0), Stream(1), Cell(0)
    size = covariances.length(2)
    tolerance = select(integer_argument(2) > 0, tolerance_for(True), tolerance_for(False))
    for outer in span(0, covariances.length(0)):
        for inner in span(0, covariances.length(1)):
            L, A = (stack.at(outer, inner, size, size) for stack in (factors, covariances))
            worst.value = larger(worst.value, verdict := cholesky(L, A, tolerance))
            with when(verdict == int(Verdict.DELICATE)):
                L[0, 0] = np.nan
    with when(worst.value > 0):
        stop(worst.value)


@cache
def _factoriser(dtype: np.dtype, single: bool) -> tuple[Call, Callable[..., int]]:
    call = recipe(_cholesky_each, Target(dtype.name)).kernel.bind(None, None, int(single))
    return call, built_in(call)


def cholesky_stack(covariances: NDArray[Any], single: bool | None) -> tuple[NDArray[Any], int]:
    """The factors of a contiguous stack (outer, inner, size, size), and the worst `Verdict`.

    `single` says that the numbers were once rounded to single precision.
    """
    factors = np.empty(covariances.shape, covariances.dtype)
    return factors, _factoriser(covariances.dtype, bool(single))[1](covariances, factors)


def extended_cholesky(covariances: DoubleDouble) -> DoubleDouble:
    """For a stack (outer, inner, size, size). The factor of an indefinite one has a NaN."""
    given = contiguous(covariances, covariances.dtype)
    factors, layout = np.zeros_like(given), Target(given.dtype.name, extended=True)
    bound(recipe(_cholesky_each, layout).kernel, given, factors, 1)()
    return factors  # type: ignore[no-any-return]
