"""Where the blocks of a block matrix lie."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate, pairwise


def consecutive_slices(lengths: Iterable[int]) -> list[slice]:
    """Slices of these lengths, one after the other from 0."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]
