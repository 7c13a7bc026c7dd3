"""New steps for some or all of many series."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..._base.containers import is_pandas
from ..._base.errors import ModelError
from ...models._family import periods_of
from ..history import INCONCEIVABLE, is_inconceivable, new_labels
from ..request import checked_transform
from ..result import extended, fitted_family
from .groups import Group, Grouping, Roster, regressors_key
from .members import warn_of_series
from .named import Named
from .tables import Collection, read_collection


def extended_grouping(grouping: Grouping, y: Any, X: Any) -> Grouping:
    """A series whose new steps are at fault is dropped."""
    roster = grouping.roster
    tables = grouping.regressors(X)
    news, faults = _read_news(grouping, read_collection(_as_table(y, grouping), "y"))

    def key(place: int) -> Hashable:
        if place not in news:
            return place in faults
        new = news[place]
        return len(new.values), regressors_key(tables[place], roster.indexes[place], new.index)

    groups = []
    for group in grouping.split(key):
        places = group.places.tolist()
        first = places[0]
        try:
            if first in news:
                own = [news[place] for place in places]
                groups.append(_extended(group, own, tables[first], roster.indexes[first]))
            elif first not in faults:
                groups.append(group)
        except ModelError as error:
            faults |= dict.fromkeys(places, str(error))
    grouping.report(faults, "it is dropped, since ")
    longer = Grouping(_longer(roster, news, faults), groups)
    _warn_of_inconceivable(grouping, longer, news)
    return longer


def _warn_of_inconceivable(before: Grouping, after: Grouping, news: dict[int, Named]) -> None:
    def loglik(grouping: Grouping, place: int) -> float:
        fit, position = grouping.homes[place]
        return float(fit.loglik[position])

    odd = [
        before.roster.names[place]
        for place in sorted(news.keys() & after.homes.keys())
        if is_inconceivable(loglik(after, place) - loglik(before, place), len(news[place].values))
    ]
    warn_of_series(dict.fromkeys(odd, INCONCEIVABLE))


def _as_table(y: Any, grouping: Grouping) -> Any:
    """One row of a wide frame comes as a Series, whose name is its date."""
    is_row = is_pandas(y) and y.ndim == 1 and y.index.nlevels == 1
    if not (is_row and all(name in grouping.places for name in y.index)):
        return y
    return y.to_frame().T if y.name is not None else dict(y.items())


def _read_news(grouping: Grouping, given: Collection) -> tuple[dict[int, Named], dict[int, str]]:
    """By place: the new steps, on the scale of the fit and with their index; and the faults."""
    roster = grouping.roster
    news, faults, oddities = {}, {}, {}
    labelled: dict[Hashable, tuple[Any, str]] = {}
    for place, new in zip(_places_of(grouping, given), given.series, strict=True):
        if place not in grouping.homes or not (len(new.values) or new.fault):
            continue
        past = roster.indexes[place]
        periods = periods_of(fitted_family(grouping.homes[place][0]))
        key = id(past), id(new.index), len(new.values), *periods
        try:
            _check_values(new, roster.columns)
            if key not in labelled:
                labelled[key] = new_labels(past, new.index, len(new.values), periods)
            index, oddities[roster.names[place]] = labelled[key]
            values = checked_transform(new.values, roster.power, new.index)
            news[place] = new._replace(values=values, index=index)
        except ModelError as error:
            faults[place] = str(error)
    warn_of_series(oddities)
    return news, faults


def _places_of(grouping: Grouping, given: Collection) -> Sequence[int]:
    count = len(grouping.roster.names)
    if not given.are_named:
        if len(given.series) != count:
            raise ModelError(f"y must have {count} series; got {len(given.series)}")
        return range(count)
    for new in given.series:
        if new.name not in grouping.places:
            raise ModelError(f"y has the series {new.name!r}, which the fit does not")
    return [grouping.places[new.name] for new in given.series]


def _check_values(new: Named, columns: list[Any] | None) -> None:
    if new.fault:
        raise ModelError(new.fault)
    if np.isinf(new.values).any():
        raise ModelError("y is infinite; mark a missing value by NaN")
    if columns and new.columns and new.values.shape[1] > 1 and new.columns != columns:
        raise ModelError(f"the new y has the columns {new.columns}, and the fit had {columns}")


def _extended(group: Group, news: Sequence[Named], tables: Sequence[Any], past: Any) -> Group:
    y = np.array([new.values for new in news])
    X, _ = group.rows_ahead(y.shape[1], tables, past, known=news[0].index)
    return Group(group.places, extended(group.fit, y, X, index=None))


def _longer(roster: Roster, news: dict[int, Named], faults: dict[int, str]) -> Roster:
    """Series that shared an index, and get the same labels, go on sharing it."""
    indexes, lengths = list(roster.indexes), list(roster.lengths)
    joined: dict[tuple[int, int], Any] = {}
    for place, new in news.items():
        old = roster.indexes[place]
        key = id(old), id(new.index)
        if key not in joined:
            joined[key] = None if new.index is None else old.append(new.index)
        indexes[place] = joined[key]
        lengths[place] += len(new.values)
    return roster._replace(indexes=indexes, lengths=lengths, faults=roster.faults | faults)
