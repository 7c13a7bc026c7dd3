"""The steps of a `ContinuousModel`, for callers that need no whole `Model`."""

from __future__ import annotations

from typing import Any

from .._base.numbers import Array
from .model import ContinuousModel, series_of
from .times import read_intervals


def transitions(model: ContinuousModel, dt: Any) -> tuple[Array, Array, Array]:
    """F (k, n, n), the lower factor of Q (k, n, n) and c (k, n), for k intervals, which it checks.

    They are in double precision. Any other shape of dt takes the place of (k,).
    """
    return series_of(model).summed(read_intervals(dt))
