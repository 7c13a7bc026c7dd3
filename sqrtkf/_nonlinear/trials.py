"""The points at which a user's function is tried, before a filter relies on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.numbers import Array
from .staged.irregular import irregular

_SAME_VALUE = 1e-12
"""The relative difference allowed between two calls, whose threads may add in another order."""


class Start(NamedTuple):
    """Where a function is first tried."""

    x: Array
    std: Callable[[], Array]
    """Gives the standard deviations of x, which are seldom needed."""
    u: Any
    step: int = 0


class Trial(NamedTuple):
    """A call on plain numbers."""

    x: Array
    u: Any
    value: Array


def first_estimate(mean: Array, root: Array) -> tuple[Array, Array]:
    """The mean and standard deviations of the first series."""
    n = mean.shape[-1]
    # A sum over at most one series gives zeros for a batch of none.
    x = mean.reshape(-1, n)[:1].sum(0)
    factor = root.reshape(-1, n, root.shape[-1])[:1].sum(0)
    return x, np.linalg.norm(factor, axis=1)


def point_near(x: Array, std: Array) -> Array:
    """A point within a deviation of x that is not special, as x often is with its zeros."""
    offset: Array = std * irregular(np.arange(len(x))) / 4
    return x + offset


def invented_input(u: Any) -> Any:
    """Another input of the same type: odd if it is whole, and otherwise not whole."""
    if np.asarray(u).dtype.kind != "f":
        return u * 2 + 1
    weights = irregular(np.arange(np.size(u))).reshape(np.shape(u))
    return u + weights[()] / 4


def trials_of(g: Callable[[Array, Any], Array], x: Array, inputs: Iterable[Any]) -> list[Trial]:
    """g at x under each input. A call that fails is left out: the filter may never come there."""
    trials = []
    for u in inputs:
        with suppress(Exception):
            trials.append(Trial(x, u, g(x, u)))
    return trials


def agree(a: Array, b: Array) -> bool:
    return bool(np.allclose(a, b, rtol=_SAME_VALUE, atol=0, equal_nan=True))
