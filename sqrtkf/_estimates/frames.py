"""Gives results their pandas index back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.errors import ModelError, optional_module
from .._base.memory import INDEX_FIRST, require_memory
from .._base.numbers import Array
from .labels import Labels


def frame(
    fields: dict[str, Array], labels: Labels | None, names: Mapping[str, Any] | None = None
) -> Any:
    """A DataFrame from arrays (..., k), with a row for each series and step.

    The columns are field_0, field_1, ..., or (field, name) given the `names` for each field.
    """
    pandas = optional_module("pandas")
    lead = next(iter(fields.values())).shape[:-1]
    if len(lead) > 2:
        raise ModelError(f"a frame has rows for series and steps only; got leading axes {lead}")
    require_memory(2 * sum(values.nbytes for values in fields.values()), "the frame", INDEX_FIRST)
    index = _row_index(pandas, labels, lead)
    columns = [
        values[..., k].reshape(-1) for values in fields.values() for k in range(values.shape[-1])
    ]
    table = pandas.DataFrame(dict(enumerate(columns)), index=index)
    if names is None:
        return table.set_axis(_numbered_columns(fields), axis=1)
    return table.set_axis(_named_columns(pandas, fields, names), axis=1)


def _row_index(pandas: Any, labels: Labels | None, lead: tuple[int, ...]) -> Any:
    """The labels of the steps, under a level for the series if there are two leading axes."""
    if labels is not None and labels.series is not None:
        return _rows_of_named_series(pandas, labels, labels.series)
    # With one step chosen, an axis that is left is for the series, which have no labels.
    if labels is None or (isinstance(labels.positions, int) and lead):
        index = pandas.RangeIndex(lead[-1] if lead else 1)
    else:
        index = labels.values()
        if not isinstance(index, pandas.Index):
            index = pandas.Index(index)
    if len(lead) < 2:
        return index

    series_count, step_count = lead
    series = np.arange(series_count).repeat(step_count)
    steps = index[np.tile(np.arange(step_count), series_count)]
    step_levels = [steps.get_level_values(level) for level in range(steps.nlevels)]
    return pandas.MultiIndex.from_arrays([series, *step_levels], names=["series", *steps.names])


def _rows_of_named_series(pandas: Any, labels: Labels, series: tuple[Any, ...]) -> Any:
    """Series with the same index share the work of continuing it."""
    known: dict[tuple[int, int], Any] = {}
    steps = []
    for _, index, first in series:
        key = id(index), first
        if key not in known:
            known[key] = pandas.Index(labels.counted_from(index, first).values())
        steps.append(known[key])
    dated = next((own for own in known.values() if hasattr(own, "year")), None)
    if dated is not None:  # step numbers would spoil the other series' dates
        undated = pandas.Index([pandas.NaT] * len(dated), dtype=dated.dtype, name=dated.name)
        steps = [own if hasattr(own, "year") else undated for own in steps]
    return stacked_index([name for name, _, _ in series], steps)


def stacked_index(names: Sequence[Any], indexes: Sequence[Any]) -> Any:
    """Each of these indexes under its series' name."""
    pandas = optional_module("pandas")
    series = pandas.Index(names, tupleize_cols=False).repeat([len(own) for own in indexes])
    rows = indexes[0].append(list(indexes[1:])) if len(indexes) else pandas.Index([])
    levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
    return pandas.MultiIndex.from_arrays([series, *levels], names=["series", *rows.names])


def long_frame(columns: dict[str, Array], labels: Labels | None, outputs: Any) -> Any:
    """A DataFrame from arrays ((series,) steps, outputs), with a row for each of their entries.

    Several `outputs` get a level of the index, which follows that of the series.
    """
    pandas = optional_module("pandas")
    *lead, steps, count = next(iter(columns.values())).shape
    require_memory(3 * sum(values.nbytes for values in columns.values()), "the frame", INDEX_FIRST)
    index = _row_index(pandas, labels, (*lead, steps))
    if count > 1:
        rows, numbers = np.broadcast_arrays(
            np.arange(len(index)).reshape(*lead, 1, steps), np.arange(count)[:, None]
        )
        output_level = pandas.Index(outputs or range(count), tupleize_cols=False)[numbers.ravel()]
        levels = [index.get_level_values(level)[rows.ravel()] for level in range(index.nlevels)]
        levels.insert(len(lead), output_level.rename("output"))
        index = pandas.MultiIndex.from_arrays(levels)
    by_output = {name: values.swapaxes(-1, -2).flatten() for name, values in columns.items()}
    return pandas.DataFrame(by_output, index=index)


def _numbered_columns(fields: dict[str, Array]) -> list[str]:
    return [f"{field}_{k}" for field, values in fields.items() for k in range(values.shape[-1])]


def _named_columns(pandas: Any, fields: dict[str, Array], names: Mapping[str, Any]) -> Any:
    """The two levels (field, name). Components without names go by their numbers."""
    field_level = []
    name_level = []
    for field, values in fields.items():
        for name in names[field] or range(values.shape[-1]):
            field_level.append(field)
            name_level.append(name)
    # Codes in order of appearance let pandas select a field without sorting the columns.
    field_codes, unique_fields = pandas.factorize(pandas.Index(field_level))
    name_codes, unique_names = pandas.factorize(pandas.Index(name_level, tupleize_cols=False))
    return pandas.MultiIndex(
        levels=[unique_fields, unique_names],
        codes=[field_codes, name_codes],
        names=["field", "name"],
    )
