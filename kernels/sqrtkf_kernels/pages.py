"""Room for large outputs.

The first touch of fresh memory can cost more than filtering. So the memory of an array that has
been dropped is kept for the next of its size, within a small share of what the process may have.
"""

from __future__ import annotations

import math
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .host import memory_limit

_SMALLEST_BLOCK = 1 << 17
"""In bytes. The C library's allocator reuses the memory of smaller arrays by itself."""
_ALIGNMENT = 64
"""In bytes. No vector of an aligned matrix is split between two lines of the cache."""
_MOST_SPARES = 32
"""Each request searches them."""
_MOST_SPARE_BYTES = 1 << 28
"""The most memory that the process holds for no array."""
_MOST_SPARE_SHARE = 1 / 32
"""The same, as a share of the `memory_limit`."""

_spares: dict[int, NDArray[np.uint8]] = {}
"""By `id`, oldest first. A lock could deadlock in a finalizer, so each change is one operation."""


def empty(shape: tuple[int, ...], dtype: np.dtype) -> NDArray[Any]:
    """`np.empty`, on memory that was used before if there is any."""
    size = math.prod(shape) * dtype.itemsize
    if not _SMALLEST_BLOCK <= size <= _MOST_SPARE_BYTES:
        return _fresh(shape, dtype)
    length = size + -size % _SMALLEST_BLOCK + _ALIGNMENT  # sizes that are nearly equal share blocks
    block = _spare(length)
    if block is None:
        block = _fresh((length,), np.dtype(np.uint8))
    # Through a memoryview, so that this and not the block is the base of every view.
    whole = np.frombuffer(block.data, np.uint8)
    weakref.finalize(whole, _keep, block).atexit = False
    return np.ndarray(shape, dtype, whole, offset=-whole.ctypes.data % _ALIGNMENT)


def _spare(length: int) -> NDArray[np.uint8] | None:
    """Take the newest spare of this length, if there is one."""
    for key, block in reversed(_spares.copy().items()):
        if len(block) == length and _spares.pop(key, None) is block:  # else a thread was first
            return block
    return None


def _fresh(shape: tuple[int, ...], dtype: np.dtype) -> NDArray[Any]:
    try:
        return np.empty(shape, dtype)
    except MemoryError:
        _spares.clear()
        return np.empty(shape, dtype)


def _keep(block: NDArray[np.uint8]) -> None:
    """Make a dropped array's block a spare, and give up the oldest that are beyond the limits."""
    most_bytes = min(_MOST_SPARE_BYTES, _MOST_SPARE_SHARE * memory_limit())
    if len(block) > most_bytes:
        return
    _spares[id(block)] = block
    total_bytes = 0
    for place, (key, spare) in enumerate(reversed(_spares.copy().items())):
        total_bytes += len(spare)
        if place >= _MOST_SPARES or total_bytes > most_bytes:
            _spares.pop(key, None)
