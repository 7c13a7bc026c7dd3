"""`predict(dt=)` for a continuous model: a kernel finds the step, and a compiled call takes it."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqrtkf_kernels.staging.python import built_in

from .._base.errors import ModelError
from .._base.numbers import Array
from .._continuous.model import ContinuousModel, series_of
from .._continuous.steps import transitions
from .._continuous.times import read_intervals
from .._model.covariances import Factor


class Motion:
    """The matrices of the latest interval, in buffers that a compiled call reads in place."""

    F: Array
    Qh: Array
    c: Array

    def __init__(self, model: ContinuousModel) -> None:
        self._model = model
        series = series_of(model)
        self._dt = np.zeros(1)
        F, Qh = np.zeros((2, 1, model.n, model.n), series.motion.dtype)
        c = np.zeros((1, model.n), series.motion.dtype)
        self._call = series.bind(self._dt, F, Qh, c)
        self._discretise = built_in(self._call, optimised=True)
        self.F, self.Qh, self.c = F[0], Qh[0], c[0]

    def take(self, dt: Any) -> None:
        """Fill the buffers for an interval, which it checks."""
        self._dt[0] = dt if isinstance(dt, float) else _read_interval(dt)
        if self._discretise():
            transitions(self._model, dt)  # which raises, and says why

    def arguments(self, *, reduced: bool) -> tuple[Any, Any, Any]:
        """F, Q and G. Algorithms that are not `reduced` invert Q, which dt = 0 would not allow."""
        return (self.F, Factor(self.Qh), None) if reduced else (self.F, 1.0, self.Qh)


def _read_interval(dt: Any) -> float:
    if dt is None:
        raise ModelError("the filter of a ContinuousModel needs dt=, the time to move on by")
    intervals = read_intervals(dt)
    if intervals.size != 1:
        raise ModelError(f"dt must be one interval; got shape {intervals.shape}")
    return float(intervals.item())
