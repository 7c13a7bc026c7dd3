"""The zeros of F, H and the noise, and the rotations that they call for."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sqrtkf_kernels.sparse import packed, schedule

from ..._base.lazy import lazy
from ..._base.numbers import Array

FEWEST_ROWS = 11
"""A smaller array is written out in full, which no schedule beats."""


class Pattern:
    """Columns are numbered as in the array: measurement noise, process noise, state, and a zero."""

    def __init__(self, coefficients: Array, noisy: list[int], lists: list[list[int]]) -> None:
        (rows, n), used = coefficients.shape, {j for columns in lists for j in columns}
        zero, pivots = rows + n, {columns[0] for columns in lists if columns}
        self._coefficients, self._noisy = coefficients, noisy
        self._lists = [columns or [zero] for columns in lists]
        self.left_over = sorted((used | {*range(rows, zero)}) - pivots)
        self._tables: dict[int, Array] = {}

    def table(self, height: int) -> Array:
        """The kernel's argument, for vectors of this many rows."""
        if height not in self._tables:
            rows, columns = np.nonzero(self._coefficients)
            corners = np.stack([rows, columns], 1) - (rows % height)[:, None]
            tops, lefts = np.unique(corners, axis=0).T.tolist()
            self._tables[height] = packed([*self._lists, self.left_over, self._noisy, tops, lefts])
        return self._tables[height]

    @lazy
    def entries_of_F(self) -> Array:
        """For the gradient's kernels: by columns, and then by rows."""
        F = self._coefficients[-self._coefficients.shape[1] :]
        return packed([np.flatnonzero(line).tolist() for line in (*F.T, *F)])


def pattern_of(inputs: dict[str, Array]) -> Pattern | None:
    """For the entries that are not zero in some step or series, if following them pays."""
    F = inputs["F"]
    if 2 * np.count_nonzero(F[:1, :1]) > F.shape[-1] * (F.shape[-1] + 2):
        return None
    stacks = (inputs[name] for name in "HFQ")
    used = [(a[0, 0] != 0 if a.shape[:2] == (1, 1) else a.any((0, 1))).tobytes() for a in stacks]
    return _pattern(b"".join(used), F.shape[-1])


@lru_cache(64)
def _pattern(entries: bytes, n: int) -> Pattern | None:
    stacked = np.frombuffer(entries, bool).reshape(-1, n)
    coefficients, noise, p = stacked[:-n], stacked[-n:], len(stacked) - 2 * n
    array = np.zeros((p + n, p + 2 * n), bool)
    array[:p, :p], array[p:, p : p + n] = np.tri(p), noise
    # The factor is lower triangular, so a row reaches every column up to its last entry.
    array[:, p + n :] = np.logical_or.accumulate(coefficients[:, ::-1], 1)[:, ::-1]
    supports = [int.from_bytes(bits, "little") for bits in np.packbits(array.T, 1, "little")]
    lists, time, budget = [], _ROW * np.count_nonzero(coefficients) / 8, 0.9 * _dense_time(n, p)
    for i, columns in enumerate(schedule(supports, range(p), p + n)):
        lists.append(columns)
        time += _ROW + (len(columns) - 1) * (_ROTATION + _ENTRY * (p + n - i))
        if time > budget:
            return None
    pattern = Pattern(coefficients, (p + np.flatnonzero(noise.any(0))).tolist(), lists)
    return pattern if len(pattern.left_over) <= n else None


_ROW, _ROTATION, _ENTRY = 20.0, 4.0, 0.3
"""Rough nanoseconds, which only need to be in proportion to those of `_dense_time`."""


def _dense_time(n: int, p: int) -> float:
    return 30 * (n + p) + n * (n + p) * (1.3 + 0.06 * n) + 0.02 * n**3
