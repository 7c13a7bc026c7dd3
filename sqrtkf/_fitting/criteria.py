"""The likelihood and the count of parameters that AIC, AICc and BIC rest on.

A diffuse likelihood moves by the logarithm of each regressor's unit, and so cannot compare models
with different regressors. Here their coefficients b are taken as parameters instead:

    log L(b̂) = log L_diffuse - ½ log det cov(b | y)
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.numbers import Array, Numbers, identity
from .._base.triangularize import lower_factor
from .._calls.filter import FilterResult, filter
from .._calls.smooth import smooth
from .._estimates.gaussian import Gaussian, covariance_of
from .._model.covariances import Factor
from .._model.model import Model, for_series, parts_of


class Comparable(NamedTuple):
    """What the criteria compare. Each has an entry for every series."""

    loglik: Array
    diffuse_count: Array
    """Of the diffuse directions that y determines. Each counts as a parameter."""
    coefficient_count: Array
    """Of those among them that are in b."""


def aic(loglik: Any, parameter_count: Any) -> Any:
    return -2 * loglik + 2 * parameter_count


def aicc(loglik: Any, parameter_count: Any, differences: Any, values: Any) -> Any:
    """Hurvich and Tsai's correction, for the series that remains after so many `differences`.

    Those are the diffuse states other than b, and `parameter_count` includes them.
    """
    k = parameter_count - differences
    spare = np.asarray(values - parameter_count - 1)
    correction = np.divide(2.0 * k * (k + 1), spare, np.full(spare.shape, np.inf), where=spare > 0)
    return aic(loglik, parameter_count) + correction


def varying_loadings(model: Model) -> Array:
    """A mask of the diffuse states that y sees through a regressor in H."""
    parts = parts_of(model)
    if parts.form.has_directions:  # then what is diffuse need not be states
        return np.zeros(model.n, bool)
    H = parts.stacks["H"]
    varies = (H[:, :1] != H).any((0, 1, 2))
    return varies & model.diffuse


def comparable(
    out: FilterResult, y: Array, coefficients: Array, options: dict[str, Any]
) -> Comparable:
    """From the filter's run on y, a series or a batch. `coefficients` masks the states in b."""
    model = out.model
    b = np.flatnonzero(coefficients)
    if _stay_constant(model, b) and out.next_state is not None:
        known = out.next_state
    else:
        known = smooth(model, Numbers(y, single=False), keep=(), **options).smoothed[..., 0]
    loglik = np.atleast_1d(out.loglik).copy()
    count = _determined_count(model, known)
    coefficient_count = np.full(len(count), len(b))
    if not len(b):
        return Comparable(loglik, count, coefficient_count)

    is_undetermined = np.isinf(np.atleast_2d(known.std)[:, b])
    loglik -= _half_log_det(known, b)
    for series in np.flatnonzero(is_undetermined.any(1) & _has_data(y)).tolist():
        own = slice(series, series + 1)
        reduced = _without_regressor(
            for_series(model, own),
            y[own] if y.ndim == 3 else y,
            coefficients,
            options,
            redundant=b[is_undetermined[series]][-1],
        )
        loglik[series] = reduced.loglik[0]
        count[series] = reduced.diffuse_count[0]
        coefficient_count[series] = reduced.coefficient_count[0]
    return Comparable(loglik, count, coefficient_count)


def _without_regressor(
    model: Model, y: Array, coefficients: Array, options: dict[str, Any], redundant: int
) -> Comparable:
    """A redundant regressor adds nothing to the fit, so the model does as well without it."""
    out = filter(_held_at_zero(model, redundant), Numbers(y, single=False), keep=(), **options)
    rest = coefficients & (np.arange(model.n) != redundant)
    return comparable(out, y, rest, options)


def _has_data(y: Array) -> Array:
    return np.atleast_1d(~np.isnan(y).all((1, 2) if y.ndim == 3 else None))


def _stay_constant(model: Model, states: Array) -> bool:
    """Then the last estimate of them is that of the first step too, and needs no smoother."""
    stacks = parts_of(model).stacks
    is_kept = (stacks["F"][:, :, states] == identity(model.n)[states]).all()
    has_noise = stacks.get("G", stacks["Q"])[:, :, states].any()
    return bool(is_kept and not has_noise)


def _determined_count(model: Model, known: Gaussian) -> Array:
    """For each series, the diffuse directions of the prior less those that are still flat."""
    series_count = len(np.atleast_2d(known.mean))
    count = np.full(series_count, parts_of(model).stacks["flat"].shape[-1])
    flat = covariance_of(known).flat
    return count if flat is None else count - flat.any(-2).sum(-1)


def _half_log_det(known: Gaussian, states: Array) -> Array:
    """Of the finite part of these states' covariance, for each series."""
    root, weights, _ = covariance_of(known).with_dense_root()
    diagonal = lower_factor(root[..., states, :], weights).diagonal(0, -1, -2).real
    with np.errstate(divide="ignore"):
        return np.log(diagonal).sum(-1) * (2 if np.iscomplexobj(root) else 1)


def _held_at_zero(model: Model, state: int) -> Model:
    """With a diffuse state that starts at zero instead."""
    is_other = np.arange(model.n) != state
    root = parts_of(model).stacks["P0"][0, 0] * is_other[:, None]
    return model.replace(P0=Factor(root), x0=model.x0, diffuse=model.diffuse & is_other)
