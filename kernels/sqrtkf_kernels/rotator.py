"""The `Rotator` interface."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeAlias

from .jitted import run_jitted
from .staging import Cell, Number, TupleArray, remark, select, span, target
from .sweep import PivotRow, Sweep

Numbers: TypeAlias = tuple[Number, ...]


class Rotator:
    """A method of triangularising rows by column operations that keep A · diag(w) · A'.

    The contract, for the first `rows` rows of A: they become lower triangular with a real
    diagonal that is not negative, and the other rows undergo the same transformation.

    To add one, subclass this and give it a `name` and a `kernel`: a `numba.njit` function
    `kernel(A, rows)`, or `kernel(A, w, rows)` when `weighted`, that works in place on a 2-D array.
    The built-in rotators instead override `triangularize` with staged code, which is vectorised
    and knows the array's zeros.
    """

    name: str = ""
    kernel: Any = None
    weighted: bool = False
    """Whether it carries a weight for each column in place of taking square roots."""
    reciprocal: ClassVar[bool] = False
    """Whether it wants, and gives back, the reciprocals of the weights."""

    def triangularize(self, sweep: Sweep) -> None:
        """Write the code that carries out the sweep."""
        run_jitted(inspect.getattr_static(self, "kernel"), self.weighted, sweep)

    @property
    def is_staged(self) -> bool:
        """Only staged code can put one problem in each lane of a vector."""
        return type(self).triangularize is not Rotator.triangularize

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


class PlaneRotator(Rotator, ABC):
    """Clears a row by rotating the pivot column a with one other column b at a time.

    The rotations are all planned from the pivot row first, and then run down the columns.
    a1 and b1 are the two columns' entries in that row, and wa and wb are their weights.
    """

    @abstractmethod
    def start(self, a1: Number, wa: Number) -> tuple[Number, Numbers]:
        """A factor to apply to a beforehand, and the state of the pivot."""

    @abstractmethod
    def plan(self, pivot: Numbers, b1: Number, wb: Number) -> tuple[Numbers, Numbers, Number]:
        """The rotation that clears b1, the new state of the pivot, and the new weight of b."""

    @abstractmethod
    def turn(self, rotation: Numbers, a: Number, b: Number) -> tuple[Number, Number]:
        """The rotated columns."""

    @abstractmethod
    def finish(self, pivot: Numbers) -> tuple[Number, Number, Number]:
        """A factor to apply to a afterwards, its diagonal entry, and its weight."""

    def triangularize(self, sweep: Sweep) -> None:
        rotations = TupleArray(sweep.A.columns)
        for k in span(0, sweep.count):
            row = sweep.pivot_row(k, self.reciprocal)
            row.guard(weak=target().eps ** 2)
            self._eliminate(row, rotations)
        sweep.clear_upper()

    def _eliminate(self, row: PivotRow, rotations: TupleArray) -> None:
        A, w, column = row.A, row.w, row.column
        remark("Plan a rotation for each entry that is to be cleared.")
        before, pivot = self.start(row.head, w[column])
        pivot = self._plan_row(row, pivot, rotations)
        after, diagonal, w[column] = self.finish(pivot)
        remark("Apply them to each row below.")
        for rows in row.below(apart=True):
            a = Cell(A[rows, column] * before)
            for j in row.tail_backwards():
                a.value, A[rows, j] = self.turn(rotations[j], a.value, A[rows, j])
            A[rows, column] = a.value * after
        row.finish(diagonal)

    def _plan_row(self, row: PivotRow, pivot: Numbers, rotations: TupleArray) -> Numbers:
        """Fill in the rotation and the new weight of each column, and give the final pivot."""
        running = [Cell(part) for part in pivot]
        for j in row.tail_backwards():
            pivot = tuple(cell.value for cell in running)
            rotations[j], pivot, row.w[j] = self.plan(pivot, row[j], row.w[j])
            for cell, part in zip(running, pivot, strict=True):
                cell.value = part
        return tuple(cell.value for cell in running)


def ratio(old: Number, new: Number, reciprocal: Number) -> Number:
    """old / new from 1 / new, and exactly 1 for equal numbers.

    x · (1 / x) errs only downwards, which would shrink a column that is never rotated.
    """
    return select(old == new, 1.0, old * reciprocal)
