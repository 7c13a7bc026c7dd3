"""The triangular factor of a QR decomposition that gains one row at a time."""

from __future__ import annotations

from collections.abc import Callable

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.linkage import Rotate
from sqrtkf_kernels.staging import Matrix, Number, Size, span
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import scale_column


class UpdatedQR:
    """triangle · diag(weights) · triangle' = Σ weight · row' row, over all the rows so far.

    Rotators work on columns, so the triangle is the lower one, R'.
    """

    def __init__(self, rotate: Rotate, size: Size) -> None:
        self._rotate = rotate
        self._size = size
        # The last column takes each new row.
        self._A = Matrix.new(size, size + 1)
        self._w = Matrix.new(size + 1, real=True)
        self.triangle = self._A[:, :size]
        self.weights = self._w[:size]

    def clear(self) -> None:
        self._A.fill(0.0)
        self._w.fill(1.0)

    def suit_rotator(self) -> None:
        """A saved filter may have weights from another rotator, which this one cannot take."""
        if not self._rotate.is_weighted:
            for j in span(0, self._size):
                scale_column(self._A, j, self._w[j].sqrt())
                self._w[j] = 1.0

    def add_row(self, entry: Callable[[Size], Number], weight: Number = 1.0) -> None:
        size = self._size
        for j in span(0, size):
            self._A[j, size] = entry(j).conj()
        self._w[size] = weight
        self._rotate(Sweep(self._A, self._w, row=0, count=size, pivot=0, first=size, last=size + 1))

    def transform(self, change: Matrix) -> None:
        """Put row · change in the place of every row so far."""
        changed = Matrix.new(self._size, self._size)
        multiply(changed, change.h.copy(), self.triangle)
        self.triangle.assign(changed)
        self._rotate(Sweep.dense(self.triangle, self.weights, self._size))
