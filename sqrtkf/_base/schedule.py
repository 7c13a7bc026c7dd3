"""Cuts work into calls short enough for Ctrl-C, and spreads them over threads.

The cuts depend on the sizes alone, so neither results nor errors depend on the threads.
"""

from __future__ import annotations

import sys
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import cache
from threading import Lock
from typing import Any

from sqrtkf_kernels.host import cores, threads_doing

from .numbers import Array

_SECONDS_PER_BLOCK = 0.1
"""A kernel cannot be interrupted, so Ctrl-C may have to wait for this long."""
_SECONDS_PER_PIECE = 0.004
"""Long beside the cost of a call, and short enough for the threads to finish together."""
_SECONDS_BEFORE_BAR = 2.0
"""A quicker call shows no progress bar, unless it is asked to."""
_MOST_ENTRIES_ALONE = 2**20
"""Of the n × n factors that one block of a single series writes."""
_MOST_ENTRIES_IN_BATCH = 2**18
"""The same for each series of a batch, where several are in work at once."""
_STEPS_THAT_ALWAYS_FIT = 1024
"""Room alone never makes a block shorter than this."""


@cache
def step_seconds(n: int, p: int) -> float:
    """Roughly what a step of general-size code takes."""
    size = n + p
    return 1e-9 * (200 + 80 * size + 6 * size**2 + 0.12 * size**3)


@cache
def block_length(n: int, p: int, batched: bool, seconds: float | None = None) -> int:
    """The most steps in one call, so that it takes little time and its outputs little room.

    A step takes these `seconds`, or else those of a dense one.
    """
    steps_by_time = int(_SECONDS_PER_BLOCK / (seconds or step_seconds(n, p))) + 1
    most_entries = _MOST_ENTRIES_IN_BATCH if batched else _MOST_ENTRIES_ALONE
    steps_by_room = max(most_entries // n**2, _STEPS_THAT_ALWAYS_FIT)
    return min(steps_by_time, steps_by_room)


def in_threads(work: Callable[[Any], Any], pieces: Iterable[Any], threads: int | None) -> list[Any]:
    """Map `work` over the pieces. If some fail, the error of the first of them is raised."""
    queue = deque(enumerate(pieces))
    if len(queue) == 1:
        _, piece = queue[0]
        return [work(piece)]
    results: list[Any] = [None] * len(queue)
    errors: dict[int, Exception] = {}

    def drain() -> None:
        while True:
            try:
                place, piece = queue.popleft()
            except IndexError:
                return
            try:
                results[place] = work(piece)
            except Exception as error:
                errors[place] = error
                queue.clear()

    # The caller works too, so nobody is woken to collect results, and no pool outlives a fork.
    thread_count = min(threads or cores(), len(queue))
    with threads_doing(drain, thread_count - 1, stop=queue.clear):
        drain()
    if errors:
        raise errors[min(errors)]
    return results


class Workers:
    """The threads and the progress bar of one call. Neither starts before it is needed."""

    def __init__(self, threads: int | None, progress: bool | None, total: int) -> None:
        self._threads = threads
        self._progress = progress
        self._total = total
        self._done = 0
        self._started = time.monotonic()
        self._bar: Any = None
        self._lock = Lock()

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def run(
        self, work: Callable[[Array], Any], members: Array, steps: int, lanes: int, seconds: float
    ) -> None:
        """Call `work` on pieces of `members`, the numbers of series that are to run for `steps`.

        A piece is made of whole vectors of `lanes` series. One step of a vector takes `seconds`.
        """

        def work_and_count(piece: Array) -> None:
            work(piece)
            with self._lock:
                self.advance(len(piece) * steps)

        if len(members) <= lanes and self._progress is False:
            work(members)
            return
        vectors_per_piece = int(_SECONDS_PER_PIECE / (seconds * steps)) + 1
        size = lanes * vectors_per_piece
        pieces = (members[first : first + size] for first in range(0, len(members), size))
        in_threads(work_and_count, pieces, self._threads)

    def advance(self, steps: int) -> None:
        """Count work that is done. Only one thread may at a time."""
        self._done += steps
        if self._bar is None and self._wants_bar():
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(
                console=Console(stderr=True),
                transient=not self._progress,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._task = self._bar.add_task("sqrtkf", total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done)

    def _wants_bar(self) -> bool:
        if self._progress is not None:
            return self._progress
        if self._done >= self._total:
            return False
        is_long = time.monotonic() > self._started + _SECONDS_BEFORE_BAR
        return is_long and sys.stderr is not None and sys.stderr.isatty()
