"""Separate fits for many series, in memory or on Dask."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence, Sized
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np

from .._base.containers import is_dask
from .._base.errors import ModelError
from .._base.numbers import Array
from .._base.schedule import Workers
from .._run.options import read_options
from .request import Request, each_transformed

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = TypeVar("Task", bound=Sized)


def check_batch(y: Array) -> None:
    if y.ndim != 3:
        raise ModelError(
            f"each=True needs a batch of shape (B, T, p); got {y.shape}. "
            "A family also takes a frame, a dict or a list of series"
        )


def progress_of(request: Request, total: int) -> Workers:
    """They serve only to show the progress, in series."""
    return Workers(threads=1, progress=read_options(request.options).progress, total=total)


def in_turn(
    work: Callable[[Task], Result], tasks: Sequence[Task], progress: Workers
) -> list[Result]:
    """Each task holds some series."""
    results = []
    for task in tasks:
        results.append(work(task))
        progress.advance(len(task))
    return results


def on_dask(work: Callable[[Any], Result], tasks: Sequence[Any]) -> list[Result]:
    import dask

    # Inside a partial, a task is not searched for Dask's own objects.
    return list(dask.compute(*(dask.delayed(partial(work, task), pure=False)() for task in tasks)))


def in_groups(
    work: Callable[[Array, range], Result], y: Array, request: Request, group_size: int
) -> list[Result]:
    """The results of `work` on groups of series and their numbers. A dask array has its own."""
    if is_dask(request.y):
        import dask

        whole_series = request.y.astype(float).rechunk({1: -1, 2: -1})
        groups = [range(*ends) for ends in pairwise(accumulate(whole_series.chunks[0], initial=0))]
        tasks = [
            dask.delayed(partial(_on_chunk, work, group, request.power))(chunk)
            for group, chunk in zip(groups, whole_series.to_delayed().flat, strict=True)
        ]
        return list(dask.compute(*tasks))

    with progress_of(request, len(y)) as progress:
        groups = even_groups(len(y), group_size)
        return in_turn(lambda group: work(y[group.start : group.stop], group), groups, progress)


def _on_chunk(
    work: Callable[[Array, range], Result], group: range, power: float | None, y: Array
) -> Result:
    return work(each_transformed(y, power), group)


def even_groups(count: int, most: int) -> list[range]:
    ends = np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int)
    return [range(*pair) for pair in pairwise(ends.tolist())]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())
