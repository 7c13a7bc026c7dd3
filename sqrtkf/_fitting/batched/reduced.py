"""The cost of a family with a reduced form, by the fast array on the differences of y.

Constant regressors are differenced too. A gap inside a series is one more regressor, which is 1 at
that step alone: under a flat prior on its coefficient, that leaves the others' likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.sparse import packed
from sqrtkf_kernels.staging import Call, Target, recipe

from ..._base.numbers import Array
from ..._base.rotators import ROTATORS
from ..._nonlinear.recording.graph import Unrecordable
from ..._run.engine import Code
from ...models import Family, Regression
from ...models._family import Part, by_part, parameter_count, variance_mask
from ...models._reduced import summed
from .differenced import DifferencedCost
from .recording import Recording, by_structure
from .staged.reduced import REDUCED, reduced_costs

_WORST_CONDITION = 1e6
"""Of what the diffuse states add to the first steps. Beyond it, differences lose digits."""
_LEAST_SEEN = 1e-7
"""A regressor with less than this share left by the differences and the others may be collinear."""
_HALF_LOG_2_PI = math.log(2 * math.pi) / 2
_PULL = 0.5
"""On the common factor of several variances. It is weak beside that of the data on their ratios."""
_MOST_REGRESSORS = 100
"""With gaps. A step's time grows as their square."""


class _Form(NamedTuple):
    """What is worked out once for a family."""

    arrays: dict[str, Array]
    """By their names in `REDUCED`."""
    shocks: int
    order: int
    differences: Array
    log_determinant: float
    """Of the matrix that takes the diffuse states, regressors aside, to the first values of y."""
    shaping: Array
    """The free numbers that a concentrated cost depends on: all but a lone variance."""


class _Series(NamedTuple):
    """As the kernel takes them. Each has an axis for the series."""

    data: Array
    extents: Array
    log_determinants: Array
    """Of the factor that made the regressors orthonormal. It is NaN for a series that is unfit."""


class ReducedRoute(NamedTuple):
    cost: DifferencedCost
    concentrated_cost: DifferencedCost
    """At the best common factor of all variances."""
    offsets: Array
    """For each problem, what its cost lacks of the negative log-likelihood. NaN if it is unfit."""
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
    form = _form_of(family) if y.shape[2] == 1 else None
    if form is None or y.shape[1] <= len(form.differences):
        return None
    series = _prepared(y[..., 0], _regressors(family), form.differences)
    series.data[..., 0] /= scale
    series_each = len(y) // len(scale)

    # A value that Δ or a regressor takes up still adds its log 2π.
    steps, regressors = series.extents.T
    shares = np.empty((2, len(y)))
    shares[0] = steps - regressors
    shares[1] = series.log_determinants + _HALF_LOG_2_PI * np.add.reduce(y == y, (1, 2))
    freedom, constants = np.add.reduce(shares.reshape(2, -1, series_each), 2)
    offsets = constants + series_each * form.log_determinant + freedom * np.log(scale[:, 0])

    _, most_steps, columns = series.data.shape
    code = _code(columns > 1, form.shocks, form.order, series_each)
    units = np.ones((len(scale), 1))
    own = {"data": series.data, "extents": series.extents[:, None], "freedom": freedom[:, None]}
    bind = code.fixing({**form.arrays, **own, "units": units})

    def bind_concentrated(points: Mapping[str, Array]) -> Call:
        return bind({"factors": np.empty(points["costs"].shape), **points})

    per_step = 10 + form.order * (columns + 1) / 2 + columns**2 / 4
    seconds = 1e-9 * (1000 + form.order**2 + series_each * most_steps * per_step) / code.lanes
    return ReducedRoute(
        cost=DifferencedCost(
            bind, np.arange(parameter_count(family), dtype=np.int64), seconds, threads
        ),
        concentrated_cost=DifferencedCost(bind_concentrated, form.shaping, seconds, threads),
        offsets=offsets,
        units=units,
    )


@cache
def _code(has_regressors: bool, shocks: int, order: int, series_each: int) -> Code:
    layout = Target.general("float64", batched=True)
    rotator = ROTATORS["householder"]
    source = recipe(reduced_costs, layout, Link.to(rotator, layout) if has_regressors else None)
    linked = rotator_argument(rotator, layout) if has_regressors else 0
    sizes = {"shocks": shocks, "order": order, "series_each": series_each}
    return Code(source, REDUCED, rotator=linked, **sizes)


@by_structure
def _form_of(family: Family) -> _Form | None:
    try:
        recording = Recording(family, outputs=1)
        forms: list[Any] = [
            part.reduced_form(own) for part, own in by_part(family, recording.params)
        ]
        if any(form is None for form in forms):
            return None
        whole = summed(forms)
        lists: list[Any] = [whole.ar]
        for shocks, ar in whole.processes:
            for variance, ma in shocks:
                lists += [[variance], ma, ar]
        table = recording.table(list(chain(*lists)))
    except Unrecordable:
        return None

    log_determinant = _observability(family, len(whole.differences) - 1)
    if log_determinant is None:
        return None
    bounds = pairwise(accumulate(map(len, lists), initial=0))
    is_variance = variance_mask(family)
    is_lone = np.count_nonzero(is_variance) == 1
    arrays = {
        "pull": np.array([[0.0 if is_lone else _PULL]]),
        "constants": table.constants,
        "operations": table.operations,
        "polynomials": packed([table.outputs[start:stop] for start, stop in bounds]),
    }
    return _Form(
        arrays=arrays,
        shocks=len(lists) // 3,
        order=whole.order,
        differences=whole.differences,
        log_determinant=log_determinant,
        shaping=np.flatnonzero(~(is_variance & is_lone)).astype(np.int64),
    )


def _observability(family: Family, steps: int) -> float | None:
    """log |det| of the rows H F^t over the diffuse states, or None if that is near singular."""
    parts = [part for part in family.parts if not isinstance(part, Regression)]
    if not steps:
        return 0.0
    matrix = np.hstack([_seen_of_diffuse_states(part, steps) for part in parts if part.states])
    values = np.linalg.svd(matrix, compute_uv=False)
    return float(np.log(values).sum()) if values[0] < _WORST_CONDITION * values[-1] else None


def _seen_of_diffuse_states(part: Part, steps: int) -> Array:
    blocks = part.blocks(np.ones(len(part.parameters)))  # these entries have no parameters
    is_diffuse = np.full(len(part.states), part.is_diffuse)
    F = blocks["F"][np.ix_(is_diffuse, is_diffuse)]
    rows = [blocks["H"][0, 0, is_diffuse]]
    for _ in range(steps - 1):
        rows.append(rows[-1] @ F)
    return np.array(rows)


def _regressors(family: Family) -> list[Array]:
    """X may be NaN only at gaps, where it plays no part."""
    return [np.nan_to_num(part.X) for part in family.parts if isinstance(part, Regression)]


def _prepared(y: Array, regressors: list[Array], differences: Array) -> _Series:
    """For y (B, T)."""
    data = _differenced(y.T, differences).T[..., None]
    steps = data.shape[1]
    extents = np.zeros((len(y), 2), np.int64)
    extents[:, 0] = steps
    log_determinants = np.zeros(len(y))
    is_missing = np.isnan(y)
    if not (regressors or is_missing.any()):
        return _Series(np.ascontiguousarray(data), extents, log_determinants)

    own_columns = {}
    for series in np.flatnonzero(is_missing.any(1) | bool(regressors)).tolist():
        columns, log_determinants[series] = _columns(y[series], regressors, differences)
        extents[series] = len(columns), columns.shape[1] - 1
        own_columns[series] = columns
    whole = np.zeros((len(y), steps, extents[:, 1].max() + 1))
    whole[..., :1] = data
    for series, columns in own_columns.items():
        whole[series, : len(columns), : columns.shape[1]] = columns
    return _Series(whole, extents, log_determinants)


def _columns(y: Array, regressors: list[Array], differences: Array) -> tuple[Array, float]:
    """One series' data, and its entry of `log_determinants`.

    The regressors are made orthonormal, and y is their residual, so that no large terms cancel.
    """
    unfit = np.zeros((0, 1)), math.nan
    seen = np.flatnonzero(~np.isnan(y))
    if not len(seen):
        return unfit
    own = slice(seen[0], seen[-1] + 1)
    y = y[own]
    gaps = np.flatnonzero(np.isnan(y))
    count = len(gaps) + sum(X.shape[1] for X in regressors)
    if count > _MOST_REGRESSORS or len(y) + 1 - len(differences) < count:
        return unfit

    dummies = np.arange(len(y))[:, None] == gaps
    X = np.hstack([dummies, *(X[own] for X in regressors)], dtype=float)
    filled = np.interp(np.arange(len(y)), seen - seen[0], y[seen - seen[0]])
    Q, R = np.linalg.qr(_differenced(X, differences))
    pivots = abs(R.diagonal())
    if not (pivots > _LEAST_SEEN * abs(X).max(0, initial=0)).all():
        return unfit
    w = _differenced(filled, differences)
    return np.c_[w - Q @ (w @ Q), Q], float(np.log(pivots).sum())


def _differenced(values: Array, differences: Array) -> Array:
    """Along the first axis."""
    degree = len(differences) - 1
    total = values[degree:].copy()
    for lag in differences.nonzero()[0][1:].tolist():
        total += differences[lag] * values[degree - lag : len(values) - lag]
    return total
