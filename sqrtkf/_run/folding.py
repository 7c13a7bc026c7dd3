"""The steps in which a diffuse start may, and must, be folded into the state."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array

_LEAST_SHARE = 1e-3
NEVER = -1


def first_folds(H: Array) -> Array:
    """For each series, the step from which no regressor will grow by a large factor any more.

    A fold before that would leave a variance that is vast in the units of the later data.
    """
    if H.shape[1] <= 1:
        return np.zeros(1, np.int64)
    sizes = np.maximum.accumulate(abs(H).max(2), 1)
    early: Any = ((sizes > 0) & (sizes < _LEAST_SHARE * sizes[:, -1:])).any(-1)
    return np.where(early.any(1), H.shape[1] - early[:, ::-1].argmax(1), 0)


def folding(first: Array | int, forced: int) -> Array:
    """The kernel's argument of that name."""
    steps = np.empty((np.size(first), 1, 2), np.int64)
    steps[:, 0, 0], steps[:, 0, 1] = first, forced
    return steps
