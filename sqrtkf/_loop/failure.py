"""Why a time loop stops early."""

from __future__ import annotations

from enum import IntEnum, auto


class Failure(IntEnum):
    """The status that the kernel returns."""

    INFINITE_Y = auto()
    SINGULAR_INNOVATION = auto()
    OVERFLOW = auto()
    SINGULAR_F = auto()
    SINGULAR_R = auto()
    SINGULAR_Q = auto()
    SINGULAR_P = auto()
    WIND_UP = auto()


FIRST_FREE_STATUS = len(Failure) + 1
"""A phase may add statuses from here on. Its launch wrapper must turn those into errors."""
