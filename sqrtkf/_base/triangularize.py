"""The rotation kernels, applied to plain matrices."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, rounded
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.stacks import NotPositive, triangularize_stack

from .errors import ModelError, NumericalError, check_choice, check_count
from .numbers import (
    PRECISIONS,
    Array,
    all_finite,
    converted,
    number_type_of,
    read_finite,
    real_type,
    type_for,
)
from .rotators import ROTATORS, check_precision, find_rotator


def triangularize(
    A: Any,
    rows: int | None = None,
    rotator: str | Rotator = "auto",
    *,
    precision: str = "auto",
    negative: int = 0,
) -> Array:
    """A Θ for a unitary Θ that makes the first `rows` rows lower triangular.

    Their diagonal is real and not negative. A may be a stack of matrices, and is left unchanged.

    The last `negative` columns are subtracted, so that B B' = A₊ A₊' - A₋ A₋', and Θ is hyperbolic.
    A `NumericalError` names the first row at which that is not positive definite. In rows beyond
    `rows`, the last columns of B are still to be subtracted.
    """
    chosen = find_rotator(rotator) or ROTATORS["householder"]
    B, _, _ = _check_and_rotate(A, None, rows, chosen, precision, negative)
    return B


def triangularize_weighted(
    A: Any,
    w: Any,
    rows: int | None = None,
    rotator: str | Rotator = "auto",
    *,
    precision: str = "auto",
    negative: int = 0,
) -> tuple[Array, Array]:
    """(B, w+) with A diag(w) A' = B diag(w+) B', the first `rows` rows of B lower triangular.

    A weighted rotator takes no square root. Its diagonal is 1, except for a zero pivot or one
    whose square is out of range. Other rotators return weights of 1. The last `negative` columns
    are subtracted, as in `triangularize`.
    """
    chosen = find_rotator(rotator) or ROTATORS["sqrt_free"]
    B, weights, pivot_count = _check_and_rotate(A, w, rows, chosen, precision, negative)
    if chosen.weighted:
        _make_diagonal_one(B, weights, pivot_count)
    return B, weights


def _check_and_rotate(
    A: Any, w: Any, rows: int | None, rotator: Rotator, precision: str, negative: int
) -> tuple[Array, Array, int]:
    """B, its weights, and the number of rows that were made triangular."""
    check_choice("precision", precision, PRECISIONS)
    check_precision(rotator, precision)
    entries = read_finite("A", A)
    weights = read_finite("w", 1.0 if w is None else w)
    shape = entries.values.shape
    if len(shape) < 2:
        raise ModelError(f"A must be a matrix or a stack of matrices; got shape {shape}")
    negative = _checked_negative(negative, shape)
    pivot_count = _checked_rows(rows, shape, negative)
    _check_weights(weights.values, shape)

    dtype = type_for(precision, number_type_of(entries), number_type_of(weights))
    array: Any = converted("A", entries.values, dtype)
    if precision == "extended":
        array = DoubleDouble(array)
    old_weights = converted("w", weights.values, real_type(dtype))
    try:
        B, new_weights = rotated(
            array, old_weights, pivot_count, rotator, keep_weights=w is not None, negative=negative
        )
    except NotPositive as failure:
        raise _not_positive(shape, failure.item, failure.row) from None
    if negative and rows is None and B.size and pivot_count < shape[-2]:
        raise _not_positive(shape, item=0, row=pivot_count)  # no added column is left for it
    B = rounded(B)
    new_weights = rounded(new_weights)
    if not (all_finite(B) and all_finite(new_weights)):
        raise NumericalError(f"the result overflows {dtype}, or rotator {rotator.name!r} failed")
    return B, new_weights, pivot_count


def _checked_negative(negative: int, shape: tuple[int, ...]) -> int:
    count = check_count("negative", negative)
    if count > shape[-1]:
        raise ModelError(f"negative must be at most the {shape[-1]} columns of A; got {negative}")
    return count


def _checked_rows(rows: int | None, shape: tuple[int, ...], negative: int) -> int:
    most = min(shape[-2], shape[-1] - negative)
    if rows is None:
        return most
    count = check_count("rows", rows)
    if count > most:
        subtracted = f" with negative={negative}" if negative else ""
        raise ModelError(
            f"rows must be at most {most} for A of shape {shape}{subtracted}; got {rows}"
        )
    return count


def _not_positive(shape: tuple[int, ...], item: int, row: int) -> NumericalError:
    which = ""
    if len(shape) > 2:
        index = ", ".join(map(str, np.unravel_index(item, shape[:-2])))
        which = f" of A[{index}]"
    return NumericalError(
        f"the subtracted columns are too large: the result is not positive in row {row}{which}"
    )


def _check_weights(w: Array, shape: tuple[int, ...]) -> None:
    """There may be one weight for all, one for each column, or one for each column of each A."""
    *stack_shape, _, columns = shape
    if w.shape not in ((), (columns,), (*stack_shape, columns)):
        raise ModelError(f"w needs a weight for each column of A {shape}; got {w.shape}")
    if np.iscomplexobj(w) or (w < 0).any():
        raise ModelError("w must be real and not negative")


def rotated(
    A: Array,
    w: Array | None,
    rows: int,
    rotator: Rotator,
    keep_weights: bool = False,
    negative: int = 0,
) -> tuple[Array, Array]:
    """`triangularize_weighted` without checks, for an array of a working type."""
    B = A.copy()
    weights = in_precision_of(A, np.empty(A.shape[:-2] + A.shape[-1:], real_type(A.dtype)))
    weights[...] = 1.0 if w is None else w
    if B.size:
        matrices = B.reshape(1, -1, *A.shape[-2:])
        their_weights = weights.reshape(1, -1, A.shape[-1])
        triangularize_stack(matrices, their_weights, rows, rotator, keep_weights, negative)
    return B, weights


def _is_lower_factor(L: Array) -> bool:
    """Whether L is square and lower triangular, with a diagonal that is real and not negative."""
    if L.shape[-1] != L.shape[-2]:
        return False
    diagonal = L.diagonal(0, -1, -2)
    above_diagonal = np.logical_and(L, _upper_triangle(L.shape[-1]))
    return not (np.count_nonzero(above_diagonal) or np.count_nonzero(diagonal != abs(diagonal)))


@lru_cache(16)
def _upper_triangle(n: int) -> Array:
    return ~np.tri(n, dtype=bool)


def lower_factor(L: Array, w: Array | None = None) -> Array:
    """The square lower factor of L diag(w) L', for an L of any width."""
    rows, columns = L.shape[-2:]
    is_one_column = columns == 1 and rows > 1
    has_extended_weights = w is not None and isinstance(L, DoubleDouble)
    if is_one_column and w is None and type(L) is np.ndarray and L.dtype.kind == "f":
        # One noise, as in every ARMA model, needs no more than the right sign.
        L = L * np.copysign(1, L[..., :1, :])
    elif has_extended_weights or not _is_lower_factor(rounded(L)):
        L, _ = rotated(L, w, min(rows, columns), ROTATORS["householder"])
    elif w is not None:
        L = L * np.sqrt(w)[..., None, :]
    # A narrow L gains columns of zeros, and a wide one loses them.
    factor: Array = in_precision_of(L, np.zeros((*L.shape[:-1], rows), L.dtype))
    factor[..., :columns] = L[..., :rows]
    return factor


def unit_lower_factor(L: Array, w: Array | None) -> tuple[Array, Array]:
    """(U, d) with L diag(w) L' = U diag(d) U' and U unit lower triangular, without a root."""
    n, columns = L.shape[-2:]
    if w is None:
        w = np.ones(columns, real_type(L.dtype))
    w = np.broadcast_to(w, (*L.shape[:-2], columns))
    U = np.zeros((*L.shape[:-1], n), L.dtype)
    d = np.ones(L.shape[:-1], w.dtype)

    # The covariance is that of (U, d) plus that of the pending columns of (L, w). A column under a
    # zero pivot has no place in U, so it stays pending, and is next rotated into the later columns.
    is_pending = np.ones(columns, bool)
    pending = L * is_pending[..., None, :]
    while pending.any():
        B, weights = rotated(
            np.concatenate([U, pending], -1),
            np.concatenate([d, w], -1),
            rows=n,
            rotator=ROTATORS["sqrt_free"],
            keep_weights=True,
        )
        L = B[..., :n]
        d = w = weights[..., :n]
        is_pending = L.diagonal(0, -1, -2) == 0
        U = L * ~is_pending[..., None, :]
        pending = L * is_pending[..., None, :]

    # Each pivot moves from its column into its weight.
    diagonal = U.diagonal(0, -1, -2).real.copy()
    U = U / np.where(diagonal > 0, diagonal, 1)[..., None, :]
    U[..., range(n), range(n)] = 1
    with np.errstate(over="ignore", under="ignore"):
        return U, d * diagonal * diagonal


def _make_diagonal_one(B: Array, w: Array, count: int) -> None:
    """Move each of the first `count` pivots into its weight, in place, if both stay in range."""
    diagonal = B.diagonal(0, -1, -2)[..., :count].real.copy()
    with np.errstate(all="ignore"):
        weights = w[..., :count] * diagonal * diagonal
        columns = B[..., :count] / diagonal[..., None, :]
    weight_fits = (weights >= np.finfo(w.dtype).tiny) & np.isfinite(weights)
    fits = weight_fits & np.isfinite(columns).all(-2)
    np.copyto(w[..., :count], weights, where=fits)
    np.copyto(B[..., :count], columns, where=fits[..., None, :])
    pivots = range(count)
    B[..., pivots, pivots] = np.where(fits, 1, diagonal)
