"""Gives results their pandas index back."""

from __future__ import annotations

from collections.abc import Mapping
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
