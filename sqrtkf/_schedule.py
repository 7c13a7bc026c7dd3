"""Cuts work into calls short enough for Ctrl-C, and spreads them over threads.

The cuts depend on the sizes alone, so neither results nor errors depend on the threads.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ._numbers import Array

_SECONDS_PER_BLOCK = 0.1
_SECONDS_PER_PIECE = 0.002
_SECONDS_BEFORE_BAR = 2.0


def step_seconds(n: int, p: int) -> float:
    """Roughly what a step of general-size code takes."""
    size = n + p
    return 1e-9 * (200 + 80 * size + 6 * size**2 + 0.12 * size**3)


def time_blocks(start: int, stop: int, n: int, p: int) -> Iterator[tuple[int, int]]:
    """Blocks that are short in time, and whose outputs are small."""
    length = min(int(_SECONDS_PER_BLOCK / step_seconds(n, p)) + 1, max(2**18 // n**2, 1024))
    return ((first, min(first + length, stop)) for first in range(start, stop, length))


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """The threads and the progress bar of one call. Neither starts before it is needed."""

    def __init__(self, threads: int | None, progress: bool | None, total: int) -> None:
        self._threads, self._progress, self._total = threads, progress, total
        self._pool: ThreadPoolExecutor | None = None
        self._bar: Any = None
        self._done, self._started = 0, time.monotonic()

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        if self._bar is not None:
            self._bar.stop()

    def run(
        self, work: Callable[[Array], None], members: Array, steps: int, lanes: int, seconds: float
    ) -> None:
        """Call `work` on pieces of `members`, given the `seconds` of one step of one vector."""
        size = lanes * (int(_SECONDS_PER_PIECE / (seconds * steps)) + 1)
        if len(members) <= size:
            work(members)
            self._advance(len(members) * steps)
            return
        pieces = [members[first : first + size] for first in range(0, len(members), size)]
        threads = self._threads or all_cores()
        if threads > 1 and self._pool is None:
            self._pool = ThreadPoolExecutor(threads, "sqrtkf")
        finished = (map if self._pool is None else self._pool.map)(work, pieces)
        for piece, _ in zip(pieces, finished, strict=True):
            self._advance(len(piece) * steps)

    def _advance(self, steps: int) -> None:
        self._done += steps
        if self._bar is None and self._wants_bar():
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(console=Console(stderr=True), transient=not self._progress)
            self._task = self._bar.add_task("sqrtkf", total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done)

    def _wants_bar(self) -> bool:
        if self._progress is not None:
            return self._progress
        is_long = self._done < self._total and time.monotonic() > self._started + _SECONDS_BEFORE_BAR
        return is_long and sys.stderr is not None and sys.stderr.isatty()
