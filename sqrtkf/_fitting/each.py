"""Separate fits for the series of a batch, in memory or on Dask."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.containers import is_dask
from .._base.numbers import Array
from .._base.schedule import Workers
from .._run.options import Options


def in_groups(
    work: Callable[[Array], Any], y: Array, given: Any, size: int, options: Options
) -> list[Any]:
    """The results of `work` on consecutive groups of series. A dask array has its own groups."""
    if is_dask(given):
        import dask

        chunks = given.astype(float).rechunk({1: -1, 2: -1}).to_delayed().flat
        return list(dask.compute(*map(dask.delayed(work), chunks)))
    results: list[Any] = []
    with Workers(1, options.progress, len(y)) as workers:
        for group in np.array_split(np.arange(len(y)), -(-len(y) // size)):
            workers.run(lambda some: results.append(work(y[some])), group, 1, len(group), 1.0)
    return results
