"""`fit` for a family."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.containers import tags_of
from ..._base.errors import InputWarning, ModelError, warn
from ..._base.numbers import Array, read_numbers
from ..._run.options import read_options
from ...models import Family, Fitted
from ...models._regression import for_index
from ..answer import Answer, fit_result
from ..each import check_batch, in_groups
from ..request import Request, by_place, read_data
from ..result import FitResult
from .checks import check_family, collinearities, fault_in_dates
from .search import Settings, Solutions
from .solve import solve

SERIES_AT_ONCE = 512
"""Enough to share out the Python around the search, and few enough to show progress."""


def fit_family(family: Family, request: Request) -> FitResult:
    given, faults = read_data(request)
    y = as_batch(given)
    if request.each:
        check_batch(given)
    index = tags_of(request.y).index
    family = for_index(family.for_outputs(y.shape[2]), index)
    check_family(family, y, index)
    if fault := fault_in_dates(family, index):
        warn(fault, InputWarning)

    fixed = read_fixed(request.fixed, family.names)
    start = read_start(request.start, family.names, len(y) if request.each else 1)
    job = Job(family, request, fixed)
    if not request.each:
        return job.shared_fit(y, start, is_batch=given.ndim == 3)

    work = partial(_solve_group, job._replace(request=request._replace(y=None)), start)
    solutions = Solutions.joined(in_groups(work, y, request, SERIES_AT_ONCE))
    solutions.failures[list(faults)] = list(faults.values())
    for series, fault in collinearities(family, solutions.is_undetermined).items():
        warn(f"series {series} {fault}", InputWarning)
        break
    return job.result_for_each(y, solutions)


def as_batch(y: Array) -> Array:
    """A copy of shape (B, T, p)."""
    if y.ndim not in (1, 2, 3) or not y.size or y.dtype.kind == "c":
        raise ModelError(
            f"y must be real, of shape (T,), (T, p) or (B, T, p); got {y.dtype} {y.shape}"
        )
    return np.array(y[:, None] if y.ndim == 1 else y, float, ndmin=3)


def read_fixed(given: object, names: tuple[str, ...]) -> dict[int, float]:
    fixed = {} if given is None else by_place("fixed", given, names)
    for place, value in fixed.items():
        if names[place].startswith("sigma2") and value < 0:
            raise ModelError(f"fixed[{names[place]!r}] is a variance; got {value}")
    return fixed


def read_start(given: object, names: tuple[str, ...], problems: int) -> Array | None:
    """A row for each problem, with NaN for what is not given."""
    if given is None:
        return None
    rows = np.full((problems, len(names)), np.nan)
    if hasattr(given, "items"):
        values = by_place("start", given, names)
        rows[:, list(values)] = list(values.values())
        return rows

    # An earlier result may be of another family, and gives what the two have in common.
    known = getattr(given, "names", names)
    params = read_numbers("start", getattr(given, "params", given)).values
    if params.shape not in ((len(known),), (problems, len(known))) or params.dtype.kind == "c":
        for_each = f", or a row of them for each of {problems} series" if problems > 1 else ""
        raise ModelError(f"start must be {', '.join(known)}{for_each}; got shape {params.shape}")
    if np.isinf(params).any():
        raise ModelError("start must be finite")
    for place, name in enumerate(known):
        if name in names:
            rows[:, names.index(name)] = params[..., place]
    return rows


class Job(NamedTuple):
    """A family that suits the data, and what is asked of its fit."""

    family: Family
    request: Request
    fixed: Mapping[int, float]

    def solutions(self, y: Array, start: Array | None) -> Solutions:
        request = self.request
        options = read_options(request.options)
        settings = Settings(options, request.max_evaluations, shared=not request.each)
        return solve(y, self.family, settings, self.fixed, start)

    def shared_fit(self, y: Array, start: Array | None, is_batch: bool = False) -> FitResult:
        """There is one problem, and so data that cannot be fitted is an error."""
        solutions = self.solutions(y, start)
        if solutions.is_refused[0]:
            raise ModelError(solutions.failures[0])
        for fault in collinearities(self.family, solutions.is_undetermined).values():
            warn(f"y {fault}", InputWarning)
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
        return self._result(answer, y if is_batch else y[0], params)

    def result_for_each(self, y: Array, solutions: Solutions) -> FitResult:
        """A refused series holds its place with the model of its start, and no data."""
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
        return self._result(answer, y, solutions.params)

    def _result(self, answer: Answer, y: Array, params: Array) -> FitResult:
        family = self.family
        return fit_result(self.request, answer, y, family.names, self.fixed, Fitted(family, params))


def _solve_group(job: Job, start: Array | None, y: Array, series: range) -> Solutions:
    return job.solutions(y, None if start is None else start[series.start : series.stop])
