"""The search sees a function that builds a `ContinuousModel` as one that builds a `Model`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._calls.continuous import intervals_for
from ..._calls.kinds import Composite, composite_kind
from ..._continuous.model import ContinuousModel
from ..._continuous.times import times_for
from ..request import Request


class TimedBuild:
    """Models of other kinds pass through it. Its `times` are known once it has been called."""

    def __init__(self, build: Callable[[Array], Any], request: Request, y: Array) -> None:
        self._build = build
        self._given_times = request.options.get("times")
        self._labelled_y = request.y
        self._y_shape = y.shape
        self.times: Array | None = None

    def __call__(self, params: Array, series: int | None = None) -> Any:
        """The model of all of y, or of one series."""
        model = self._build(params)
        composite = composite_kind(model) if isinstance(model, Composite) else None
        continuous = composite.continuous_part(model) if composite else model
        if not isinstance(continuous, ContinuousModel):
            if self._given_times is not None:
                kind = type(model).__name__
                raise ModelError(f"times is for a ContinuousModel; build gave a {kind}")
            return model
        if self.times is None:
            times = times_for(self._labelled_y, self._given_times)
            self._dt = intervals_for(continuous, self._y_shape, times)
            self.times = times
        has_own_row = series is not None and self._dt.ndim == 2
        dt = self._dt[series] if has_own_row else self._dt
        return composite.at(model, dt) if composite else model.at(dt)
