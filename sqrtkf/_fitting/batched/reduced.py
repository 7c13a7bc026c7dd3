"""The cost of a family with a reduced form, by the fast array on the differences of y.

Constant regressors are differenced too. A gap inside a series is one more regressor, which is 1 at
that step alone: under a flat prior on its coefficient, that leaves the others' likelihood.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.sparse import packed
from sqrtkf_kernels.staging import Target, recipe

from ..._base.numbers import Array
from ..._base.rotators import ROTATORS
from ..._nonlinear.recording.graph import Unrecordable
from ..._run.engine import Code
from ...models import Family, Regression
from ...models._family import Part, by_part, variance_mask
from ...models._reduced import summed
from .differenced import DifferencedCost
from .recording import Recording, by_structure
from .staged.reduced import REDUCED, reduced_costs

_WORST_CONDITION = 1e6
"""Of what the diffuse states add to the first steps. Beyond it, differences lose digits."""
_LEAST_SEEN = 1e-7
"""A regressor with less than this share left by the differences and the others may be collinear."""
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


class _Series(NamedTuple):
    """As the kernel takes them, in units of their scale. Each has an axis for the series."""

    data: Array
    extents: Array
    log_determinants: Array
    """Of the factor that made the regressors orthonormal. It is NaN for a series that is unfit."""


class ReducedRoute:
    """For y (B, T, 1). It can take the `problems` that are marked in `is_fit`."""

    def __init__(self, family: Family, form: _Form, y: Array, scale: Array, threads: int | None):
        self._threads = threads
        series = _prepared(y[..., 0] / scale, _regressors(family), form.differences)
        series_each = len(y) // len(scale)

        def of_problems(values: Array) -> Array:
            return values.reshape(-1, series_each).sum(1)

        freedom = of_problems(series.extents[:, 0] - series.extents[:, 1]).astype(float)
        self.offsets = (
            of_problems(series.log_determinants + form.log_determinant)
            + of_problems((~np.isnan(y)).sum((1, 2))) * (math.log(2 * math.pi) / 2)
            + freedom * np.log(scale[:, 0])
        )
        """For each problem, what its cost lacks of the negative log-likelihood. NaN if unfit."""
        self._units = np.ones((len(scale), 1))

        _, steps, columns = series.data.shape
        code = _code(columns > 1, form.shocks, form.order, series_each)
        own = {"data": series.data, "extents": series.extents[:, None], "freedom": freedom[:, None]}
        self._bind = code.fixing({**form.arrays, **own, "units": self._units})
        per_step = 10 + form.order * (columns + 1) / 2 + columns**2 / 4
        nanoseconds = 1000 + form.order**2 + series_each * steps * per_step
        self._seconds = 1e-9 * nanoseconds / code.lanes
        self._is_variance = variance_mask(family)

    @classmethod
    def of(cls, family: Family, y: Array, scale: Array, threads: int | None) -> ReducedRoute | None:
        form = _form_of(family) if y.shape[2] == 1 else None
        if form is None or y.shape[1] <= len(form.differences):
            return None
        return cls(family, form, y, scale, threads)

    @property
    def cost(self) -> DifferencedCost:
        varied = np.arange(len(self._is_variance), dtype=np.int64)
        return DifferencedCost(self._bind, varied, self._seconds, self._threads)

    @property
    def concentrated_cost(self) -> DifferencedCost:
        """At the best common factor of all variances. So a lone one need not be varied."""

        is_lone = np.count_nonzero(self._is_variance) == 1
        pull = np.array([[0.0 if is_lone else _PULL]])

        def bind(points: Any) -> Any:
            return self._bind({"factors": np.empty_like(points["costs"]), "pull": pull, **points})

        is_idle = self._is_variance & is_lone
        varied = np.flatnonzero(~is_idle).astype(np.int64)
        return DifferencedCost(bind, varied, self._seconds, self._threads)

    def rescale(self, problems: Array, free: Array) -> Array:
        """Make `cost` equal the concentrated one at these points. Gives the factor of the scale."""
        factors = np.empty((len(free), 1))
        costs = self.concentrated_cost.run(problems, free, {"factors": factors})
        factors[np.isinf(costs)] = 1
        self._units[problems] = factors
        return np.sqrt(factors)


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
    arrays = {
        "constants": table.constants,
        "operations": table.operations,
        "polynomials": packed([table.outputs[start:stop] for start, stop in bounds]),
    }
    return _Form(arrays, len(lists) // 3, whole.order, whole.differences, log_determinant)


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
    steps = y.shape[1] + 1 - len(differences)
    data = _differenced(y.T, differences).T[..., None]
    extents = np.tile(np.array([steps, 0], np.int64), (len(y), 1))
    log_determinants = np.zeros(len(y))

    own_columns = {}
    for series in np.flatnonzero(np.isnan(y).any(1) | bool(regressors)).tolist():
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
    for lag in np.flatnonzero(differences)[1:].tolist():
        total += differences[lag] * values[degree - lag : len(values) - lag]
    return total
