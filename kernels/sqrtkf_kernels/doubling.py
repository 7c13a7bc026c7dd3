"""The factor of P = Σ A^k N N' A'^k, by doubling the number of its terms (Smith's method).

If L L' is the sum of the first k terms, then triangularising [L, A^k L] gives that of the first 2k.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .double_double import DoubleDouble, bind_with_lows, contiguous, in_precision_of
from .linalg import multiply
from .linkage import Link, Rotate, rotator_argument
from .rotators.householder import Householder
from .stacks import Array
from .staging import (
    Call,
    Cell,
    Condition,
    Kernel,
    Matrix,
    Number,
    Record,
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

CONVERGED, UNFINISHED, UNSOUND = 1.0, 0.0, -1.0
"""The verdicts on a sum."""

_MOST_GROWTH = 100.0
"""A term of A^k L may exceed its row's size by this factor; more would cancel too many digits."""
_MOST_FINAL_NORM = 0.5
"""A power of A with a norm safely below 1 proves that the states without noise are stable too."""
_USUAL_PRODUCTS = 40
"""Of n × n matrices: about ten rounds of four, for an estimate of the work."""


def _largest_in_row(A: Matrix, i: Size) -> Number:
    largest = Cell(0.0)
    for j in span(0, A.columns):
        largest.value = maximum(A[i, j].abs1(), largest.value)
    return largest.value


class _PartialSum:
    """L L' is the sum of the first k terms, where k doubles in each round from 1."""

    def __init__(self, rotate: Rotate, A: Record, N: Record) -> None:
        n, m = N.rows, N.columns
        self._rotate = rotate
        self._n = n
        array = Matrix.new(n, 2 * n + m)
        self._power = A.load()
        """A^k"""
        self.L = array[:, :n].marked(lower=True)
        self._added = array[:, n : 2 * n]
        """A^k L, the factor of the next k terms."""
        self._both = array[:, : 2 * n]

        # The first term is N N'.
        self.L.fill(0.0)
        N.load(array[:, :m])
        rotate(Sweep(array, UNIT, row=0, count=smaller(n, m), pivot=0, first=0, last=m))
        self._added.fill(0.0)

        self._row_sizes = Matrix.new(n, real=True)
        self._added_sizes = Matrix.new(n, real=True)
        self.has_converged = Cell(False)
        self.is_sound = Cell(True)

    def run_round(self, is_wary: Condition) -> None:
        n = self._n
        multiply(self._added, self._power, self.L)
        for i in span(0, n):
            self._row_sizes[i] = _largest_in_row(self.L, i)
            self._added_sizes[i] = _largest_in_row(self._added, i)
        self.has_converged.value = True
        for i in span(0, n):
            self._judge_row(i, is_wary)
        with when(negate(self.has_converged.value)):
            self._rotate(Sweep(self._both, UNIT, row=0, count=n, pivot=0, first=n, last=2 * n))
            square = self._added  # its room is free until the next round
            multiply(square, self._power, self._power)
            self._power.assign(square)

    def _judge_row(self, i: Size, is_wary: Condition) -> None:
        """Each row is judged against its own size, so the states' units play no part in that."""
        power = self._power
        size = maximum(self._row_sizes[i], self._added_sizes[i])
        largest_term = Cell(0.0)
        norm = Cell(0.0)  # Σ |A^k[i, j]| over j
        for j in span(0, self._n):
            term = power[i, j].abs1() * self._row_sizes[j]
            largest_term.value = maximum(term, largest_term.value)
            norm.value += power[i, j].abs1()

        is_moderate = negate(is_wary) | (largest_term.value <= size * _MOST_GROWTH)
        self.is_sound.value &= is_moderate & (norm.value + size).is_finite()
        adds_nothing = self._added_sizes[i] <= size * target().eps
        self.has_converged.value &= adds_nothing & (norm.value < _MOST_FINAL_NORM)


def _double_each(link: Link) -> None:
    transitions = Stream(0)
    noises = Stream(1)
    factors = Stream(2)
    verdicts = Stream(3, "real")
    rounds = integer_argument(4)
    is_wary = integer_argument(5) > 0
    rotate = Rotate(link, integer_argument(6))
    n = transitions.length(2)
    m = noises.length(3)
    for item in span(0, factors.length(0)):
        P = _PartialSum(rotate, A=transitions.at(item, 0, n, n), N=noises.at(item, 0, n, m))
        for _ in span(0, rounds):
            with when(negate(P.has_converged.value) & P.is_sound.value):
                P.run_round(is_wary)
        factors.at(item, 0, n, n).assign(P.L)
        verdict = select(P.has_converged.value, CONVERGED, UNFINISHED)
        verdicts.at(item, 0, 1)[0] = select(P.is_sound.value, verdict, UNSOUND)


@cache
def _kernel(dtype: np.dtype, extended: bool) -> tuple[Kernel, Kernel | int]:
    """The kernel and its rotator."""
    layout = Target.general(dtype.name, extended=extended)
    rotator = Householder()
    kernel = recipe(_double_each, layout, Link.to(rotator, layout)).kernel
    return kernel, rotator_argument(rotator, layout)


def doubling_call(
    A: Array, N: Array, factors: Array, verdicts: Array, rounds: int, wary: bool
) -> Call:
    """`doubled`, for contiguous stacks of one type."""
    kernel, rotator = _kernel(A.dtype, isinstance(N, DoubleDouble))
    return bind_with_lows(kernel, A, N, factors, verdicts, rounds, int(wary), rotator)


def doubled(A: Array, N: Array, rounds: int, wary: bool) -> tuple[Array, Array]:
    """For stacks (B or 1, 1, ...): the lower factors, and the verdict on each sum.

    They have the precision of N. A `wary` run gives up where the powers of A grow so that their
    products cancel.
    """
    dtype = A.dtype if A.dtype == N.dtype else np.dtype(complex)
    count = len(N) if len(A) == 1 else len(A)
    factors = in_precision_of(N, np.empty((count, *A.shape[1:]), dtype))
    verdicts = np.empty((count, 1))
    transitions = in_precision_of(N, contiguous(A, dtype))
    noises = contiguous(N, dtype)
    work = _USUAL_PRODUCTS * factors.size * A.shape[-1]
    doubling_call(transitions, noises, factors, verdicts, rounds, wary).expecting(work)()
    return factors, verdicts[:, 0]
