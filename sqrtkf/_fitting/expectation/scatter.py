"""Sums of squares and products, kept as a factor that does not grow with the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._base.numbers import Array, adjoint

_ENTRIES_PER_BLOCK = 1 << 16
"""A block fits in the cache, and takes far longer than the calls that it needs."""

Block = tuple[slice, slice]
"""Some series and some steps."""


def blocks(series: int, steps: int, step_entries: int, fewest_steps: int = 4) -> Iterator[Block]:
    """Cut a stack into blocks. Short series go several to a block."""
    length = max(_ENTRIES_PER_BLOCK // step_entries, fewest_steps)
    together = max(length // steps, 1)
    for first in range(0, series, together):
        for start in range(0, steps, length):
            yield slice(first, first + together), slice(start, start + length)


def part_of(stack: Array, block: Block) -> Array:
    """An axis of length 1 is shared, and stays as it is."""
    series, steps = (
        part if length > 1 else slice(None)
        for part, length in zip(block, stack.shape, strict=False)
    )
    return stack[series, steps]


def triangle_of(*parts: Array) -> Array:
    """The upper triangle that a rotation makes of all these rows. Few rows give a trapezium.

    LAPACK works along the long columns. The rotators' vectors would lie across the short rows.
    """
    return np.asarray(np.linalg.qr(np.concatenate(parts), mode="r"))


class Scatter:
    """Of rows [x, noise], where x holds the regressors, if there are any. They are rotated to

        [U  C]
        [0  E]

    The least-squares coefficients are U⁻¹ C, and E is a factor of the residuals' scatter. For a
    `diagonal` covariance only the lengths of E's columns are kept, so that time and memory are
    linear in the number of noises.
    """

    def __init__(self, regressors: int, noises: int, diagonal: bool, dtype: np.dtype) -> None:
        self.regressors = regressors
        self.width = regressors + noises
        self._is_diagonal = diagonal
        self._triangle = np.zeros((regressors, self.width), dtype)
        self._lengths = np.zeros(noises, self._triangle.real.dtype)

    @property
    def height(self) -> int:
        """The most rows that are kept, and rotated again with each block."""
        return self.regressors if self._is_diagonal else self.width

    def add(self, x: Array, noise: Array) -> None:
        """Leading axes count the rows. Without regressors, x is ignored."""
        n = self.regressors
        noise = noise.reshape(-1, noise.shape[-1])
        x = x[..., :n].reshape(len(noise), n)
        if not self._is_diagonal:
            self._triangle = triangle_of(self._triangle, np.concatenate([x, noise], 1))
            return
        if n:
            basis, U = np.linalg.qr(np.concatenate([self._triangle[:, :n], x]))
            noise = np.concatenate([self._triangle[:, n:], noise])
            C = adjoint(basis) @ noise
            noise -= basis @ C
            self._triangle = np.concatenate([U, C], 1)
        squares = np.einsum("ij,ij->j", noise, noise.conj()).real
        self._lengths = np.hypot(self._lengths, np.sqrt(squares))

    def add_independent(self, lengths: Array) -> None:
        """A row for each noise, which has this length and no other entry."""
        if self._is_diagonal:
            self._lengths = np.hypot(self._lengths, lengths)
        else:
            self.add(np.zeros((len(lengths), self.regressors), lengths.dtype), np.diag(lengths))

    def normal_factors(self) -> tuple[Array, Array]:
        """U and C."""
        n = self.regressors
        return self._triangle[:n, :n], self._triangle[:n, n:]

    def residual_factor(self) -> Array:
        """E transposed, or the lengths of its columns."""
        n = self.regressors
        return self._lengths if self._is_diagonal else self._triangle[n:, n:].T
