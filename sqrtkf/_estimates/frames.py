"""Gives results their pandas index back."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import ModelError, optional_module
from .._base.memory import INDEX_FIRST, require_memory
from .._base.numbers import Array
from .labels import Labels


def frame(fields: dict[str, Array], labels: Labels | None) -> Any:
    """Columns name_0, name_1, ... from arrays (..., k), with a row for each series and step."""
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
    columns = {
        f"{name}_{k}": values[..., k].reshape(-1)
        for name, values in fields.items()
        for k in range(values.shape[-1])
    }
    return pandas.DataFrame(columns, index=index)
