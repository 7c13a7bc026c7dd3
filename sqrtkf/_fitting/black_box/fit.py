"""`fit` for a function from parameters to a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array, Numbers, read_finite, read_numbers
from ..._calls.continuous import without_times
from ..._calls.kinds import Composite, kind_of
from ..._model.model import Model, parts_of, stacked
from ..._run.options import OptionArguments
from ..answer import Answer, fit_result
from ..each import check_batch, in_groups
from ..request import Request, by_place, free_places, read_data, with_fixed
from ..result import FitResult
from .cost import Build, BuildCost
from .exact import ExactObjective, gradient_pays
from .objective import Objective
from .scoring import FisherScoring
from .search import Minimum, NoMinimum, minimise
from .timed import TimedBuild

_EVALUATIONS_PER_PARAMETER = 2000
"""The default limit, which only a search that has lost its way should meet."""
_SERIES_PER_GROUP = 8
"""They are fitted one by one, so this only sets how often the progress is shown."""
_MOST_SCORING_ENTRIES = 1 << 22
"""Scoring holds the derivative of every innovation by every parameter."""


def fit_function(
    build: Build, request: Request, bounds: Any, names: Sequence[str] | None
) -> FitResult:
    start = _read_start(request.start)
    names = _read_names(names, len(start))
    fixed = {} if request.fixed is None else by_place("fixed", request.fixed, names)
    box = _read_bounds(bounds, start)
    if fixed:
        free = free_places(fixed, len(start))
        if not len(free):
            raise ModelError("every parameter is fixed; give the model to filter or loglik")
        build = partial(_build_with_fixed, build, fixed, free)
        start, box = start[free], box[:, free]

    request, answer, y = _answer(build, request, start, box)
    if fixed:
        params, cov, stderr = with_fixed(answer.params, answer.cov, answer.stderr, fixed)
        answer = answer._replace(params=params, cov=cov, stderr=stderr)
    return fit_result(request, answer, y, names, fixed)


def _answer(
    build: Build, request: Request, start: Array, box: Array
) -> tuple[Request, Answer, Array]:
    """The request with the options that the answer's model needs, the answer, and y as fitted."""
    given, faults = read_data(request)
    y = np.array(given, np.result_type(given, float) if request.each else None)
    timed = TimedBuild(build, request, y)
    request = request._replace(options=without_times(request.options))
    search = partial(
        _search,
        start=start,
        box=box,
        max_evaluations=request.max_evaluations or _EVALUATIONS_PER_PARAMETER * (len(start) + 1),
        options=request.quiet_options if request.each else request.options,
    )
    if request.each:
        blank = _blank_answer(partial(timed, series=0), start)
        answer = _answer_for_each(partial(_search_one, search, timed), y, request, faults, blank)
        return request, answer, y

    answer = search(y, timed)
    if timed.times is not None:  # the result has the model as its user knows it
        answer = answer._replace(model=build(answer.params.copy()))
        request = request._replace(options={**request.options, "times": timed.times})
    return request, answer, y


def _search_one(search: Callable[..., Answer], build: TimedBuild, y: Array, series: int) -> Answer:
    return search(y, partial(build, series=series))


def _answer_for_each(
    search: Callable[[Array, int], Answer],
    y: Array,
    request: Request,
    faults: dict[int, str],
    blank: Answer,
) -> Answer:
    """It takes the series that have no fit out of y."""
    check_batch(y)
    search_each = partial(_search_each, search=search, blank=blank)
    groups = in_groups(search_each, y, request, _SERIES_PER_GROUP)
    answer = _joined([answer for group in groups for answer in group], faults)
    y[np.isnan(answer.loglik)] = np.nan
    return answer


def _build_with_fixed(build: Build, fixed: dict[int, float], free: Array, params: Array) -> Any:
    whole = np.empty(len(fixed) + len(free))
    whole[list(fixed)] = list(fixed.values())
    whole[free] = params
    return build(whole)


def _read_start(given: Any) -> Array:
    if given is None:
        raise ModelError("a build function needs a start")
    start = np.atleast_1d(read_finite("start", given).values)
    if start.ndim != 1 or not start.size or start.dtype.kind == "c":
        raise ModelError(f"start must be a vector of real numbers; got {start.dtype} {start.shape}")
    return start


def _read_bounds(bounds: Any, start: Array) -> Array:
    """The box, which must hold the start."""
    if bounds is None:
        bounds = [(None, None)] * len(start)
    elif hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        low, high, _ = np.broadcast_arrays(bounds.lb, bounds.ub, start)
        bounds = np.transpose([low, high])
    pairs = read_numbers("bounds", bounds).values
    if pairs.shape != (len(start), 2) or pairs.dtype.kind == "c":
        raise ModelError(
            f"bounds must be {len(start)} real (low, high) pairs; got shape {pairs.shape}"
        )
    box = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    is_outside = (start < box[0]) | (start > box[1])
    if is_outside.any():
        k = is_outside.argmax()
        raise ModelError(f"start[{k}] = {start[k]} lies outside its bounds {box[:, k].tolist()}")
    return box


def _read_names(given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"params[{k}]" for k in range(count))
    names = tuple(map(str, given))
    if len(names) != count:
        raise ModelError(f"names must have {count} entries, like start; got {len(names)}")
    return names


def _search(
    y: Array,
    build: Build,
    start: Array,
    box: Array,
    max_evaluations: int,
    options: OptionArguments,
) -> Answer:
    """For one series, or a batch that shares its parameters."""
    if np.isnan(y).all():
        raise ModelError("y has no values, so there is nothing to fit")
    # Differences of the likelihood need double precision.
    cost = BuildCost(build, Numbers(y, single=False), options, start, max_evaluations)
    try:
        with np.errstate(all="ignore"):
            params, cov = _minimum(cost, start, box)
        failure = ""
    except NoMinimum as reason:
        params = cost.best
        cov = np.full((len(start), len(start)), np.nan)
        failure = str(reason)
    return Answer(
        params=params.copy(),
        cov=cov,
        stderr=np.sqrt(cov.diagonal()),
        model=cost.model(params),
        loglik=-cost.uncounted(params),
        failures=[failure],
        evaluations=cost.evaluations,
    )


def _minimum(cost: BuildCost, start: Array, box: Array) -> Minimum:
    """On exact gradients if they pay. Otherwise on differences, after scoring where it suits."""
    if isinstance(cost.first_model, Composite):  # it has neither gradients nor innovations
        return minimise(Objective(cost, box), start)
    if gradient_pays(cost, parameter_count=len(start)):
        return minimise(ExactObjective(cost, box), start)
    objective = Objective(cost, box)
    model = cost.first_model
    is_wide = isinstance(model, Model) and parts_of(model).form.is_wide
    if is_wide or cost.y.values.size * len(start) > _MOST_SCORING_ENTRIES:
        return minimise(objective, start)
    scoring = FisherScoring(cost.innovations, box, start)
    scoring.run()
    has_moved = scoring.x is not start
    return minimise(objective, scoring.x, scoring.deviations if has_moved else None)


def _blank_answer(build: Build, start: Array) -> Answer:
    """For a series that has no fit. The model of the start holds its place in the batch."""
    model = build(start.copy())
    if not kind_of(model).is_linear:
        raise ModelError("each=True is for linear models; fit the series one by one")
    return Answer(
        params=np.full(len(start), np.nan),
        cov=np.full((len(start), len(start)), np.nan),
        stderr=np.full(len(start), np.nan),
        model=model,
        loglik=np.nan,
        failures=[],
        evaluations=0,
    )


def _search_each(
    y: Array, group: range, search: Callable[[Array, int], Answer], blank: Answer
) -> list[Answer]:
    answers = []
    for series, number in zip(y, group, strict=True):
        try:
            answers.append(search(series, number))
        except (ValueError, ArithmeticError) as error:
            answers.append(blank._replace(failures=[str(error)]))
    return answers


def _joined(answers: list[Answer], faults: dict[int, str]) -> Answer:
    return Answer(
        params=np.array([answer.params for answer in answers]),
        cov=np.array([answer.cov for answer in answers]),
        stderr=np.array([answer.stderr for answer in answers]),
        model=stacked([answer.model for answer in answers]),
        loglik=np.array([answer.loglik for answer in answers]),
        failures=[faults.get(k, answer.failures[0]) for k, answer in enumerate(answers)],
        evaluations=sum(answer.evaluations for answer in answers),
    )
