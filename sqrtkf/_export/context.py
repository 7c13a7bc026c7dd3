"""One update of the time loop, whose matrices are C's arrays and not a kernel's arguments.

A C function keeps nothing from call to call but the state. So these leave out the copies by which
the library's loop saves work in later steps.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Size,
    negate,
    remark,
    section,
    span,
    stop,
    when,
)
from sqrtkf_kernels.staging.c.tree import Array
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import Weights

from .._loop.block_array import BlockArray
from .._loop.context import Run, Step
from .._loop.inputs import Inputs
from .._loop.variant import Variant
from ..arrays._algebra import Sources, Term

_ARRAYS = {
    "measurement": "The measurement update: [Rh, H Ph; 0, Ph] is rotated to [Reh, 0; K Reh, Pfh].",
    "time": "The time update: [Qh, F Pfh] is rotated to [Ph, 0].",
}


class _Record(Matrix):
    def load(self) -> Matrix:
        return self


class _Stream:
    """Stands for a kernel's argument with one series and one step."""

    def __init__(self, array: Array | None) -> None:
        self.present = array is not None
        self._array = array or Array((1,))

    def length(self, axis: int) -> int:
        return (1, 1, *self._array.shape)[axis]

    def at(self, series: Size, step: Size, rows: Size, columns: Size = 1) -> Matrix:
        return _Record.of_array(self._array)


class _RotateInSections(Rotate):
    def __init__(self, link: Link) -> None:
        """The rotator is expanded in place, and has no address."""
        self._link = link
        self.is_weighted = link.weighted

    def __call__(self, sweep: Sweep) -> None:
        rows = "some rows"
        if isinstance(sweep.row, int) and isinstance(sweep.count, int):
            rows = f"rows {sweep.row} to {sweep.row + sweep.count - 1}"
        purpose = f"Rotates the columns of an array, to make {rows} lower triangular."
        with section("triangularize", purpose):
            super().__call__(sweep)


class PrintedRun(Run):
    def __init__(self, variant: Variant, arrays: Mapping[str, Array]) -> None:
        assert variant.sizes is not None
        assert variant.features is not None
        self.variant = variant
        self.stream: Any = lambda name: _Stream(arrays.get(name))
        self.rotate = _RotateInSections(variant.link)
        self._features = variant.features
        self.n, self.p, self.m = variant.sizes
        self.d = 0


class PrintedStep(Step):
    @contextmanager
    def if_changed(self, sources: Sources) -> Iterator[None]:
        yield

    def require(self, condition: Condition, failure: IntEnum) -> None:
        with when(negate(condition)):
            stop(int(failure))


class PrintedInputs(Inputs):
    def __init__(self, step: Step, has_diagonal_R: bool) -> None:
        self._has_diagonal_R = has_diagonal_R
        remark("A missing output becomes a measurement of nothing, with unit noise.")
        super().__init__(step, had_gap=Cell(False))

    def _matrix(self, name: str, rows: Size, columns: Size) -> Term:
        return self._step.term(self._step.record(name, rows, columns).load())

    def _absorb_spare(self, L: Matrix, w: Weights, top: Size) -> None:
        if not self._has_diagonal_R:
            super()._absorb_spare(L, w, top)


class PrintedArray(BlockArray):
    """Its blocks are written where they belong, with no template between."""

    def _is_constant(self, block: Any, column: str) -> bool:
        return False

    def _copy_constant_blocks(self, column: str) -> None:
        pass

    def _fill_constant_parts(self) -> None:
        # Of the two stages' rows, only H Ph or F Ph is a product.
        for row, blocks in self._blocks.items():
            if self._in_product(row):
                self._coefficients = blocks["n"].coefficient.matrix

    def assemble(self) -> None:
        remark(_ARRAYS[self.stage.kind])
        super().assemble()

    def times(self, X: Matrix, product: Any = None) -> Matrix:
        remark("The mean.")
        return super().times(X, product)

    def make_lower(self) -> None:
        """Plane rotations seldom spoil the triangle, and a small processor is spared n³ work."""
        root = self.root()
        remark("Make Pfh lower triangular again, unless it still is.")
        spoilt = Cell(0.0)
        for j in span(1, root.columns):
            for i in span(0, j):
                spoilt.value += root[i, j].abs1()
        with when(negate(spoilt.value == 0.0)):
            super().make_lower()
