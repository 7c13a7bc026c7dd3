"""Cuts work into calls short enough for Ctrl-C, and spreads them over threads.

The cuts depend on the sizes alone, so neither results nor errors depend on the threads.
"""

from __future__ import annotations

import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import cache
from threading import Lock, Thread
from typing import Any

from .numbers import Array

_SECONDS_PER_BLOCK = 0.1
_SECONDS_PER_PIECE = 0.004
_SECONDS_BEFORE_BAR = 2.0


@cache
def step_seconds(n: int, p: int) -> float:
    """Roughly what a step of general-size code takes."""
    size = n + p
    return 1e-9 * (200 + 80 * size + 6 * size**2 + 0.12 * size**3)


@cache
def block_length(n: int, p: int, batched: bool) -> int:
    """Steps that take little time, and whose outputs take little room."""
    entries = 2**18 if batched else 2**20
    return min(int(_SECONDS_PER_BLOCK / step_seconds(n, p)) + 1, max(entries // n**2, 1024))


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Any], Any], pieces: Iterable[Any], threads: int | None) -> list[Any]:
    """Map `work` over the pieces. If some fail, the error of the first of them is raised."""
    queue = deque(enumerate(pieces))
    if len(queue) == 1:
        return [work(queue[0][1])]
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
    helpers = [Thread(target=drain) for _ in range(min(threads or all_cores(), len(queue)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        drain()
    finally:
        queue.clear()
        for helper in filter(Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors[min(errors)]
    return results


class Workers:
    """The threads and the progress bar of one call. Neither starts before it is needed."""

    def __init__(self, threads: int | None, progress: bool | None, total: int) -> None:
        self._threads, self._progress, self._total = threads, progress, total
        self._bar: Any = None
        self._done, self._started, self._lock = 0, time.monotonic(), Lock()

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def run(
        self, work: Callable[[Array], Any], members: Array, steps: int, lanes: int, seconds: float
    ) -> None:
        """Call `work` on pieces of `members`, given the `seconds` of one step of one vector."""

        def work_and_count(piece: Array) -> None:
            work(piece)
            with self._lock:
                self._advance(len(piece) * steps)

        if len(members) <= lanes and self._progress is False:
            work(members)
            return
        size = lanes * (int(_SECONDS_PER_PIECE / (seconds * steps)) + 1)
        pieces = (members[first : first + size] for first in range(0, len(members), size))
        in_threads(work_and_count, pieces, self._threads)

    def _advance(self, steps: int) -> None:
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
        is_long = (
            self._done < self._total and time.monotonic() > self._started + _SECONDS_BEFORE_BAR
        )
        return is_long and sys.stderr is not None and sys.stderr.isatty()
