"""The labels of steps, and how they go on beyond the data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array
from .calendar import following
from .factored import plain_key


class Labels(NamedTuple):
    """Which steps of the data an estimate is for. They may lie beyond its end."""

    index: Any
    """The pandas index of y, or None."""
    positions: range | int | Array
    columns: list[Any] | None = None
    """Those of y, for a state that may be forecast."""

    def select(self, key: tuple[Any, ...], lead: tuple[int, ...]) -> Labels | None:
        """The labels after indexing an estimate with these leading axes."""
        if isinstance(self.positions, int):
            return self
        if (plain := plain_key(key, len(lead))) is not None:
            chosen = self.positions[plain[-1]] if plain else self.positions
            return self._replace(
                positions=int(chosen) if isinstance(chosen, np.integer) else chosen
            )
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
        return self._replace(positions=int(chosen) if isinstance(chosen, np.integer) else chosen)

    def values(self) -> Any:
        """The labels, or step numbers if they lie beyond an index that has no continuation."""
        positions, index = self._array(), self.index
        if index is None:
            return positions
        if isinstance(self.positions, range) and self.positions == range(len(index)):
            return index
        if (beyond := positions.max(initial=-1) + 1 - len(index)) <= 0:
            return index[positions]
        if (more := following(index, beyond)) is None:
            return optional_module("pandas").RangeIndex(len(index) + beyond, name="step")[positions]
        if positions.min() >= len(index):
            return more.rename(index.name)[positions - len(index)]
        return index.append(more.rename(index.name))[positions]

    def _array(self) -> Array:
        positions = self.positions
        if isinstance(positions, range):
            return np.arange(positions.start, positions.stop, positions.step)
        return np.atleast_1d(positions)

    def places(self, beside_data: bool) -> tuple[Any, bool]:
        """Where to plot the steps, and whether that is only approximate.

        Step numbers have no place `beside_data` that was drawn at its dates, so the index's mean
        spacing is carried on.
        """
        values, index = self.values(), _drawable(self.index)
        if index is None:
            is_text = self.index is not None and self.index.inferred_type == "string"
            is_inside = is_text and self._array().max(initial=0) < len(self.index)
            return values if is_inside else self._array(), False
        if values.name != "step" or self.index.name == "step":
            return _drawable(values), False
        if not beside_data or len(index := index.dropna()) < 2:
            return values, False
        spacing = (index[-1] - index[0]) / (len(index) - 1)
        return [index[-1] + spacing * int(k + 1 - len(self.index)) for k in self._array()], True


def _drawable(index: Any) -> Any:
    """The index as numbers or dates, if it is either."""
    if hasattr(index, "to_timestamp"):
        return index.to_timestamp()
    if hasattr(index, "total_seconds"):
        return index.total_seconds()
    if index is not None and index.inferred_type == "date":
        return optional_module("pandas").DatetimeIndex(index)
    return index if index is not None and index.dtype.kind in "iufM" else None
