"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from itertools import chain
from typing import Any, NamedTuple, Unpack

import numpy as np

from .._base.containers import tags_of
from .._base.errors import ConvergenceWarning, ModelError, check_count, warn
from .._base.numbers import Array, Numbers, read_finite, read_numbers
from .._calls.kinds import kind_of
from .._model.model import Model, stacked
from .._run.options import OptionArguments, read_options, written_options
from .built import Cost, maximum
from .each import in_groups
from .result import FitResult
from .search import NoMinimum


class Request(NamedTuple):
    y: Any
    each: bool
    max_evaluations: int | None
    options: OptionArguments


@singledispatch
def fit_family(family: Any, request: Request) -> FitResult:
    """`sqrtkf.models` registers its families here."""
    raise ModelError(
        f"build must be a function from parameters to a Model, or a family; got {family!r}"
    )


def fit(
    build: Any,
    y: Any,
    start: Any = None,
    bounds: Any = None,
    *,
    names: Sequence[str] | None = None,
    max_evaluations: int | None = None,
    each: bool = False,
    **options: Unpack[OptionArguments],
) -> FitResult:
    """Maximise the likelihood of y over a family from `sqrtkf.models`, or `build(params) -> Model`.

    A function needs a `start`, and may have `bounds`: a (low, high) pair for each parameter, with
    None for no limit. Trial parameters that give an invalid model are stepped around. The series of
    a batch share the parameters, or have their own with `each`. Without convergence there is a
    `ConvergenceWarning`, and the best point seen is returned.
    """
    limit = None if max_evaluations is None else check_count("max_evaluations", max_evaluations, 1)
    request = Request(y, bool(each), limit, options)
    if not callable(build):
        if hasattr(build, "parts") and any(x is not None for x in (start, bounds, names)):
            raise ModelError("a family has its own start, bounds and names; or fit family.build")
        return fit_family(build, request)
    if start is None:
        raise ModelError("a build function needs a start")
    first = np.atleast_1d(read_finite("start", start).values)
    if first.ndim != 1 or not first.size or first.dtype.kind == "c":
        raise ModelError(f"start must be a vector of real numbers; got {first.dtype} {first.shape}")
    box, count = _box(bounds, first), len(first)
    labels = tuple(map(str, [f"params[{k}]" for k in range(count)] if names is None else names))
    if len(labels) != count:
        raise ModelError(f"names must have {count} entries, like start; got {len(labels)}")
    data = np.array(read_numbers("y", y).values)
    quiet: Any = {**options, "progress": False} if each else options
    search = partial(_search, build, first, box, limit or 2000 * (count + 1), quiet)
    if not each:
        params, cov, model, value, failure, evaluations = search(data)
        return fit_result(request, data, params, cov, model, value, failure, labels, evaluations)
    if data.ndim != 3:
        raise ModelError(f"each=True needs a batch of shape (B, T, p); got {data.shape}")
    blank = first * np.nan, np.full((count, count), np.nan), build(first.copy()), np.nan
    if not kind_of(blank[2]).is_linear:
        raise ModelError("each=True is for linear models; fit the series one by one")
    work = partial(_search_each, search, blank)
    groups = in_groups(work, data, y, 8, read_options(options))
    found, covs, models, values, failures, counts = zip(*chain(*groups), strict=True)
    data = np.where(np.isnan(values)[:, None, None], np.nan, data)
    facts = np.array(found), np.array(covs), stacked(models), np.array(values), failures
    return fit_result(request, data, *facts, labels, sum(counts))


def _search(
    build: Callable[[Array], Model],
    start: Array,
    box: Array,
    limit: int,
    options: OptionArguments,
    y: Array,
) -> tuple[Array, Array, Model, float, str, int]:
    if np.isnan(y).all():
        raise ModelError("y has no values, so there is nothing to fit")
    # Differences of the likelihood need double precision.
    cost = Cost(build, Numbers(y, single=False), options, start, limit)
    try:
        with np.errstate(all="ignore"):
            (params, cov), message = maximum(cost, box), ""
    except NoMinimum as reason:
        params, cov, message = cost.best, np.full((len(start),) * 2, np.nan), str(reason)
    return params.copy(), cov, cost.model(params), -cost.at(params), message, cost.evaluations


def _search_each(search: Callable[[Array], Any], blank: tuple[Any, ...], y: Array) -> list[Any]:
    found = []
    for series in y:
        try:
            found.append(search(series))
        except (ValueError, ArithmeticError) as error:
            found.append((*blank, str(error), 0))
    return found


def fit_result(
    request: Request,
    y: Array,
    params: Array,
    cov: Array,
    model: Model,
    loglik: Any,
    failure: Any,
    names: tuple[str, ...],
    evaluations: int,
    family: Any = None,
) -> FitResult:
    """A `failure` is empty after convergence. With `each`, there is one for each series."""
    failures = np.atleast_1d(failure).tolist()
    messages = [f"did not converge: {reason}" if reason else "converged" for reason in failures]
    converged = np.array([not reason for reason in failures])
    if not converged.all():
        first = int(converged.argmin())
        which = f"of {np.count_nonzero(~converged)} series failed; series {first} " * request.each
        warn(f"fit {which}{messages[first]}", ConvergenceWarning)
    verdict: tuple[Any, Any] = (
        (converged, tuple(messages)) if request.each else (converged.item(), messages[0])
    )
    kind = kind_of(model)
    options = written_options(kind.read_options(request.options))
    options |= kind.own_options(request.options)
    data = y, *tags_of(request.y), options
    stderr = np.sqrt(cov.diagonal(0, -1, -2))
    return FitResult(params, stderr, model, loglik, *verdict, names, evaluations, cov, data, family)


def _box(bounds: Any, start: Array) -> Array:
    """The lower bounds above the upper bounds."""
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.transpose(np.broadcast_arrays(bounds.lb, bounds.ub, start)[:2])
    pairs = read_numbers("bounds", [(None, None)] * len(start) if bounds is None else bounds).values
    if pairs.shape != (len(start), 2) or pairs.dtype.kind == "c":
        raise ModelError(
            f"bounds must be {len(start)} real (low, high) pairs; got shape {pairs.shape}"
        )
    box = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    for k in np.flatnonzero((start < box[0]) | (start > box[1])):
        raise ModelError(f"start[{k}] = {start[k]} lies outside its bounds {box[:, k].tolist()}")
    return box
