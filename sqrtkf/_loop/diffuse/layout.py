"""How the diffuse phase lays out its state, which saved filters store as it is."""

from __future__ import annotations

from enum import IntEnum, auto
from typing import Any


class Tally(IntEnum):
    """The first entries of "unfolded". From ROWS on, they count from the latest fold."""

    GOES_ON = 0  # some direction is still flat, or not yet folded in
    DOUBTS = auto()  # folds of a direction that was seen little above rounding level
    ROWS = auto()  # that saw a flat direction
    AGE = auto()  # steps since the first of those
    NEXT_CHECK = auto()
    ROWS_THEN = auto()
    CLARITY_THEN = auto()


def blur_length(n: Any, d: Any) -> Any:
    """How many numbers the blur takes, at the end of "unfolded"."""
    return 2 * n + d + 1


def record_length(n: Any, d: Any) -> Any:
    """Of "unfolded", for n states and d diffuse directions."""
    return len(Tally) + d * (n + 3) + d * d + (d + 1) * (d + 2) + blur_length(n, d)
