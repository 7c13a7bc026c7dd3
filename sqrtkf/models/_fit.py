"""`fit` for a family: its own starts and constraints, and all series of a batch at once."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.containers import tags_of
from .._base.errors import ModelError
from .._base.numbers import Array, read_numbers
from .._calls.filter import loglik
from .._fitting.descent import Descent, Minima
from .._fitting.each import in_groups
from .._fitting.fit import Request, fit_family, fit_result
from .._fitting.result import FitResult
from .._run.options import Options, read_options
from ._checks import refusals_of, warn_of_collinear_regressors, warn_of_uneven_dates
from ._family import Family, diffuse_mask, model_of
from ._fitted import Fitted
from ._likelihood import Likelihood
from ._part import MARGIN

_SERIES_AT_ONCE = 512
_STALLED = "the search stalled short of a maximum; there is none if the model can fit y exactly"
_AT_CAP = (
    f"a root stands at its limit, {MARGIN:g} from the unit circle, and the likelihood still rises; "
    "if y is far from zero or wanders, add a Level(), a Regression on ones or a difference"
)
_RISING = 0.05
"""The gain in log-likelihood, for each factor of e nearer the unit circle, that counts as real."""
_AT_BOUND = 1e-5
"""A parameter that could reach its bound at less than this cost in log-likelihood is there."""


class _Found(NamedTuple):
    params: Array
    cov: Array
    messages: Array
    """Empty after convergence."""
    is_refused: Array
    evaluations: Array
    is_undetermined: Array
    """For each problem and diffuse state."""


@fit_family.register
def _fit(family: Family, request: Request) -> FitResult:
    given, options = read_numbers("y", request.y).values, read_options(request.options)
    if given.ndim not in (1, 2, 3) or not given.size or given.dtype.kind == "c":
        raise ModelError(
            f"y must be real, of shape (T,), (T, p) or (B, T, p); got {given.dtype} {given.shape}"
        )
    y = np.array(given[:, None] if given.ndim == 1 else given, float, ndmin=3)
    if request.each and given.ndim < 3:
        raise ModelError(f"each=True needs a batch of shape (B, T, p); got {given.shape}")
    family, tags = family.for_outputs(y.shape[2]), tags_of(request.y)
    if not family.names:
        raise ModelError("the family has no noise, and so no parameters; add Noise()")
    for part in family.parts:
        part.check_data(y, tags.index)
    warn_of_uneven_dates(family, tags.index)
    work = partial(_search, family, options, request.max_evaluations, not request.each)
    groups = in_groups(work, y, request.y, _SERIES_AT_ONCE, options) if request.each else [work(y)]
    found = _Found(*map(np.concatenate, zip(*groups, strict=True)))
    if not request.each and found.is_refused[0]:
        raise ModelError(found.messages[0])
    warn_of_collinear_regressors(family, found.is_undetermined, request.each)
    one = slice(None) if request.each else 0
    y[found.is_refused if request.each else []] = np.nan
    model, data = model_of(family, found.params[one]), y if given.ndim == 3 else y[0]
    quiet: Any = {**request.options, "progress": False}
    values = loglik(model, data, **quiet)
    values = np.where(found.is_refused, np.nan, values) if request.each else float(np.sum(values))
    params = np.where(found.is_refused[:, None], np.nan, found.params)[one]
    facts = found.cov[one], model, values, found.messages[one], family.names
    fitted = Fitted(family, found.params[one])
    return fit_result(request, data, params, *facts, int(found.evaluations.sum()), fitted)


def _search(family: Family, options: Options, limit: int | None, shared: bool, y: Array) -> _Found:
    """A problem is one series, or all of them if they are `shared`."""
    refusals, k = refusals_of(family, y, shared), len(family.names)
    usable = np.where((refusals != "")[:, None, None], np.nan, y)
    scale = _scale(usable, shared)
    starts = _starts(family, usable, scale)
    is_undetermined = np.zeros((len(scale), np.count_nonzero(diffuse_mask(family))), bool)
    if len(family.parts) == 1 and (simpler := family.parts[0].simplified(usable)):
        family, usable = simpler
    likelihood = Likelihood(family, usable, scale, options, shared and len(y) > 1)

    good, free = np.flatnonzero(refusals == ""), starts[0].copy()
    cov, messages = np.full((len(scale), k, k), np.nan), refusals.copy()
    if len(good):
        counts = (~np.isnan(usable)).any(2).sum(1)
        counts = counts.sum(keepdims=True) if shared else counts
        minima, messages[good] = _descend(likelihood, good, starts, counts, limit)
        free[good], cov[good] = minima.x, _covariance(likelihood, good, minima)
        refusals[good[np.isinf(minima.costs)]] = "the model is singular at its start; add Noise()"

    for problem, directions in likelihood.unseen.items():
        is_undetermined[problem] = directions.any(1)
    params = likelihood.jacobian(np.arange(len(free)), free)[0]
    messages = np.where(refusals != "", refusals, messages)
    cov[messages != ""] = np.nan
    evaluations = np.array([likelihood.evaluations])
    return _Found(params, cov, messages, refusals != "", evaluations, is_undetermined)


def _starts(family: Family, y: Array, scale: Array) -> Array:
    """(tries, problems, free numbers). A part that offers fewer tries repeats them."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of means over nothing
        offers = [part.starts(y[: len(scale)], scale) for part in family.parts]
    return np.nan_to_num([
        np.hstack([
            np.broadcast_to(own[t % len(own)], (len(scale), len(part.parameters)))
            for part, own in zip(family.parts, offers, strict=True)
        ])
        for t in range(max(map(len, offers)))
    ])  # fmt: skip


def _descend(
    likelihood: Likelihood, problems: Array, starts: Array, counts: Array, limit: int | None
) -> tuple[Minima, Array]:
    """Go some way from every start, and on from the best. A message is empty after convergence.

    `counts` has the number of values in each problem.
    """
    tries, _, k = starts.shape
    series = np.tile(problems, tries)
    # The information in one value is 2 for a log deviation, and about 1 for a coefficient.
    weights = [1 + name.startswith("sigma2") for name in likelihood.family.names]
    descent = Descent(
        lambda some, points: likelihood(series[some], points),
        x=starts[:, problems].reshape(-1, k),
        curvature=counts[series, None] * weights,
        most_steps=limit or 200 + 20 * k,
    )
    if tries > 1:
        descent.run(np.arange(len(series)), tolerance=0.02)
    best_try = descent.costs.reshape(tries, -1).argmin(0)
    minima = descent.finish(best_try * len(problems) + np.arange(len(problems)))

    is_cut = limit and descent.steps_left <= 0
    reason = f"max_evaluations = {limit} ran out" if is_cut else _STALLED
    messages = np.where(minima.converged, "", reason)
    return minima, np.where(_is_held_by_cap(likelihood.family, minima), _AT_CAP, messages)


def _is_held_by_cap(family: Family, minima: Minima) -> Array:
    """There tanh is flat, so the search ends though the likelihood would go on rising."""
    capped = np.concatenate([np.array(part.capped, bool) for part in family.parts])
    free = minima.x[:, capped]
    gap = 2 * np.exp(-2 * abs(free))  # 1 - |tanh|
    with np.errstate(all="ignore"):
        # By the logarithm of the root's whole distance from the circle, gap + MARGIN.
        slopes = -np.sign(free) * minima.slopes[:, capped] * (gap + MARGIN) / (2 * gap)
    return ((gap < MARGIN) & ~(slopes < _RISING)).any(1)  # type: ignore[no-any-return]


def _scale(y: Array, shared: bool) -> Array:
    """For each problem and output, the spread of the changes from one value to the next."""
    seen = ~np.isnan(y)
    latest = np.maximum.accumulate(seen * np.arange(y.shape[1])[:, None], 1)
    changes = y[:, 1:] - np.take_along_axis(y, latest[:, :-1], 1)
    changes = changes.reshape(1, -1, y.shape[2]) if shared else changes
    counts = np.maximum((~np.isnan(changes)).sum(1, keepdims=True), 1)
    centre = np.nansum(changes, 1, keepdims=True) / counts
    spread = np.sqrt(np.nansum((changes - centre) ** 2, 1, keepdims=True) / counts)
    return np.where(spread > 1e-8 * abs(centre), spread, np.where(centre != 0, abs(centre), 1))[
        :, 0
    ]


def _covariance(likelihood: Likelihood, series: Array, minima: Minima) -> Array:
    """Of the parameters. One at a bound stands still as its free number moves either way."""
    jacobian, deviations = likelihood.jacobian(series, minima.x)[1], minima.deviations
    moves = jacobian @ deviations
    cov = moves @ moves.swapaxes(1, 2)
    lengths = np.sqrt(_AT_BOUND) * 10 * np.linalg.norm(deviations, axis=2)
    up, down = (likelihood.jacobian(series, minima.x + side * lengths)[1] for side in (1, -1))
    at_bound = up.diagonal(0, 1, 2) * down.diagonal(0, 1, 2) < 0
    flat = abs(minima.flat)
    is_loose = (abs(jacobian) @ (flat > 0.01 * flat.max(1, keepdims=True))).any(2) & ~at_bound
    cov[(at_bound | is_loose)[:, :, None] | (at_bound | is_loose)[:, None]] = np.nan
    np.einsum("bii->bi", cov)[is_loose] = np.inf
    return cov
