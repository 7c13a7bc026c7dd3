"""Separate fits for the series of a batch, in memory or on Dask."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._base.containers import is_dask
from .._base.errors import ModelError
from .._base.numbers import Array
from .._base.schedule import Workers
from .._run.options import read_options
from .request import Request

Result = TypeVar("Result")


def check_batch(y: Array) -> None:
    if y.ndim != 3:
        raise ModelError(f"each=True needs a batch of shape (B, T, p); got {y.shape}")


def in_groups(
    work: Callable[[Array], Result], y: Array, request: Request, group_size: int
) -> list[Result]:
    """The results of `work` on consecutive groups of series. A dask array has its own groups."""
    progress = read_options(request.options).progress
    if is_dask(request.y):
        import dask

        whole_series = request.y.astype(float).rechunk({1: -1, 2: -1})
        return list(dask.compute(*map(dask.delayed(work), whole_series.to_delayed().flat)))

    results: list[Result] = []

    def work_on(series: Array) -> None:
        results.append(work(y[series]))

    # The workers serve only to show the progress: each group is one piece, on this thread.
    with Workers(threads=1, progress=progress, total=len(y)) as workers:
        for group in np.array_split(np.arange(len(y)), math.ceil(len(y) / group_size)):
            workers.run(work_on, group, steps=1, lanes=len(group), seconds=1.0)
    return results
