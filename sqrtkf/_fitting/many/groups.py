"""The fits of many series, as plain batches without labels and a roster that has those."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import ModelError
from ..._base.lazy import lazy
from ..._base.numbers import Array
from ...models._regression import regressions_of
from ..each import grouped
from ..result import FitResult, fitted_family, of_series
from .members import as_table, tables_for_each, warn_of_series


class Roster(NamedTuple):
    """The first three have an entry for each series, at its place."""

    names: tuple[Any, ...]
    indexes: list[Any]
    lengths: list[int]
    columns: list[Any] | None
    faults: dict[int, str]
    """Of the series that are in no group."""
    power: float | None


class Group(NamedTuple):
    places: Array
    fit: FitResult

    def part(self, positions: Sequence[int]) -> Group:
        if len(positions) == len(self.places):
            return self
        return Group(self.places[positions], of_series(self.fit, np.array(positions)))

    def rows_ahead(
        self, steps: int, tables: Sequence[Any], past: Any, known: Any = None
    ) -> tuple[Any, Any]:
        """The regressors after the index `past`, without labels; and any dates that they had."""
        if not tables:
            return None, None
        family = fitted_family(self.fit)
        X = [as_table(table) for table in tables]
        rows, dates = family.regressors_ahead(steps, X if len(X) > 1 else X[0], past, known)
        arrays = [part.X for part in regressions_of(family.future(steps, rows))]
        return (arrays if len(arrays) > 1 else arrays[0]), dates


class Grouping:
    def __init__(self, roster: Roster, groups: list[Group]) -> None:
        self.roster = roster
        self.groups = groups

    @lazy
    def places(self) -> dict[Any, int]:
        return {name: place for place, name in enumerate(self.roster.names)}

    @lazy
    def homes(self) -> dict[int, tuple[FitResult, int]]:
        """By place, the fit of each series' group and its position there."""
        return {
            place: (fit, position)
            for places, fit in self.groups
            for position, place in enumerate(places.tolist())
        }

    def split(self, key: Callable[[int], Hashable]) -> Iterator[Group]:
        """The groups, cut so that all places in each have one key."""
        for group in self.groups:
            keys = list(map(key, group.places.tolist()))
            for positions in grouped(range(len(keys)), keys.__getitem__):
                yield group.part(positions)

    def regressors(self, X: Any) -> list[tuple[Any, ...]]:
        """For each series, a table for each regression."""
        names = self.roster.names
        if X is None or not self.groups:
            return [()] * len(names)
        count = len(regressions_of(fitted_family(self.groups[0].fit)))
        given = list(X) if count > 1 and isinstance(X, list | tuple) else [X]
        if len(given) != count:
            raise ModelError(f"the family has {count} regressions; got {len(given)} X")
        return list(zip(*(tables_for_each(one, names) for one in given), strict=True))

    def report(self, faults: dict[int, str], consequence: str) -> None:
        """A fault that no series escapes is the caller's, and so an error."""
        names = self.roster.names
        if faults and len(faults) >= len(self.homes):
            raise ModelError(f"series {names[min(faults)]!r}: {faults[min(faults)]}")
        warn_of_series({names[place]: consequence + faults[place] for place in sorted(faults)})


def regressors_key(tables: Sequence[Any], *indexes: Any) -> tuple[int, ...]:
    """Series have the same coming regressors if they take the same dates of the same tables."""
    return (*map(id, tables), *map(id, indexes)) if tables else ()
