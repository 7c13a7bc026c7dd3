"""The rotation kernels, applied to plain matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, rounded
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.stacks import triangularize_stack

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
    A: Any, rows: int | None = None, rotator: str | Rotator = "auto", *, precision: str = "auto"
) -> Array:
    """A Θ for a unitary Θ that makes the first `rows` rows lower triangular.

    Their diagonal is real and not negative. A may be a stack of matrices, and is left unchanged.
    """
    return _checked(A, None, rows, find_rotator(rotator) or find_rotator("householder"), precision)[
        0
    ]


def triangularize_weighted(
    A: Any,
    w: Any,
    rows: int | None = None,
    rotator: str | Rotator = "auto",
    *,
    precision: str = "auto",
) -> tuple[Array, Array]:
    """(B, w+) with A diag(w) A' = B diag(w+) B', the first `rows` rows of B lower triangular.

    A weighted rotator takes no square root. Its diagonal is 1, except for a zero pivot or one
    whose square is out of range. Other rotators return weights of 1.
    """
    chosen = find_rotator(rotator) or find_rotator("sqrt_free")
    B, weights, count = _checked(A, w, rows, chosen, precision)
    if chosen.weighted:
        _make_diagonal_one(B, weights, count)
    return B, weights


def _checked(
    A: Any, w: Any, rows: int | None, rotator: Rotator, precision: str
) -> tuple[Array, Array, int]:
    check_choice("precision", precision, PRECISIONS)
    check_precision(rotator, precision)
    entries, weights = read_finite("A", A), read_finite("w", 1.0 if w is None else w)
    shape, dtype = (
        entries.values.shape,
        type_for(precision, number_type_of(entries), number_type_of(weights)),
    )
    if len(shape) < 2:
        raise ModelError(f"A must be a matrix or a stack of matrices; got shape {shape}")
    count = min(shape[-2:]) if rows is None else check_count("rows", rows)
    if count > min(shape[-2:]):
        raise ModelError(
            f"rows must be at most {min(shape[-2:])} for A of shape {shape}; got {rows}"
        )
    if weights.values.shape not in ((), shape[-1:], shape[:-2] + shape[-1:]):
        raise ModelError(
            f"w needs a weight for each column of A {shape}; got {weights.values.shape}"
        )
    if np.iscomplexobj(weights.values) or (weights.values < 0).any():
        raise ModelError("w must be real and not negative")
    given: Any = converted("A", entries.values, dtype)
    given = DoubleDouble(given) if precision == "extended" else given
    old_weights = converted("w", weights.values, real_type(dtype))
    B, new_weights = map(rounded, rotated(given, old_weights, count, rotator, w is not None))
    if not (all_finite(B) and all_finite(new_weights)):
        raise NumericalError(f"the result overflows {dtype}, or rotator {rotator.name!r} failed")
    return B, new_weights, count


def rotated(
    A: Array, w: Array | None, rows: int, rotator: Rotator, keep_weights: bool = False
) -> tuple[Array, Array]:
    """`triangularize_weighted` without checks, for an array of a working type."""
    B = A.copy()
    weights = in_precision_of(A, np.empty(A.shape[:-2] + A.shape[-1:], real_type(A.dtype)))
    weights[...] = 1.0 if w is None else w
    if B.size:
        stacks = B.reshape(1, -1, *A.shape[-2:]), weights.reshape(1, -1, A.shape[-1])
        triangularize_stack(*stacks, rows, rotator, keep_weights)
    return B, weights


def is_lower_factor(L: Array) -> bool:
    if L.shape[-1] != L.shape[-2]:
        return False
    diagonal = L.diagonal(0, -1, -2)
    return not np.triu(L, 1).any() and bool((diagonal == abs(diagonal)).all())


def lower_factor(L: Array, w: Array | None = None) -> Array:
    """The square lower factor of L diag(w) L', for an L of any width."""
    rows, columns = L.shape[-2:]
    if columns == 1 < rows and w is None and type(L) is np.ndarray and L.dtype.kind == "f":
        L = L * np.copysign(1, L[..., :1, :])  # one noise, as in every ARMA model
    elif not is_lower_factor(rounded(L)) or (w is not None and isinstance(L, DoubleDouble)):
        L = rotated(L, w, min(rows, columns), ROTATORS["householder"])[0]
    elif w is not None:
        L = L * np.sqrt(w)[..., None, :]
    factor: Array = in_precision_of(L, np.zeros((*L.shape[:-1], rows), L.dtype))
    factor[..., :columns] = L[..., :rows]
    return factor


def unit_lower_factor(L: Array, w: Array | None) -> tuple[Array, Array]:
    """(U, d) with L diag(w) L' = U diag(d) U' and U unit lower triangular, without a root."""
    n, rotator = L.shape[-2], find_rotator("sqrt_free")
    w = np.ones(L.shape[-1], real_type(L.dtype)) if w is None else w
    w = np.broadcast_to(w, L.shape[:-2] + L.shape[-1:])
    stray = np.ones(L.shape[-1], bool)
    U, d = np.zeros((*L.shape[:-1], n), L.dtype), np.ones(L.shape[:-1], w.dtype)
    # A column under a zero pivot has no place in U. It goes round again, into the later columns.
    while (L * stray[..., None, :]).any():
        A = np.concatenate([U, L * stray[..., None, :]], -1)
        B, weights = rotated(A, np.concatenate([d, w], -1), n, rotator, keep_weights=True)
        L, w = B[..., :n], weights[..., :n]
        stray = L.diagonal(0, -1, -2) == 0
        U, d = L * ~stray[..., None, :], w
    diagonal = U.diagonal(0, -1, -2).real.copy()
    U = U / np.where(diagonal > 0, diagonal, 1)[..., None, :]
    U[..., range(n), range(n)] = 1
    with np.errstate(over="ignore", under="ignore"):
        return U, d * diagonal * diagonal


def _make_diagonal_one(B: Array, w: Array, count: int) -> None:
    diagonal = B.diagonal(0, -1, -2)[..., :count].real.copy()
    with np.errstate(all="ignore"):
        weights = w[..., :count] * diagonal * diagonal
        columns = B[..., :count] / diagonal[..., None, :]
    fits = (weights >= np.finfo(w.dtype).tiny) & np.isfinite(weights) & np.isfinite(columns).all(-2)
    np.copyto(w[..., :count], weights, where=fits)
    np.copyto(B[..., :count], columns, where=fits[..., None, :])
    pivots = range(count)
    B[..., pivots, pivots] = np.where(fits, 1, diagonal)
