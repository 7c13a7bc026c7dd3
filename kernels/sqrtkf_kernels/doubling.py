"""The factor of Σ A^k N N' A'^k, by doubling the number of its terms."""

from __future__ import annotations

from functools import cache

import numpy as np

from .double_double import DoubleDouble, bound, contiguous, in_precision_of
from .linalg import multiply
from .linkage import Link, Rotate, address_of
from .rotators.householder import Householder
from .stacks import Array
from .staging import (
    Cell,
    Kernel,
    Matrix,
    Number,
    Size,
    Stream,
    Target,
    integer_argument,
    maximum,
    negate,
    recipe,
    select,
    smaller,
    span,
    target,
    when,
)
from .sweep import Sweep
from .weights import UNIT

_MOST_GROWTH = 100.0


def _largest_in_row(A: Matrix, i: Size) -> Number:
    largest = Cell(0.0)
    for j in span(0, A.columns):
        largest.value = maximum(A[i, j].abs1(), largest.value)
    return largest.value


def _double_each(link: Link) -> None:
    matrices, noises, factors, verdicts = Stream(0), Stream(1), Stream(2), Stream(3, "real")
    rounds, is_wary = integer_argument(4), integer_argument(5) > 0
    rotate, n, m = Rotate(link, integer_argument(6)), matrices.length(2), noises.length(3)
    for item in span(0, factors.length(0)):
        A, power = Matrix.new(n, 2 * n + m), matrices.at(item, 0, n, n).load()
        L, more, both = A[:, :n].marked(lower=True), A[:, n : 2 * n], A[:, : 2 * n]
        L.fill(0.0)
        noises.at(item, 0, n, m).load(A[:, :m])
        rotate(Sweep(A, UNIT, 0, smaller(n, m), 0, 0, m))
        more.fill(0.0)
        sizes, added = Matrix.new(n, real=True), Matrix.new(n, real=True)
        has_ended, is_sound = Cell(False), Cell(True)
        for _ in span(0, rounds):
            with when(negate(has_ended.value) & is_sound.value):
                multiply(more, power, L)
                for i in span(0, n):
                    sizes[i], added[i] = _largest_in_row(L, i), _largest_in_row(more, i)
                has_ended.value = True
                for i in span(0, n):
                    size = maximum(sizes[i], added[i])
                    terms, norm = Cell(0.0), Cell(0.0)
                    for j in span(0, n):
                        terms.value = maximum(power[i, j].abs1() * sizes[j], terms.value)
                        norm.value += power[i, j].abs1()
                    is_calm = negate(is_wary) | (terms.value <= size * _MOST_GROWTH)
                    is_sound.value &= is_calm & (norm.value + size).is_finite()
                    # A power of norm below 1 proves that the states without noise are stable too.
                    has_ended.value &= (added[i] <= size * target().eps) & (norm.value < 0.5)
                with when(negate(has_ended.value)):
                    rotate(Sweep(both, UNIT, 0, n, 0, n, 2 * n))
                    multiply(more, power, power)
                    power.assign(more)
        factors.at(item, 0, n, n).assign(L)
        verdicts.at(item, 0, 1)[0] = select(has_ended.value & is_sound.value, 1.0, 0.0)


@cache
def _kernel(dtype: np.dtype, extended: bool) -> tuple[Kernel, int]:
    layout, rotator = Target.general(dtype.name, extended=extended), Householder()
    kernel = recipe(_double_each, layout, Link.to(rotator, layout)).kernel
    return kernel, address_of(rotator, layout)


def doubled(A: Array, N: Array, rounds: int, wary: bool) -> tuple[Array, Array]:
    """For stacks (B or 1, 1, ...): the lower factors, and whether each sum came to an end.

    They have the precision of N. A `wary` run gives up where the powers of A grow so that their
    products cancel.
    """
    dtype = A.dtype if A.dtype == N.dtype else np.dtype(complex)
    count, (kernel, rotator) = (
        len(N) if len(A) == 1 else len(A),
        _kernel(dtype, isinstance(N, DoubleDouble)),
    )
    factors, verdicts = (
        in_precision_of(N, np.empty((count, *A.shape[1:]), dtype)),
        np.empty((count, 1)),
    )
    given = in_precision_of(N, contiguous(A, dtype)), contiguous(N, dtype)
    bound(kernel, *given, factors, verdicts, rounds, int(wary), rotator)()
    return factors, verdicts[:, 0] > 0
