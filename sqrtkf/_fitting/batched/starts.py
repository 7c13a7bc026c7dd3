"""The scale of each problem's data, and the free numbers that its search starts from."""

from __future__ import annotations

import warnings

import numpy as np

from ..._base.numbers import Array
from ...models import Family

_LEAST_VARIATION = 1e-8
"""Changes that vary by less than this share of their mean are those of a straight line."""


def scale_of(y: Array, shared: bool) -> Array:
    """(problems, p): the standard deviation of the changes from one value to the next.

    For a straight line it is the size of the changes, and for a constant it is 1.
    """
    steps = np.arange(y.shape[1])[:, None]
    last_seen = np.maximum.accumulate(np.where(np.isnan(y), 0, steps), 1)
    changes = y[:, 1:] - np.take_along_axis(y, last_seen[:, :-1], 1)
    if shared:
        changes = changes.reshape(1, -1, y.shape[2])
    counts = np.maximum((~np.isnan(changes)).sum(1, keepdims=True), 1)
    mean = np.nansum(changes, 1, keepdims=True) / counts
    std = np.sqrt(np.nansum((changes - mean) ** 2, 1, keepdims=True) / counts)
    fallback = np.where(mean != 0, abs(mean), 1)
    return np.where(std > _LEAST_VARIATION * abs(mean), std, fallback)[:, 0]


def starts_of(family: Family, y: Array, scale: Array) -> Array:
    """(tries, problems, free numbers). A part that offers fewer tries than another repeats them."""
    problem_count = len(scale)
    y = y[:problem_count]  # series that share their parameters start from those of the first
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of means over nothing
        offers = [part.starts(y, scale) for part in family.parts]

    tries = []
    for k in range(max(map(len, offers))):
        columns = [
            np.broadcast_to(offer[k % len(offer)], (problem_count, len(part.parameters)))
            for part, offer in zip(family.parts, offers, strict=True)
        ]
        tries.append(np.hstack(columns))
    return np.nan_to_num(tries)
