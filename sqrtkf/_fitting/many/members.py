"""Each series with a family that has its own regressors, or the reason why it cannot be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.containers import holds_many_tables, tags_of
from ..._base.errors import InputWarning, ModelError, optional_module, warn
from ..._base.numbers import Array
from ..._estimates.regularity import written
from ...models import Factors, Family, Regression
from ...models._regression import regressions_of, with_regressions
from ..answer import others_like_it
from ..batched.checks import fault_in_dates
from .named import Named
from .tables import Collection, read_collection


class Member(NamedTuple):
    name: Any
    y: Array
    """(T, p), on its own scale."""
    index: Any  # type: ignore[assignment]
    family: Family
    """Members with the same regressors have the same object."""
    fault: str = ""


def read_members(family: Family, collection: Collection) -> list[Member]:
    """It warns of uneven dates."""
    series = collection.series
    _check_outputs(family, series)
    regressions = regressions_of(family)
    tables = [tables_for_each(part.table, [one.name for one in series]) for part in regressions]
    families: dict[tuple[int, ...], Family] = {}
    members = []
    for one, *own_tables in zip(series, *tables, strict=True):
        try:
            if one.fault:
                raise ModelError(one.fault)
            key = (id(one.index), len(one.values), *map(id, own_tables)) if regressions else ()
            if key not in families:
                families[key] = _with_regressors(family, own_tables, one)
            member = Member(one.name, one.values, one.index, families[key])
            for part in regressions_of(member.family):
                part.check_data(member.y[None], member.index)
        except ModelError as error:
            member = Member(one.name, one.values, one.index, family, str(error))
        members.append(member)
    _warn_of_dates(family, members)
    return members


def _check_outputs(family: Family, series: Sequence[Named]) -> None:
    read = [one for one in series if not one.fault]
    widest = max(read, key=lambda one: one.values.shape[1], default=None)
    if widest is None:
        return
    p = widest.values.shape[1]
    if p == 1 and any(isinstance(part, Factors) for part in family.parts):
        raise ModelError("each=True makes each column a series, and Factors needs several outputs")
    if p > 1 and not all(part.takes_many_outputs for part in family.parts):
        raise ModelError(
            f"the family is for one output, and series {widest.name!r} has {p} columns, "
            f"{widest.columns or 'without names'}; give y one column of values, and put names and "
            "times in its index or in columns of text and dates, and regressors in a Regression"
        )
    if p == 0 or any(one.values.shape[1] != p for one in read):
        raise ModelError("all series must have the same columns of numbers, and at least one")


def tables_for_each(X: Any, names: Sequence[Any]) -> list[Any]:
    """X itself for every series, unless it has a table for each. A `ModelError` marks a fault."""
    if not (holds_many_tables(X) or _is_stacked_table(X)):
        return [X] * len(names)
    own = read_collection(X, "X")
    tables = [ModelError(one.fault) if one.fault else one for one in own.series]
    if own.are_named:
        by_name = {one.name: table for one, table in zip(own.series, tables, strict=True)}
        absent = ModelError(
            f"X has no rows for it; its series have names such as {own.series[0].name!r}, "
            "from its columns of text, and a regressor must hold numbers"
        )
        return [by_name.get(name, absent) for name in names]
    if len(tables) != len(names):
        raise ModelError(f"X has the regressors of {len(tables)} series, not {len(names)}")
    return tables


def _is_stacked_table(X: Any) -> bool:
    return getattr(tags_of(X).index, "nlevels", 1) > 1


def as_table(X: Any) -> Any:
    """An entry of `tables_for_each`, as the calls for one series take it."""
    if isinstance(X, ModelError):
        raise ModelError(*X.args)
    if not isinstance(X, Named):
        return X
    if X.index is None and X.columns is None:
        return X.values
    return optional_module("pandas").DataFrame(X.values, X.index, X.columns)


def _with_regressors(family: Family, tables: Sequence[Any], series: Named) -> Family:
    own = [
        _aligned(Regression(as_table(table), part.varying), series)
        for part, table in zip(regressions_of(family), tables, strict=True)
    ]
    return with_regressions(family, own)


def _aligned(part: Regression, series: Named) -> Regression:
    """With a row for each of the series' labels, if both have some. It is NaN where X has none."""
    rows = part.rows_for(series.index)
    if rows is None:
        return part.with_rows(part.X)
    is_lacking = (rows < 0) & ~np.isnan(series.values).all(1)
    if is_lacking.any():
        raise ModelError(f"X has no row for {written(series.index[is_lacking.argmax()])}")
    return part.with_rows(np.where(rows[:, None] < 0, np.nan, part.X[rows]))


def _warn_of_dates(family: Family, members: Sequence[Member]) -> None:
    indexes = {id(member.index): member.index for member in members}
    by_index = {key: fault_in_dates(family, index) for key, index in indexes.items()}
    warn_of_series({one.name: by_index[id(one.index)] for one in members if not one.fault})


def warn_of_series(faults: dict[Any, Any]) -> None:
    """One warning, for the series whose entry says anything."""
    names = [name for name, fault in faults.items() if fault]
    if names:
        first, *others = names
        warn(f"series {first!r}: {faults[first]}{others_like_it(others)}", InputWarning)
