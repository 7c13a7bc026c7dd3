"""Gives results their pandas index back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._errors import ModelError, optional_module
from ._numbers import Array


class Labels(NamedTuple):
    """Which steps of the data an estimate is for. They may lie beyond its end."""

    index: Any
    """The pandas index of y, or None."""
    positions: range | int | Array

    def select(self, key: tuple[Any, ...], lead: tuple[int, ...]) -> Labels | None:
        """The labels after indexing an estimate with these leading axes."""
        if isinstance(self.positions, int):
            return self
        if key and key[0] is Ellipsis:
            key = (slice(None),) * (len(lead) - len(key) + 1) + key[1:]
        if any(part is None or part is Ellipsis or np.ndim(part) > 1 for part in key):
            return None
        steps = key[-1] if len(key) == len(lead) else slice(None)
        chosen = np.asarray(self.positions)[steps]
        return Labels(self.index, chosen if chosen.ndim else int(chosen))

    def values(self) -> Any:
        positions = np.atleast_1d(self.positions)
        if self.index is None:
            return positions
        if isinstance(self.positions, range) and self.positions == range(len(self.index)):
            return self.index
        return _continued(self.index, positions.max(initial=0) + 1)[positions]


def _continued(index: Any, length: int) -> Any:
    pandas, extra = optional_module("pandas"), length - len(index)
    if extra <= 0:
        return index
    if len(index) and isinstance(index, pandas.PeriodIndex) and (np.diff(index.asi8) > 0).all():
        stride = np.unique(np.diff(index.asi8))
        if len(stride) <= 1:
            ordinals = index.asi8[-1] + (stride[0] if len(stride) else 1) * np.arange(1, extra + 1)
            return index.append(
                pandas.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
            )
    if len(index) and isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        step = (
            index.freq
            or type(index)(index, freq="infer").freq
            or (len(index) == 2 and index[1] - index[0])
        )
        if step:
            make = pandas.date_range if index.dtype.kind == "M" else pandas.timedelta_range
            return make(index[0], periods=length, freq=step, name=index.name, unit=index.unit)
    if index.dtype.kind in "iuf" and len(index):
        values = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
        strides = np.diff(values) if len(index) > 1 else np.array([getattr(index, "step", 1)])
        if strides[0] and np.allclose(strides, strides[0], rtol=1e-6, atol=0):
            more = values[-1] + strides[-1] * np.arange(1, extra + 1)
            return index.append(pandas.Index(more, name=index.name))
    # Labels without a regular step have no continuation, so steps go by their numbers.
    return pandas.RangeIndex(length, name="step")


def frame(fields: dict[str, Array], labels: Labels | None) -> Any:
    """Columns name_0, name_1, ... from arrays (..., k), with a row for each series and step."""
    pandas = optional_module("pandas")
    lead = next(iter(fields.values())).shape[:-1]
    if len(lead) > 2:
        raise ModelError(f"a frame has rows for series and steps only; got leading axes {lead}")
    has_steps = labels is None or not isinstance(labels.positions, int)
    index = pandas.RangeIndex(lead[-1] if lead else 1)
    if labels is not None and (has_steps or not lead):
        index = pandas.Index(labels.values())
    if len(lead) == 2:
        index = pandas.MultiIndex.from_product(
            [range(lead[0]), index], names=["series", index.name]
        )
    columns = {
        f"{name}_{k}": values[..., k].reshape(-1)
        for name, values in fields.items()
        for k in range(values.shape[-1])
    }
    return pandas.DataFrame(columns, index=index)
