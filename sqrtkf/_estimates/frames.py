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
    """From arrays (..., k), with a row for each series and step.

    The columns are field_0, field_1, ..., or (field, name) given the `names` for each field.
    """
    pandas = optional_module("pandas")
    lead = next(iter(fields.values())).shape[:-1]
    if len(lead) > 2:
        raise ModelError(f"a frame has rows for series and steps only; got leading axes {lead}")
    require_memory(2 * sum(a.nbytes for a in fields.values()), "the frame", INDEX_FIRST)
    has_steps = labels is None or not isinstance(labels.positions, int)
    index = pandas.RangeIndex(lead[-1] if lead else 1)
    if labels is not None and (has_steps or not lead):
        index = labels.values()
        index = index if isinstance(index, pandas.Index) else pandas.Index(index)
    if len(lead) == 2:
        rows = index[np.tile(np.arange(lead[1]), lead[0])]
        levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
        index = pandas.MultiIndex.from_arrays(
            [np.arange(lead[0]).repeat(lead[1]), *levels], names=["series", *rows.names]
        )
    columns = [
        values[..., k].reshape(-1) for values in fields.values() for k in range(values.shape[-1])
    ]
    keys = [
        (field, name)
        for field, values in fields.items()
        for name in (names and names[field]) or range(values.shape[-1])
    ]
    table = pandas.DataFrame(dict(enumerate(columns)), index=index)
    if names is None:
        return table.set_axis([f"{field}_{k}" for field, k in keys], axis=1)
    levels = [
        pandas.Index(level, tupleize_cols=False) for level in map(list, zip(*keys, strict=True))
    ]
    # Codes in order of appearance let pandas select a field without sorting the columns.
    codes, uniques = zip(*map(pandas.factorize, levels), strict=True)
    return table.set_axis(pandas.MultiIndex(uniques, codes, names=["field", "name"]), axis=1)
