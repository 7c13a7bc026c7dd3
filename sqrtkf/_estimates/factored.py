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
    loose: Array | None = None
    """The deviations of independent noises, whose factor may be too large to write out."""

    def whole(self) -> tuple[Array, Array | None, Array | None]:
        """The root, its weights and the flat directions, with the loose part in the root."""
        root, weights, flat, loose = self
        if loose is None:
            return root, weights, flat
        require_memory(3 * loose.nbytes * loose.shape[-1], "the factor", INDEX_FIRST)
        root = root if weights is None else root * np.sqrt(weights)[..., None, :]
        return (
            side_by_side(root, loose[..., None] * np.eye(loose.shape[-1], dtype=root.dtype)),
            None,
            flat,
        )

    def select(self, key: tuple[Any, ...], lead: tuple[int, ...]) -> FactoredCovariance:
        """Index along the leading axes, whose full lengths are `lead`."""

        def part(values: Array | None) -> Any:
            if values is None:
                return None
            whole = (slice(None),) * (values.ndim - len(lead))
            return for_each_series(values, lead)[(*key, *whole)]

        return FactoredCovariance(*map(part, self))


@dataclass(frozen=True)
class Deferred:
    """Part of the spread of a run that did not keep it. Only the steps in that part are fetched."""

    fetch: Callable[[range], FactoredCovariance]
    lead: tuple[int, ...]
    chosen: tuple[range | int, ...]
    """Of the run's leading axes, the last of which is for the steps."""

    def __call__(self) -> FactoredCovariance:
        *series, steps = self.chosen
        ends = (steps,) if isinstance(steps, int) else (*steps[:1], *steps[-1:])
        window = range(min(ends, default=0), max(ends, default=-1) + 1)
        spread = self.fetch(window)
        if self.chosen == tuple(map(range, self.lead)):
            return spread
        key = *(_index(part, 0) for part in series), _index(steps, window.start)
        return spread.select(key, (*self.lead[:-1], len(window)))


Source: TypeAlias = FactoredCovariance | Callable[[], FactoredCovariance]


def _index(part: range | int, origin: int) -> slice | int:
    if isinstance(part, int):
        return part - origin
    start, stop = part.start - origin, part.stop - origin
    return slice(start, stop if stop >= 0 else None, part.step) if part else slice(0)


def plain_key(key: tuple[Any, ...], axes: int) -> tuple[Any, ...] | None:
    """An index with an integer or a slice for each axis, if that is what it comes to."""
    ellipses = [place for place, part in enumerate(key) if part is Ellipsis]
    at = ellipses[0] if ellipses else len(key)
    key = key[:at] + (slice(None),) * (axes - len(key) + len(ellipses)) + key[at + 1 :]
    is_plain = all(isinstance(p, slice | int | np.integer) and type(p) is not bool for p in key)
    return key if is_plain else None


def narrowed(source: Source, key: tuple[Any, ...], lead: tuple[int, ...]) -> Source:
    """Index a source without computing it."""
    if isinstance(source, FactoredCovariance):
        return source.select(key, lead)
    if isinstance(source, Deferred) and (plain := plain_key(key, len(lead))) is not None:
        parts = iter(plain)
        chosen = (axis if isinstance(axis, int) else axis[next(parts)] for axis in source.chosen)
        return replace(source, chosen=tuple(chosen))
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
            size += (value[:1] if value.strides[:1] == (0,) else value).nbytes
    return size
