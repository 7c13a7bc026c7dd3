"""The steps in which a diffuse start may, and must, be folded into the state."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from .._base.numbers import Array

_LEAST_SHARE = 1e-3
NEVER = -1


def first_folds(H: Array) -> Array | int:
    """For each series, the step from which no regressor will grow by a large factor any more.

    A fold before that would leave a variance that is vast in the units of the later data.
    """
    if H.shape[1] <= 1:
        return 0
    sizes = np.maximum.accumulate(abs(H).max(2), 1)
    early: Any = ((sizes > 0) & (sizes < _LEAST_SHARE * sizes[:, -1:])).any(-1)
    return np.where(early.any(1), H.shape[1] - early[:, ::-1].argmax(1), 0)


def folding(first: Array | int, forced: int) -> Array:
    """The kernel's argument of that name."""
    if isinstance(first, int):
        return _same_for_all(first, forced)
    return np.stack([first, np.full_like(first, forced)], -1)[:, None].astype(np.int64)


@lru_cache(64)
def _same_for_all(first: int, forced: int) -> Array:
    return np.array([[[first, forced]]], np.int64)
