"""The unit of work: some steps of some series."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.numbers import Array

Arrays: TypeAlias = Mapping[str, Array]
"""Arguments of a kernel by name, each of shape (series, steps, ...). An axis of 1 is shared."""

ONE_SERIES = np.zeros((1, 1), np.int64)
"""The `members` argument of a kernel that runs the first series alone."""


class Segment(NamedTuple):
    start: int
    stop: int
    members: Array
    """The numbers of its series."""
    diffuse: bool = False
    is_last: bool = False
    """The state will be read after it, so a diffuse start must be collapsed into it."""

    @property
    def steps(self) -> int:
        return self.stop - self.start

    def of(self, stream: Array) -> Array:
        """These steps of an array of shape (series, steps or 1, ...)."""
        is_whole = stream.shape[1] in (1, self.stop - self.start)
        return stream if is_whole else stream[:, self.start : self.stop]

    def within(self, outputs: Arrays, window: range) -> dict[str, Array]:
        """These steps of outputs that cover a window, which has all of the steps or none."""
        if self.start not in window:
            return {}
        steps = slice(self.start - window.start, self.stop - window.start)
        return {name: output[:, steps] for name, output in outputs.items()}

    def blocks(self, length: int, total: int) -> Iterator[Segment]:
        """The same steps, cut at the multiples of `length`, in a run of `total` steps."""
        for first in range(self.start - self.start % length, self.stop, length):
            start = max(first, self.start)
            stop = min(first + length, self.stop)
            yield Segment(start, stop, self.members, self.diffuse, is_last=stop == total)
