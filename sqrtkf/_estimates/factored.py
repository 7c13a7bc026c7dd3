"""The covariance of an estimate, which may still have to be computed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.memory import INDEX_FIRST, require_memory
from .._base.numbers import Array
from .._model.covariances import side_by_side


class FactoredCovariance(NamedTuple):
    """The covariance root · diag(weights) · root' + ∞ · flat · flat' + diag(loose²).

    A leading axis of length 1 is shared by all series.
    """

    root: Array
    weights: Array | None = None
    flat: Array | None = None
    """The directions of infinite variance, as columns."""
    noise_std: Array | None = None
    """The deviations of independent noises, whose factor may be too large to write out."""

    def with_dense_root(self) -> tuple[Array, Array | None, Array | None]:
        """The root, its weights and the flat directions, with `noise_std` in the root."""
        root, weights, flat, noise_std = self
        if noise_std is None:
            return root, weights, flat
        require_memory(3 * noise_std.nbytes * noise_std.shape[-1], "the factor", INDEX_FIRST)
        root = with_weights_folded_in(root, weights)
        noise_root = noise_std[..., None] * np.eye(noise_std.shape[-1], dtype=root.dtype)
        return side_by_side(root, noise_root), None, flat

    def select(self, key: tuple[Any, ...], lead: tuple[int, ...]) -> FactoredCovariance:
        """Index along the leading axes, whose full lengths are `lead`."""

        def selected(values: Array | None) -> Any:
            if values is None:
                return None
            other_axes = (slice(None),) * (values.ndim - len(lead))
            return for_each_series(values, lead)[(*key, *other_axes)]

        return FactoredCovariance(*map(selected, self))


def with_weights_folded_in(root: Array, weights: Array | None) -> Array:
    """A plain factor of root · diag(weights) · root'."""
    return root if weights is None else root * np.sqrt(weights)[..., None, :]


@dataclass(frozen=True)
class Deferred:
    """Some of the covariances of a run that did not keep them. A call computes just their steps."""

    fetch: Callable[[range], FactoredCovariance]
    """Gives those of all series, for consecutive steps."""
    lead: tuple[int, ...]
    """The lengths of the run's leading axes, the last of which is for the steps."""
    chosen: tuple[range | int, ...]
    """What indexing has left of each of those axes."""

    def __call__(self) -> FactoredCovariance:
        *series, steps = self.chosen
        window = _window_around(steps)
        covariance = self.fetch(window)
        is_everything = self.chosen == tuple(map(range, self.lead))
        if is_everything:
            return covariance
        key = (*(_as_index(part, origin=0) for part in series), _as_index(steps, window.start))
        return covariance.select(key, lead=(*self.lead[:-1], len(window)))


Source: TypeAlias = FactoredCovariance | Callable[[], FactoredCovariance]
"""A covariance, or a function that computes it."""


def _window_around(steps: range | int) -> range:
    """The fewest consecutive steps that include these."""
    if isinstance(steps, int):
        return range(steps, steps + 1)
    if not steps:
        return range(0)
    ends = steps[0], steps[-1]
    return range(min(ends), max(ends) + 1)


def _as_index(positions: range | int, origin: int) -> slice | int:
    """The index of these positions, on an axis that begins with position `origin`."""
    if isinstance(positions, int):
        return positions - origin
    if not positions:
        return slice(0)
    start = positions.start - origin
    stop = positions.stop - origin
    # A falling range may stop below zero, which a slice would count from the end.
    return slice(start, stop if stop >= 0 else None, positions.step)


def plain_key(key: tuple[Any, ...], axes: int) -> tuple[Any, ...] | None:
    """An index with an integer or a slice for each axis, if that is what it comes to."""
    ellipses = [place for place, part in enumerate(key) if part is Ellipsis]
    whole_axes = (slice(None),) * (axes - len(key) + len(ellipses))
    # The axes that the key leaves out are at its ellipsis, or else at its end.
    place = ellipses[0] if ellipses else len(key)
    key = key[:place] + whole_axes + key[place + 1 :]
    return key if all(map(_is_integer_or_slice, key)) else None


def _is_integer_or_slice(part: Any) -> bool:
    return isinstance(part, slice | int | np.integer) and type(part) is not bool


def narrowed(source: Source, key: tuple[Any, ...], lead: tuple[int, ...]) -> Source:
    """Index a source without computing it."""
    if isinstance(source, FactoredCovariance):
        return source.select(key, lead)
    if isinstance(source, Deferred) and (plain := plain_key(key, len(lead))) is not None:
        # An axis that an integer has already removed takes no part of the key.
        parts = iter(plain)
        chosen = (axis if isinstance(axis, int) else axis[next(parts)] for axis in source.chosen)
        return replace(source, chosen=tuple(chosen))
    # The key is copied, as its owner may change it before it is used.
    key = tuple(np.array(part) if isinstance(part, list | np.ndarray) else part for part in key)
    return lambda: source().select(key, lead)


def for_each_series(values: Array, lead: tuple[int, ...]) -> Array:
    """A view with an entry for each series, of what all of them may share."""
    is_shared = lead and len(values) != lead[0]
    return np.broadcast_to(values, (lead[0], *values.shape[1:])) if is_shared else values


def bytes_held(values: Iterable[Any]) -> int:
    """The memory of the arrays among these values, and in tuples of them."""
    size = 0
    for value in values:
        if isinstance(value, tuple):
            size += bytes_held(value)
        elif isinstance(value, np.ndarray):
            is_shared_by_series = value.ndim > 0 and value.strides[0] == 0
            size += value[:1].nbytes if is_shared_by_series else value.nbytes
    return size
