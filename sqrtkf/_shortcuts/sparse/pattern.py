"""The zeros of F, H and the noise, and the rotations that they call for."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sqrtkf_kernels.sparse import packed, schedule

from ..._base.lazy import lazy
from ..._base.numbers import Array
from ..._run.segment import Arrays

# Rough nanoseconds, which only need to be in proportion to those of `_dense_time`.
_TIME_OF_ROW = 20.0
_TIME_OF_ROTATION = 4.0
_TIME_OF_ROTATED_ENTRY = 0.3
_TIME_OF_COEFFICIENT = 2.5
_MOST_SHARE_OF_DENSE_TIME = 0.9
"""Those figures are too rough to trust a gain of less than a tenth."""


class Pattern:
    """Columns are numbered as in the array: measurement noise, process noise, state, and a zero.

    `coefficients` is the mask of the entries of [H; F], and `noisy` has the process noise's columns
    that are not zero. `rotated` has for each row the columns of its entries, with the pivot first.
    """

    def __init__(self, coefficients: Array, noisy: list[int], rotated: list[list[int]]) -> None:
        rows, n = coefficients.shape
        zero_column = rows + n
        self._coefficients, self._noisy = coefficients, noisy
        self._rotated = [columns or [zero_column] for columns in rotated]
        used = {j for columns in rotated for j in columns}.union(range(rows, zero_column))
        pivots = {columns[0] for columns in rotated if columns}
        self.left_over = sorted(used - pivots)
        """The columns that hold no pivot at the end."""
        self._tables: dict[int, Array] = {}

    def table(self, height: int) -> Array:
        """The kernel's argument, for vectors of this many rows. `staged.After` names its parts."""
        if height not in self._tables:
            rows, columns = np.nonzero(self._coefficients)
            # Each entry lies on a short diagonal that begins in the first row of its vector.
            starts = np.stack([rows, columns], 1) - (rows % height)[:, None]
            tops, lefts = np.unique(starts, axis=0).T.tolist()
            lists = [*self._rotated, self.left_over, self._noisy, tops, lefts]
            self._tables[height] = packed(lists)
        return self._tables[height]

    @lazy
    def entries_of_F(self) -> Array:
        """For the gradient's kernels: by columns, and then by rows."""
        F = self._coefficients[-self._coefficients.shape[1] :]
        return packed([np.flatnonzero(line).tolist() for line in (*F.T, *F)])


def find_pattern(inputs: Arrays) -> Pattern | None:
    """For the entries that are not zero in some step or series, if following them pays."""
    F = inputs["F"]
    n = F.shape[-1]
    is_fuller_than_triangle = 2 * np.count_nonzero(F[:1, :1]) > n * (n + 2)
    if is_fuller_than_triangle:
        return None
    return _pattern(b"".join([_mask(inputs[name]).tobytes() for name in "HFQ"]), n)


def _mask(stack: Array) -> Array:
    is_constant = stack.shape[:2] == (1, 1)
    return stack[0, 0] != 0 if is_constant else stack.any((0, 1))  # type: ignore[return-value]


@lru_cache(64)
def _pattern(masks: bytes, n: int) -> Pattern | None:
    """The masks of [H; F; Qh] come as bytes, so that the models of a fit find one another's."""
    stacked = np.frombuffer(masks, bool).reshape(-1, n)
    coefficients, noise = stacked[:-n], stacked[-n:]
    p = len(coefficients) - n
    rotated: list[list[int]] = []
    time = _TIME_OF_COEFFICIENT * np.count_nonzero(coefficients)
    for row, columns in enumerate(schedule(_supports(coefficients, noise), range(p), p + n)):
        rotated.append(columns)
        one_rotation = _TIME_OF_ROTATION + _TIME_OF_ROTATED_ENTRY * (p + n - row)
        time += _TIME_OF_ROW + (len(columns) - 1) * one_rotation
        if time > _MOST_SHARE_OF_DENSE_TIME * _dense_time(n, p):
            return None
    noisy = (p + np.flatnonzero(noise.any(0))).tolist()
    pattern = Pattern(coefficients, noisy, rotated)
    # The smoother has room for n columns of latent noise.
    return pattern if len(pattern.left_over) <= n else None


def _supports(coefficients: Array, noise: Array) -> list[int]:
    """For each column of [Rh 0 H Ph; 0 Qh F Ph], a bit for each row in which it has an entry."""
    n = len(noise)
    p = len(coefficients) - n
    array = np.zeros((p + n, p + 2 * n), bool)
    array[:p, :p] = np.tri(p)
    array[p:, p : p + n] = noise
    # Ph is lower triangular, so a row reaches every column up to its last coefficient.
    array[:, p + n :] = np.logical_or.accumulate(coefficients[:, ::-1], 1)[:, ::-1]
    return [int.from_bytes(bits, "little") for bits in np.packbits(array.T, 1, "little")]


def _dense_time(n: int, p: int) -> float:
    return 30 * (n + p) + n * (n + p) * (1.3 + 0.06 * n) + 0.02 * n**3
