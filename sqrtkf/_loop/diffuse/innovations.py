"""Standardised innovations and gains in the diffuse phase, as limits of a growing prior."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sqrtkf_kernels.linalg import divide_right, multiply, set_identity
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Size,
    as_real,
    maximum,
    power_near,
    select,
    span,
    when,
)
from sqrtkf_kernels.weights import UNIT, Weights

from ...arrays import C1
from ...arrays._rows import FILTERED
from ..inputs import Inputs
from ..triangles import row_sizes
from .array import DiffuseArray, applied
from .flat import exact_product
from .unfolded import Unfolded


class Innovations:
    """Each component is taken given the earlier ones, with δ at its estimate from those."""

    def __init__(self, array: DiffuseArray, unfolded: Unfolded) -> None:
        self._array, self._unfolded, step = array, unfolded, array.step
        self._is_wanted = step.wants("whitened", "gain")
        self._whitened = Matrix.new(step.run.p)
        # The regression of each row of the array on each component.
        self._slopes = Matrix.new(array.A.rows, step.run.p)
        with when(step.wants("gain")):
            set_identity(self._slopes)

    @contextmanager
    def of_row(self, k: Size) -> Iterator[None]:
        """Surrounds the measuring of a rotated row. Only afterwards is it known to be infinite."""
        array, d = self._array, self._array.step.run.d
        if self._is_wanted is False:
            yield
            return
        nulls, infinite = Cell(0.0), Matrix.new(array.A.rows)
        with when(self._is_wanted):
            found = self._unfolded.resolution()
            nulls.value, moments = found.nulls, applied(array.affine.row(k), found)
            own = array.A[k, k].real, as_real(array.w[k])
            finite = _Row(moments[:, :d], found.weights, *own)
            self._whitened[k] = -moments[0, d] * finite.scale / finite.square.sqrt()
            with when(array.step.wants("gain")):
                slopes = finite.regress(array.affine[:, :d], found.estimate[:, :d])
                share = own[0] * finite.scale * own[1] / finite.square * finite.scale
                for i in span(k + 1, slopes.rows):
                    self._slopes[i, k] = slopes[i] + array.A[i, k] * share
                flat = _Row(exact_product(array.flat.row(k), found.null), UNIT, as_real(0.0))
                infinite.assign(flat.regress(array.flat, found.null))
        yield
        with when(self._is_wanted), when(self._unfolded.resolution().nulls < nulls.value):
            self._whitened[k] = 0.0
            self._slopes[k + 1 :, k : k + 1].assign(infinite[k + 1 :])

    def store(self, inputs: Inputs) -> None:
        array, step = self._array, self._array.step

        def gain() -> Matrix:
            solved = array.rows_of(self._slopes, FILTERED).copy()
            divide_right(solved, array.rows_of(self._slopes, C1))
            return solved

        step.output("whitened", lambda: inputs.where_observed(self._whitened.__getitem__))
        step.output("innovation_weights", UNIT, step.run.p)
        step.output("gain", gain)


class _Row:
    """A combination of independent numbers, and one more. Its variance is square / scale²."""

    def __init__(self, row: Matrix, w: Weights, more: Number, weight: Number = None) -> None:
        weight = as_real(1.0) if weight is None else weight
        size = maximum(row_sizes(row, w)[0], more * weight.sqrt())
        self.scale, self._pull = power_near(size)[1], Matrix.new(row.columns)
        square = Cell((more * self.scale).abs2() * weight)
        for j in span(0, row.columns):
            self._pull[j] = (row[0, j] * self.scale).conj() * w[j]
            square.value += (self._pull[j] * (row[0, j] * self.scale)).real
        self.square = select(square.value > 0.0, square.value, 1.0)

    def regress(self, rows: Matrix, basis: Matrix) -> Matrix:
        """The slope on it of each row of rows · basis."""
        direction, slopes = Matrix.new(basis.rows), Matrix.new(rows.rows)
        multiply(direction, basis, self._pull)
        for i in span(0, basis.rows):
            direction[i] *= self.scale / self.square
        multiply(slopes, rows, direction)
        return slopes
