"""The labels of steps, and how they go on beyond the data."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, optional_module
from .._base.numbers import Array
from .calendar import following
from .factored import plain_key


class Labels(NamedTuple):
    """Which steps of the data an estimate is for. They may lie beyond its end."""

    index: Any
    """The pandas index of y, or None."""
    positions: range | int | Array
    """The numbers of the steps. It is an integer once indexing has removed their axis."""
    columns: list[Any] | None = None
    """Those of y, for a state that may be forecast."""
    series: tuple[tuple[Any, Any, int], ...] | None = None
    """For a batch of named series: each one's name, its index, and the step at position 0."""
    times: Array | None = None
    """Of a continuous model's steps: (T,), or (B, T) while the estimate has its series' axis."""

    def select(self, key: tuple[Any, ...], lead: tuple[int, ...]) -> Labels | None:
        """The labels after indexing an estimate with these leading axes, if they can be told."""
        if self.times is not None and self.times.ndim == 2:
            labels = self._replace(times=None).select(key, lead)
            return labels and labels._replace(times=_rows_of(self.times, key, len(lead)))
        if self.series is not None:
            return self._select_among_series(self.series, key, lead)
        if isinstance(self.positions, int):
            return self
        plain = plain_key(key, len(lead))
        if plain is None:
            step_key = _key_for_steps(key, axes=len(lead))
            if step_key is None:
                return None
            chosen = _picked(self.positions, step_key, lead)
            if np.ndim(step_key) == 1:  # it may be broadcast against an array of series
                chosen = np.broadcast_to(chosen, np.broadcast_to(0, lead)[key].shape[-1])
        else:
            chosen = self.positions[plain[-1]] if plain else self.positions
        return self._replace(positions=int(chosen) if isinstance(chosen, np.integer) else chosen)

    def _select_among_series(
        self, series: tuple[Any, ...], key: tuple[Any, ...], lead: tuple[int, ...]
    ) -> Labels | None:
        if len(key) == 1 and np.ndim(key[0]) == 1:
            return self._replace(series=tuple(series[k] for k in np.arange(lead[0])[key[0]]))
        plain = plain_key(key, len(lead))
        if plain is None:
            return None
        which, *steps = plain
        chosen: Any = self._replace(series=None).select(tuple(steps), lead[1:])
        if isinstance(which, slice):
            return chosen._replace(series=series[which])  # type: ignore[no-any-return]
        return chosen.counted_from(*series[which][1:])  # type: ignore[no-any-return]

    def counted_from(self, index: Any, first: int) -> Labels:
        """Those of one of the `series`."""
        own = self.positions
        if isinstance(own, range):
            return Labels(index, range(own.start + first, own.stop + first, own.step), self.columns)
        return Labels(index, own + first, self.columns)

    def values(self) -> Any:
        """The labels, or step numbers if they lie beyond an index that has no continuation."""
        index = self.index
        positions = self._position_array()
        if index is None:
            return self.times[positions] if self._has_shared_times else positions  # type: ignore[index]
        if isinstance(self.positions, range) and self.positions == range(len(index)):
            return index
        steps_beyond = positions.max(initial=-1) + 1 - len(index)
        if steps_beyond <= 0:
            return index[positions]

        more = following(index, steps_beyond)
        if more is None:
            pandas = optional_module("pandas")
            return pandas.RangeIndex(len(index) + steps_beyond, name="step")[positions]
        more = more.rename(index.name)
        if positions.min() >= len(index):
            return more[positions - len(index)]
        return index.append(more)[positions]

    @property
    def _has_shared_times(self) -> bool:
        return self.times is not None and self.times.ndim == 1

    def _position_array(self) -> Array:
        positions = self.positions
        if isinstance(positions, range):
            return np.arange(positions.start, positions.stop, positions.step)
        return np.atleast_1d(positions)

    def places(self, beside_data: bool) -> tuple[Any, bool]:
        """Where to plot the steps, and whether that is only approximate.

        Step numbers have no place `beside_data` that was drawn at its dates, so the index's mean
        spacing is carried on.
        """
        values = self.values()
        if self.index is None:
            return values, False
        axis = _drawable(self.index)
        if axis is None:
            positions = self._position_array()
            is_text = self.index.inferred_type == "string"
            has_text_for_all = is_text and positions.max(initial=0) < len(self.index)
            return (values if has_text_for_all else positions), False
        are_step_numbers = values.name == "step" and self.index.name != "step"
        if not are_step_numbers:
            return _drawable(values), False
        axis = axis.dropna()
        if not beside_data or len(axis) < 2:
            return values, False
        spacing = (axis[-1] - axis[0]) / (len(axis) - 1)
        steps_beyond = self._position_array() + 1 - len(self.index)
        return [axis[-1] + spacing * count for count in steps_beyond.tolist()], True


def place_of(series: Any, names: Sequence[Any]) -> int:
    """Of a series, by its name or else by its number."""
    if series in names:
        return names.index(series)
    if isinstance(series, Integral) and -len(names) <= int(series) < len(names):
        return int(series) % len(names)
    raise ModelError(f"there is no series {series!r} among {list(names[:20])!r:.200}")


def _rows_of(times: Array, key: tuple[Any, ...], axes: int) -> Array | None:
    """Those of the series that a key takes, or None if it mixes the axes."""
    parts = plain_key(key, axes) or key
    if parts[0] is Ellipsis and len(parts) == axes:
        return times
    if parts[0] is None or parts[0] is Ellipsis:
        return None
    array_axes = sum(np.ndim(part) for part in parts)
    return times[parts[0]] if array_axes <= 1 else None


def _key_for_steps(key: tuple[Any, ...], axes: int) -> Any:
    """What a key with arrays takes of the last of so many axes, or None if it mixes the axes."""
    if key and key[0] is Ellipsis:
        key = (slice(None),) * (axes - len(key) + 1) + key[1:]
    if any(part is None or part is Ellipsis or np.ndim(part) > 1 for part in key):
        return None
    if any(isinstance(part, bool | np.bool_) for part in key):  # like None, it adds an axis
        return None
    return key[-1] if len(key) == axes else slice(None)


def _picked(positions: range | Array, key: Any, lead: tuple[int, ...]) -> Any:
    """positions[key], where even a range takes a mask or integers, and is not written out."""
    if not isinstance(positions, range) or isinstance(key, slice):
        return positions[key]
    key = np.asarray(key)
    places = np.flatnonzero(key) if key.dtype == bool else key.astype(int) % lead[-1]
    return positions.start + positions.step * places


def _drawable(index: Any) -> Any:
    """The index as numbers or dates, if it is either."""
    if index is None:
        return None
    if hasattr(index, "to_timestamp"):  # periods
        return index.to_timestamp()
    if hasattr(index, "total_seconds"):  # durations
        return index.total_seconds()
    if index.inferred_type == "date":
        return optional_module("pandas").DatetimeIndex(index)
    return index if index.dtype.kind in "iufM" else None
