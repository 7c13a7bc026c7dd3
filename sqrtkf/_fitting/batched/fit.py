"""`fit` for a family."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._base.containers import tags_of
from ..._base.errors import ModelError
from ..._base.numbers import Array, read_numbers
from ..._run.options import read_options
from ...models import Family, Fitted
from ..each import check_batch, in_groups
from ..request import Answer, Request, fit_result
from ..result import FitResult
from .checks import check_family, warn_of_collinear_regressors
from .search import Solutions, search

_SERIES_AT_ONCE = 512
"""Enough to share out the time that an evaluation spends in Python."""


def fit_family(family: Family, request: Request) -> FitResult:
    given = read_numbers("y", request.y).values
    options = read_options(request.options)
    y = _as_batch(given)
    if request.each:
        check_batch(given)
    family = family.for_outputs(y.shape[2])
    check_family(family, y, tags_of(request.y).index)

    solve = partial(
        search,
        family=family,
        options=options,
        max_evaluations=request.max_evaluations,
        shared=not request.each,
    )
    if request.each:
        solutions = Solutions.joined(in_groups(solve, y, request, _SERIES_AT_ONCE))
        return _result_for_each(family, request, y, solutions)
    solutions = solve(y)
    return _shared_result(family, request, y if given.ndim == 3 else y[0], solutions)


def _as_batch(y: Array) -> Array:
    """A copy of shape (B, T, p)."""
    if y.ndim not in (1, 2, 3) or not y.size or y.dtype.kind == "c":
        raise ModelError(
            f"y must be real, of shape (T,), (T, p) or (B, T, p); got {y.dtype} {y.shape}"
        )
    return np.array(y[:, None] if y.ndim == 1 else y, float, ndmin=3)


def _shared_result(family: Family, request: Request, y: Array, solutions: Solutions) -> FitResult:
    """There is one problem, and so data that cannot be fitted is an error."""
    if solutions.is_refused[0]:
        raise ModelError(solutions.failures[0])
    warn_of_collinear_regressors(family, solutions.is_undetermined, each=False)
    params = solutions.params[0]
    answer = Answer(
        params=params.copy(),
        cov=solutions.cov[0],
        stderr=solutions.stderr[0],
        model=None,
        loglik=float(solutions.loglik[0]),
        failures=solutions.failures.tolist(),
        evaluations=solutions.evaluations,
    )
    return fit_result(request, answer, y, family.names, Fitted(family, params))


def _result_for_each(family: Family, request: Request, y: Array, solutions: Solutions) -> FitResult:
    """A refused series holds its place in the batch with the model of its start, and no data."""
    warn_of_collinear_regressors(family, solutions.is_undetermined, each=True)
    is_refused = solutions.is_refused
    y[is_refused] = np.nan
    answer = Answer(
        params=np.where(is_refused[:, None], np.nan, solutions.params),
        cov=solutions.cov,
        stderr=solutions.stderr,
        model=None,
        loglik=solutions.loglik,
        failures=solutions.failures.tolist(),
        evaluations=solutions.evaluations,
    )
    return fit_result(request, answer, y, family.names, Fitted(family, solutions.params))
