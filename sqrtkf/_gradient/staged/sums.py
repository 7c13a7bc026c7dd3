"""The totals to which each step of the backward loop adds its share of the gradient."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from sqrtkf_kernels.staging import Matrix, Size, rolled, span, strips, when

from ...arrays._algebra import Term
from .arguments import GRADIENT_LOOP, sum_shapes


class Sum:
    """A total for one series, which is kept in the workspace until `flush`."""

    def __init__(self, name: str, series: Size, shape: tuple[Size, ...]) -> None:
        """The total is the transpose of what NumPy sees in this `shape`. A vector is one row."""
        self._stream = GRADIENT_LOOP.stream(name)
        self._series = series
        rows = shape[1] if len(shape) == 2 else 1
        self._total = Matrix.new(rows, columns=shape[0], cold=True)
        self._is_wanted = self._stream.present
        with rolled():
            self._total.fill(0.0)

    def add(self, index: Size, share: Callable[[], Term]) -> None:
        """Add the share of step `index`, which is computed only if this sum is wanted."""
        total = self._total
        with when(self._is_wanted):
            term = share().matrix
            for j in span(0, total.columns):
                for i in strips(0, total.rows, most=1) if term.by_columns else span(0, total.rows):
                    total[i, j] += term[i, j]
            is_by_step = self._stream.length(1) > 1
            with when(is_by_step):
                self.flush(index)

    def flush(self, index: Size = 0) -> None:
        """Add the total to the kernel's argument, and start again from zero."""
        total = self._total
        with when(self._is_wanted), rolled():
            out = self._stream.at(self._series, index, total.rows, total.columns)
            for j in span(0, total.columns):
                for i in span(0, total.rows):
                    out[i, j] += total[i, j]
            total.fill(0.0)


class Sums(NamedTuple):
    """`sum_shapes` says what each holds."""

    dF: Sum
    dH: Sum
    dc: Sum
    dd: Sum
    dR: Sum
    dGQG: Sum
    dGS: Sum


def new_sums(series: Size, n: Size, p: Size, states: slice, noisy: slice) -> Sums:
    shapes = sum_shapes(n, p, states, noisy)
    return Sums(**{name: Sum(name, series, shape) for name, shape in shapes.items()})
