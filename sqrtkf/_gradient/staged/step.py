"""What both of the gradient's loops know in one step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sqrtkf_kernels.sparse import Lists
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Record,
    Size,
    select,
    span,
    strips,
    when,
)

from ...arrays._algebra import Sources, Term
from .arguments import GRADIENT_LOOP, GradientVariant, sizes_of

_stream = GRADIENT_LOOP.stream


class GradientStep:
    """The model and the filter's factors at one step. It is the `Clock` of their terms."""

    def __init__(
        self, variant: GradientVariant, series: Size, index: Size, is_first: Condition
    ) -> None:
        """The step that `is_first` is the one with which the loop begins, in either direction."""
        self._variant = variant
        self._series = series
        self.index = index
        self._is_first = is_first
        self.n, self.p, self.k = sizes_of(variant)
        self.F = self.input("F", self.n, self.n)
        self.H = self.input("H", self.p, self.n)
        self.Reh = self.load("innovation_root", self.p, self.p)
        self.predictor_root = self.load("predictor_root", self.n, self.p)
        """Kp Reh"""
        self.y = self.record("y", self.p)

    @contextmanager
    def if_changed(self, sources: Sources) -> Iterator[None]:
        if sources is None:
            yield
            return
        changed = self._is_first
        for name in sorted(sources):
            changed |= _stream(name).length(1) > 1  # it has an axis for the steps
        with when(changed):
            yield

    def record(self, name: str, rows: Size, columns: Size = 1) -> Record:
        return _stream(name).at(self._series, self.index, rows, columns)

    def term(self, matrix: Matrix) -> Term:
        """A matrix that changes in every step."""
        return Term(self, matrix)

    def input(self, name: str, rows: Size, columns: Size = 1) -> Term:
        """A matrix of the model, which is loaded only if it changes."""
        fill = self.record(name, rows, columns).load
        return Term.computed(self, frozenset({name}), rows, columns, fill)

    def load(self, name: str, rows: Size, columns: Size = 1) -> Term:
        """An output of the filter."""
        return self.term(self.record(name, rows, columns).load())

    def weight(self, name: str, length: Size, j: Size) -> Number:
        return self.record(name, length)[j] if self._variant.weighted else 1.0

    def clear_missing(self, M: Matrix) -> None:
        """Zero the columns of the outputs that y lacks."""
        for j in span(0, self.p):
            for rows in strips(0, M.rows, most=1):
                M[rows, j] = select(self.y[j].is_nan(), 0.0, M[rows, j])

    def times_F(self, A: Term) -> Term:
        """A F"""
        return self._product(A, self.F, first_list=0)

    def times_F_transposed(self, A: Term) -> Term:
        """A F'"""
        return self._product(A, self.F.h, first_list=self.n)

    def _product(self, A: Term, B: Term, first_list: Size) -> Term:
        """A B. If B is sparse, list `first_list` + j of the pattern has the entries of column j."""
        if not self._variant.sparse:
            return A @ B
        lists = Lists(_stream("pattern").data)
        out = Matrix.new(A.matrix.rows, self.n)
        for rows in strips(0, out.rows):
            for j in span(0, self.n):
                total = Cell(rows.zero())
                for _, i in lists.enumerate(j + first_list):
                    total.value += A.matrix[rows, i] * B.matrix[i, j]
                out[rows, j] = total.value
        return self.term(out)
