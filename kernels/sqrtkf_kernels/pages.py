"""Room for large outputs.

The first touch of fresh memory can cost more than filtering. So large arrays lie on huge pages,
and the pages of one that has been dropped serve again, unless the system has wanted them meanwhile.
"""

from __future__ import annotations

import math
import mmap
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SMALLEST_BLOCK = 1 << 17
"""In bytes. The C library's allocator reuses the memory of smaller arrays by itself."""
_HUGE_PAGE = 1 << 21
"""In bytes."""
_MOST_SPARES = 32
"""Each request searches them, and each is a mapping that the system must keep."""
_MOST_SPARE_BYTES = 1 << 30
"""The most memory that the process holds for no array."""
_MOST_BYTES_BESIDE_FRESH = 1 << 27
"""Spares that did not fit a request add no more than this to the process's peak."""

_spares: list[mmap.mmap] = []
"""Oldest first. A lock could deadlock in a finalizer, so each change is one list operation."""


def empty(shape: tuple[int, ...], dtype: np.dtype) -> NDArray[Any]:
    """`np.empty`, on pages that were used before if there are any."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST_BLOCK or not hasattr(mmap, "MADV_FREE"):
        return np.empty(shape, dtype)
    # Only the aligned part of a block gets huge pages.
    alignment = _HUGE_PAGE if size >= _HUGE_PAGE // 2 else _SMALLEST_BLOCK
    rounded_up = size + -size % alignment
    length = rounded_up + alignment  # with room to move the start to a boundary
    try:
        block = _spare(length) or _fresh(length)
    except (OSError, OverflowError):
        _spares.clear()
        return np.empty(shape, dtype)
    whole = np.frombuffer(block, np.uint8)  # the base of every view, so it dies with the last
    weakref.finalize(whole, _keep, block).atexit = False
    to_boundary = -whole.ctypes.data % alignment
    return np.ndarray(shape, dtype, whole, to_boundary)


def _spare(length: int) -> mmap.mmap | None:
    """Take the newest spare of this length, if there is one."""
    for block in _spares[::-1]:
        if len(block) == length:
            with suppress(ValueError):  # another thread was first
                _spares.remove(block)
                return block
    return None


def _fresh(length: int) -> mmap.mmap:
    _trim(_MOST_BYTES_BESIDE_FRESH)
    block = mmap.mmap(-1, length, mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _keep(block: mmap.mmap) -> None:
    """Make a dropped array's block a spare, whose pages the system may take back."""
    if len(block) > _MOST_SPARE_BYTES:
        return
    with suppress(OSError):
        if len(block) > _HUGE_PAGE:  # on small pages this costs much of what reuse saves
            block.madvise(mmap.MADV_FREE)
        _spares.append(block)
    _trim(_MOST_SPARE_BYTES)


def _trim(most_bytes: int) -> None:
    """Give up the oldest spares until the rest are within the limits."""
    with suppress(IndexError):  # another thread was first
        while len(_spares) > _MOST_SPARES or sum(map(len, _spares[:])) > most_bytes:
            del _spares[0]
