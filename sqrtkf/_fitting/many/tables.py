"""Reads wide and long frames, dicts and lists as named series. It serves both y and X."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.containers import (
    is_dask_table,
    is_frame,
    is_pandas,
    tags_of,
)
from ..._base.errors import ModelError
from ..._base.numbers import read_numbers
from .calendars import SharedIndexes
from .frames import series_of_frame
from .named import Named, named


class Collection(NamedTuple):
    series: list[Named]
    are_named: bool
    """Otherwise they only have their places."""


def read_collection(given: Any, argument: str) -> Collection:
    """Series with equal labels get one and the same index."""
    given = _in_memory(given)
    if is_pandas(given) and given.ndim == 1:
        given = given.to_frame()
    if is_frame(given):
        found = Collection(series_of_frame(given, argument), True)
    elif isinstance(given, Mapping):
        found = Collection(_listed(list(given), list(given.values()), argument), True)
    elif isinstance(given, list | tuple):
        found = _of_list(given, argument)
    else:
        found = _of_batch(given, argument)
    if not found.series:
        raise ModelError(f"{argument} holds no series")
    return found


def _in_memory(given: Any) -> Any:
    if is_dask_table(given):
        return given.compute()
    return given.collect() if type(given).__name__ == "LazyFrame" else given


def _listed(names: Sequence[Any], entries: Sequence[Any], argument: str) -> list[Named]:
    shared = SharedIndexes()
    series = (named(name, entry, argument) for name, entry in zip(names, entries, strict=True))
    return [one._replace(index=shared(one.index)) for one in series]


def _of_list(entries: Sequence[Any], argument: str) -> Collection:
    if any(map(np.isscalar, entries)):
        raise ModelError(f"each=True needs many series, and {argument} is a list of numbers")
    names = [getattr(entry, "name", None) for entry in entries]
    are_named = None not in names and "" not in names and len(set(names)) == len(names)
    return Collection(
        _listed(names if are_named else range(len(names)), entries, argument), are_named
    )


def _of_batch(given: Any, argument: str) -> Collection:
    values = read_numbers(argument, given).values
    if values.ndim != 3 or values.dtype.kind == "c":
        raise ModelError(
            "each=True needs a frame, a dict, a list of series or a real batch of shape (B, T, p); "
            f"got {values.dtype} {values.shape}"
        )
    tags = tags_of(given)
    return Collection(
        [Named(k, one, *tags) for k, one in enumerate(np.asarray(values, float))], False
    )
