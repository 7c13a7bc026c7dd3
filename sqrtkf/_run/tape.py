"""What a forward pass leaves for a backward one: the smoother's, the sampler's, the gradient's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._base.numbers import Array
from .segment import Segment
from .state import StateArrays, copy_of

Record = Callable[[Segment, StateArrays], dict[str, Array]]
"""Advances the state over a segment, and gives the outputs that the backward pass needs."""


class _Entry(NamedTuple):
    segment: Segment
    arrays: dict[str, Array]
    is_checkpoint: bool
    """The arrays are the state before the segment, and not its outputs."""


class Tape:
    """To save memory, a segment may be kept as a checkpoint, and is then recorded again."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._entries: list[_Entry] = []

    def keep_outputs(self, segment: Segment, outputs: dict[str, Array]) -> None:
        self._entries.append(_Entry(segment, outputs, is_checkpoint=False))

    def keep_checkpoint(self, segment: Segment, state: StateArrays) -> None:
        """Before the state is advanced over the segment."""
        self._entries.append(_Entry(segment, copy_of(state), is_checkpoint=True))

    def backwards(self, first: int = 0) -> Iterator[tuple[Segment, dict[str, Array]]]:
        """The segments and their outputs, from the last down to step `first`. Each is let go."""
        while self._entries:
            segment, arrays, is_checkpoint = self._entries.pop()
            if segment.start >= first:
                yield segment, self._record(segment, arrays) if is_checkpoint else arrays
