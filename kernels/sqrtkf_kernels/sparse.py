"""Sweeps that follow an array's zeros, for rotators that work on two columns at a time.

A row's entries are cleared from the column with the fewest entries below to that with the most.
Each column then gains only the entries of shorter ones, so a near-triangle stays one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any

import numpy as np

from .staging import Cell, Condition, Int, Matrix, Number, Size, negate, select, span, when
from .staging.arguments import load_word
from .staging.cpython import WORD_BYTES
from .sweep import PivotRow, Sweep
from .weights import Weights, weight_limit


def schedule(supports: Sequence[int], heads: Sequence[int], rows: int) -> Iterator[list[int]]:
    """For each row, the columns in which it has entries, in the order of their rotations.

    A column's support has a bit for each row that it reaches. The first column of a list becomes
    the pivot's; the first rows have theirs in `heads`.
    """
    waiting = {j: bits for j, bits in enumerate(supports) if bits}
    for i in range(rows):
        head = heads[i] if i < len(heads) else None
        columns = [j for j, bits in waiting.items() if bits >> i & 1]
        # The head, and then the shortest column; among equals, the one furthest right.
        columns.sort(key=lambda j: (j != head, (waiting[j] >> i).bit_count(), -j))
        # A rotation leaves both of its columns with the union of their supports.
        pivot_support = 0
        for j in columns:
            pivot_support |= waiting[j]
            waiting[j] = pivot_support
        if columns:
            del waiting[columns[0]]  # the pivot's column is finished
        yield columns


def packed(lists: Sequence[Sequence[int]]) -> Any:
    """What `Lists` reads: where each begins, where the last ends, and then their entries."""
    bounds = accumulate(map(len, lists), initial=len(lists) + 1)
    return np.fromiter(chain(bounds, *lists), np.int64)[None, None]


@dataclass(frozen=True, eq=False)
class Lists:
    """Lists of integers inside a kernel, in the array that `packed` makes of them."""

    address: Size

    def __getitem__(self, place: Size) -> Int:
        return load_word(self.address, place * WORD_BYTES)

    def bounds(self, index: Size) -> tuple[Int, Int]:
        """The places where a list begins and ends."""
        return self[index], self[index + 1]

    def first(self, index: Size) -> Int:
        start = self[index]
        return self[start]

    def enumerate(self, index: Size) -> Iterator[tuple[Size, Int]]:
        start, stop = self.bounds(index)
        return ((place - start, self[place]) for place in span(start, stop))


@dataclass(frozen=True, eq=False)
class SparseSweep(Sweep):
    """Row i has its entries in the columns of list i. Its pivot ends up in the first of them."""

    lists: Any = None

    @classmethod
    def of(cls, A: Matrix, w: Weights, row: Size, count: Size, lists: Lists) -> SparseSweep:
        return cls(A, w, row, count, pivot=0, first=0, last=A.columns, lists=lists)

    def columns(self) -> Iterator[tuple[Size, Size]]:
        return ((j, j) for j in span(0, self.A.columns))

    def pivot_row(self, k: Size, reciprocal: bool = False) -> PivotRow:
        return _SparseRow(self, self.row + k, reciprocal)

    def clear_upper(self) -> None:
        """The pivots lie anywhere, and only the caller can bring them into line."""


class _SparseRow(PivotRow):
    """Its `first` and `last` are places in the lists, and not columns."""

    def __init__(self, sweep: SparseSweep, index: Size, reciprocal: bool) -> None:
        self._lists = sweep.lists
        start, stop = sweep.lists.bounds(index)
        column = sweep.lists[start]
        super().__init__(
            sweep.A, sweep.w, index, column, first=start + 1, last=stop, reciprocal=reciprocal
        )

    def tail(self) -> Iterator[Size]:
        return (self._lists[place] for place in span(self.first, self.last))

    tail_backwards = tail

    def _norm(self, ways: int = 1) -> Number:
        norm = Cell(self._energy(self.column))
        for j in self.tail():
            norm.value += self._energy(j)
        return norm.value

    def guard(self, weak: float, measure: Any = None) -> None:
        """Weak entries are dropped here, so they are only those that would leave the range."""
        super().guard(weak=weight_limit() ** -2)

    def _strengthen_head(self, needed: Condition, least: Number) -> None:
        """Take the first strong entry. A later one would bring in a longer column."""
        waiting = Cell(select(needed, 1.0, 0.0))  # a number, so that each lane has its own
        self.A[self.index, self.column] = select(needed, 0.0, self.head)
        for j in self.tail():
            is_waiting = waiting.value > 0.0
            with when(is_waiting):
                is_weak = self._energy(j) < least
                self.A[self.index, j] = select(is_waiting & is_weak, 0.0, self[j])
                self._swap_where(is_waiting & negate(is_weak), j)
                waiting.value = select(is_weak, waiting.value, 0.0)
