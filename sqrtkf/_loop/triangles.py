"""Tests and solves on weighted lower factors. Every test is relative to a row's own size."""

from __future__ import annotations

from collections.abc import Callable

from sqrtkf_kernels.linkage import Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    as_real,
    power_near_root,
    select,
    smaller,
    span,
    strips,
    target,
    total,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT, Weights

ROUNDING_TERMS = 4.0
"""The roundings allowed beyond one for each term, since the terms were rounded too."""


def rounding_level(terms: Size) -> Number:
    """The relative size below which a result of this many terms may be rounding error alone."""
    return (as_real(terms) + ROUNDING_TERMS) * target().eps


def rough_root(w: Weights, j: Size) -> Number:
    """The square root of a weight within a factor 2, from its exponent."""
    return 1.0 if w is UNIT else power_near_root(w[j])[0]


def weighted_row_sums(M: Matrix, sizes: Callable[[Size], Number]) -> Matrix:
    """Σ_j |M_ij| sizes(j) for each row i."""
    sums = Matrix.new(M.rows, real=True)
    for rows in strips(0, M.rows):
        last = M.columns
        if M.lower is True:  # and not just lower in blocks
            last = smaller(rows.start + rows.count, M.columns)
        size = Cell(rows.zero(real=True))
        for j in span(0, last):
            size.value += M[rows, j].abs1() * sizes(j)
        sums[rows] = size.value
    return sums


def row_sizes(L: Matrix, w: Weights) -> Matrix:
    """Σ_j |L_ij| √w_j for each row i, roughly."""
    return weighted_row_sums(L, lambda j: rough_root(w, j))


def stands_out(L: Matrix, w: Weights, k: Size, size: Number) -> Condition:
    """Whether diagonal entry k is more than the rounding error of something of this size."""
    return L[k, k].real * rough_root(w, k) > rounding_level(L.columns) * size


def is_regular(L: Matrix, w: Weights, start: Size = 0) -> Condition:
    """Whether no row from `start` on depends on the rows above it."""
    sizes = row_sizes(L, w)
    regular = Cell(as_real(1.0))  # a number, so that each lane has its own
    for k in span(start, L.rows):
        regular.value = select(stands_out(L, w, k, sizes[k]), regular.value, 0.0)
    return regular.value > 0.0


def zero_if_finite(value: Number) -> Number:
    """Zero, or NaN if the value is not finite. A sum of these tests many in one comparison."""
    return value * 0.0


def finite_probe(L: Matrix, w: Weights) -> Number:
    """Zero, or NaN if a pivot or a weight is not finite."""
    zero = Cell(0.0).value  # in every lane
    return total(0, L.rows, lambda i: zero_if_finite(L[i, i].real) * w[i], zero)


def remainder(L: Matrix, b: Matrix, x: Matrix, k: Size) -> Number:
    """b_k - Σ L_kj x_j over j < k: what is left for x_k, in solving L x = b from the top."""
    return total(0, k, lambda j: -L[k, j] * x[j], b[k])


def solve_lower(L: Matrix, b: Matrix) -> Matrix:
    """L⁻¹ b, for a regular L."""
    x = Matrix.new(L.rows)
    for k in span(0, L.rows):
        x[k] = remainder(L, b, x, k) / L[k, k].real
    return x


def square_factor(rotate: Rotate, *parts: tuple[Matrix, Weights]) -> tuple[Matrix, Weights]:
    """The square lower factor of weighted blocks set side by side."""
    first_block, _ = parts[0]
    rows = first_block.rows
    A = Matrix.new(rows, sum(block.columns for block, _ in parts))
    w = rotate.weights(A.columns)
    left: Size = 0
    for block, weights in parts:
        A[:, left : left + block.columns].assign(block)
        w[left : left + block.columns].assign(weights)
        left += block.columns
    rotate(Sweep.dense(A, w, count=rows))
    return A[:, :rows].marked(lower=True), w[:rows]
