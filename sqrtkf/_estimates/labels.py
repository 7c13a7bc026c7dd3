"""The labels of steps, and how they go on beyond the data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array
from .spread import plain_key


class Labels(NamedTuple):
    """Which steps of the data an estimate is for. They may lie beyond its end."""

    index: Any
    """The pandas index of y, or None."""
    positions: range | int | Array

    def select(self, key: tuple[Any, ...], lead: tuple[int, ...]) -> Labels | None:
        """The labels after indexing an estimate with these leading axes."""
        if isinstance(self.positions, int):
            return self
        if (plain := plain_key(key, len(lead))) is not None:
            chosen = self.positions[plain[-1]] if plain else self.positions
            return Labels(self.index, int(chosen) if isinstance(chosen, np.integer) else chosen)
        if key and key[0] is Ellipsis:
            key = (slice(None),) * (len(lead) - len(key) + 1) + key[1:]
        if any(part is None or part is Ellipsis or np.ndim(part) > 1 for part in key):
            return None
        steps = key[-1] if len(key) == len(lead) else slice(None)
        if isinstance(self.positions, range) and not isinstance(steps, slice):
            steps = np.asarray(steps)
            places = np.flatnonzero(steps) if steps.dtype == bool else steps.astype(int) % lead[-1]
            chosen = self.positions.start + self.positions.step * places
        else:
            chosen = self.positions[steps]
        return Labels(self.index, int(chosen) if isinstance(chosen, np.integer) else chosen)

    def values(self) -> Any:
        positions: Any = self.positions
        if isinstance(positions, range):
            positions = np.arange(positions.start, positions.stop, positions.step)
        positions = np.atleast_1d(positions)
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
