"""Room for large outputs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HUGE_PAGE = 1 << 21


def empty(shape: tuple[int, ...], dtype: np.dtype) -> NDArray[Any]:
    """`np.empty`, on whole huge pages when large.

    NumPy asks Linux for them, but gets them only for the aligned middle of an array. Faulting the
    ends in by small pages can cost more than filtering.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGE // 2:
        return np.empty(shape, dtype)
    room = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    start = -room.ctypes.data % _HUGE_PAGE
    return room[start : start + size].view(dtype).reshape(shape)
