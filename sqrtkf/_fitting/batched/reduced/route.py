"""The costs that the kernel gives, and what they lack of the likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.staging import Call, Target, recipe

from ...._base.numbers import Array
from ...._base.rotators import ROTATORS
from ...._run.engine import Code
from ....models import Family
from ....models._family import parameter_count
from ..differenced import DifferencedCost
from ..staged.reduced import REDUCED, reduced_costs
from .form import RecordedForm, recorded_form
from .series import Series, differenced_series

_HALF_LOG_2_PI = math.log(2 * math.pi) / 2


class ReducedRoute(NamedTuple):
    cost: DifferencedCost
    concentrated_cost: DifferencedCost
    """At the best common factor of all variances."""
    offsets: Array
    """For each problem, what its cost lacks of the negative log-likelihood. NaN if it is unfit."""
    freedom: Array
    """Each problem's count of values, less those that Δ and the regressors take up."""
    units: Array
    """The common factor that `cost` gives to each problem's variances."""

    def rescale(self, problems: Array, free: Array) -> Array:
        """Make `cost` equal the concentrated one at these points. Gives the factor of the scale."""
        factors = np.empty((len(free), 1))
        costs = self.concentrated_cost.run(problems, free, {"factors": factors})
        factors[costs == np.inf] = 1
        self.units[problems] = factors
        return np.sqrt(factors)


def reduced_route(
    family: Family, y: Array, scale: Array, threads: int | None
) -> ReducedRoute | None:
    """For y (B, T, p), which makes up as many problems as there are scales."""
    data = reduced_data(family, y, scale)
    return None if data is None else data.route(family, threads)


def reduced_data(family: Family, y: Array, scale: Array) -> ReducedData | None:
    form = recorded_form(family) if y.shape[2] == 1 else None
    if form is None or y.shape[1] <= len(form.differences):
        return None
    series = differenced_series(y[..., 0], family, form.differences)
    series.data[..., 0] /= scale
    return ReducedData(series, *_freedom_and_offsets(form, series, y, scale))


class ReducedData(NamedTuple):
    """It serves all families with the same differences and regressors."""

    series: Series
    freedom: Array
    offsets: Array

    def route(self, family: Family, threads: int | None) -> ReducedRoute | None:
        form = recorded_form(family)
        if form is None:
            return None
        series, freedom, offsets = self
        series_each = len(series.data) // len(freedom)
        code = _code(series.data.shape[2] > 1, form.shocks, form.order, series_each)
        units = np.ones((len(freedom), 1))
        own = {"data": series.data, "extents": series.extents[:, None], "freedom": freedom[:, None]}
        bind = code.fixing({**form.arrays, **own, "units": units})

        def bind_concentrated(points: Mapping[str, Array]) -> Call:
            return bind({"factors": np.empty(points["costs"].shape), **points})

        seconds = series_each * _seconds_per_vector(form, series) / code.lanes
        every_number = np.arange(parameter_count(family), dtype=np.int64)
        return ReducedRoute(
            cost=DifferencedCost(bind, every_number, seconds, threads),
            concentrated_cost=DifferencedCost(bind_concentrated, form.shaping, seconds, threads),
            offsets=offsets,
            freedom=freedom,
            units=units,
        )


def _freedom_and_offsets(
    form: RecordedForm, series: Series, y: Array, scale: Array
) -> tuple[Array, Array]:
    """Of each problem. A value that Δ or a regressor takes up still adds its log 2π."""
    steps, regressors = series.extents.T
    values = np.add.reduce(~np.isnan(y), (1, 2))
    constants = series.log_determinants + (form.log_determinant + _HALF_LOG_2_PI * values)
    by_series = np.array([steps - regressors, constants])
    freedom, constants = np.add.reduce(by_series.reshape(2, len(scale), -1), 2)
    return freedom, constants + freedom * np.log(scale[:, 0])


def _seconds_per_vector(form: RecordedForm, series: Series) -> float:
    """Roughly, for one series."""
    _, steps, columns = series.data.shape
    per_step = 10 + form.order * (columns + 1) / 2 + columns**2 / 4
    return float(1e-9 * (1000 + form.order**2 + steps * per_step))


@cache
def _code(has_regressors: bool, shocks: int, order: int, series_each: int) -> Code:
    layout = Target.general("float64", batched=True)
    rotator = ROTATORS["householder"]
    source = recipe(reduced_costs, layout, Link.to(rotator, layout) if has_regressors else None)
    linked = rotator_argument(rotator, layout) if has_regressors else 0
    sizes = {"shocks": shocks, "order": order, "series_each": series_each}
    return Code(source, REDUCED, rotator=linked, **sizes)
