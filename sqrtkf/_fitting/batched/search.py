"""From a family and a batch of data to each problem's parameters and their covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array
from ..._run.options import Options
from ...models import Family
from ...models._family import diffuse_mask
from ...models._transforms import MARGIN
from .bfgs import BatchedBFGS, Minima
from .checks import refusals_of
from .cost import FamilyCost
from .starts import scale_of, starts_of

_SINGULAR = "the model is singular at its start; add Noise()"
_STALLED = "the search stalled short of a maximum; there is none if the model can fit y exactly"
_AT_CAP = (
    f"a root stands at its limit, {MARGIN:g} from the unit circle, and the likelihood still rises; "
    "if y is far from zero or wanders, add a Level(), a Regression on ones or a difference"
)
_ROUGH_TOLERANCE = 0.02
"""The gain in log-likelihood that may be left when the starts are compared."""
_RISING = 0.05
"""The gain in log-likelihood, for each factor of e nearer the unit circle, that counts as real."""
_AT_BOUND = 1e-5
"""A parameter that could reach its bound at less than this cost in log-likelihood is there."""
_LEAST_SHARE_OF_FLAT = 0.01
"""A flat direction moves the free numbers whose entries exceed this share of its largest."""


class Solutions(NamedTuple):
    """The arrays have an axis for the problems."""

    params: Array
    """Those of a refused problem are its start."""
    cov: Array
    failures: Array
    """Why the search did not converge, or "" if it did."""
    is_refused: Array
    """Whether the problem could not be searched at all."""
    is_undetermined: Array
    """For each diffuse state."""
    evaluations: int

    @classmethod
    def joined(cls, groups: list[Solutions]) -> Solutions:
        return cls(
            params=np.concatenate([group.params for group in groups]),
            cov=np.concatenate([group.cov for group in groups]),
            failures=np.concatenate([group.failures for group in groups]),
            is_refused=np.concatenate([group.is_refused for group in groups]),
            is_undetermined=np.concatenate([group.is_undetermined for group in groups]),
            evaluations=sum(group.evaluations for group in groups),
        )


def search(
    y: Array, family: Family, options: Options, max_evaluations: int | None, shared: bool
) -> Solutions:
    """For y (B, T, p), whose series are one problem if they are `shared`."""
    failures = refusals_of(family, y, shared)
    is_refused = failures != ""
    y = np.where(is_refused[:, None, None], np.nan, y)
    scale = scale_of(y, shared)
    starts = starts_of(family, y, scale)
    simpler_family, simpler_y = _simplified(family, y)
    cost = FamilyCost(simpler_family, simpler_y, scale, options, shared=shared and len(y) > 1)

    free = starts[0].copy()
    problem_count, k = free.shape
    cov = np.full((problem_count, k, k), np.nan)
    problems = np.flatnonzero(~is_refused)
    if len(problems):
        minima, failures[problems] = _minimise(cost, problems, starts, max_evaluations)
        free[problems] = minima.x
        cov[problems] = _covariance(cost, problems, minima)
        singular = problems[np.isinf(minima.costs)]
        failures[singular] = _SINGULAR
        is_refused[singular] = True
    cov[failures != ""] = np.nan

    return Solutions(
        params=cost.params(np.arange(problem_count), free),
        cov=cov,
        failures=failures,
        is_refused=is_refused,
        is_undetermined=_undetermined(family, cost.unseen, problem_count),
        evaluations=cost.evaluations,
    )


def _simplified(family: Family, y: Array) -> tuple[Family, Array]:
    """The cheapest family and data that have the same maximum."""
    simpler = family.parts[0].simplified(y) if len(family.parts) == 1 else None
    return simpler or (family, y)


def _undetermined(family: Family, unseen: dict[int, Array], problem_count: int) -> Array:
    """For each problem, a mask of the diffuse states that lie along its unseen directions."""
    mask = np.zeros((problem_count, np.count_nonzero(diffuse_mask(family))), bool)
    for problem, directions in unseen.items():
        mask[problem] = directions.any(1)
    return mask


def _minimise(
    cost: FamilyCost, problems: Array, starts: Array, max_evaluations: int | None
) -> tuple[Minima, Array]:
    """Go some way from every start, and on from the best. Gives the failures too."""
    tries, _, k = starts.shape
    # There is a run of BFGS for each try and problem, in that order.
    problem_of_run = np.tile(problems, tries)
    bfgs = BatchedBFGS(
        lambda runs, free: cost(problem_of_run[runs], free),
        x=starts[:, problems].reshape(-1, k),
        curvature=cost.rough_information()[problem_of_run],
        most_steps=max_evaluations or 200 + 20 * k,
    )
    if tries > 1:
        bfgs.descend(np.arange(len(problem_of_run)), _ROUGH_TOLERANCE)
    best_try = bfgs.costs.reshape(tries, -1).argmin(0)
    minima = bfgs.finish(best_try * len(problems) + np.arange(len(problems)))

    is_cut_short = max_evaluations is not None and bfgs.steps_left <= 0
    reason = f"max_evaluations = {max_evaluations} ran out" if is_cut_short else _STALLED
    failures = np.where(minima.converged, "", reason)
    return minima, np.where(_is_held_by_cap(cost.family, minima), _AT_CAP, failures)


def _is_held_by_cap(family: Family, minima: Minima) -> Array:
    """For each problem, whether a root is at its limit while the likelihood would go on rising.

    There tanh is flat, so the search takes it for a maximum.
    """
    capped = np.concatenate([np.array(part.capped, bool) for part in family.parts])
    free = minima.x[:, capped]
    gap = 2 * np.exp(-2 * abs(free))  # 1 - |tanh|
    with np.errstate(all="ignore"):
        # ∂ loglik / ∂ -log(gap + MARGIN), which is the root's whole distance from the circle.
        rise = -np.sign(free) * minima.gradients[:, capped] * (gap + MARGIN) / (2 * gap)
    has_levelled = rise < _RISING
    return ((gap < MARGIN) & ~has_levelled).any(1)  # type: ignore[no-any-return]


def _covariance(cost: FamilyCost, problems: Array, minima: Minima) -> Array:
    """Of the parameters, from that of the free numbers by the delta method.

    It is NaN for a parameter at a bound, and infinite for one that a flat direction moves.
    """
    jacobian = cost.jacobian(problems, minima.x)
    root = jacobian @ minima.cov_root
    cov = root @ root.swapaxes(1, 2)

    at_bound = _is_at_bound(cost, problems, minima)
    flat = abs(minima.flat)
    is_moved = flat > _LEAST_SHARE_OF_FLAT * flat.max(1, keepdims=True)
    is_undetermined = (abs(jacobian) @ is_moved).any(2) & ~at_bound
    is_unknown = at_bound | is_undetermined
    cov[is_unknown[:, :, None] | is_unknown[:, None]] = np.nan
    rows, params = np.nonzero(is_undetermined)
    cov[rows, params, params] = np.inf
    return cov


def _is_at_bound(cost: FamilyCost, problems: Array, minima: Minima) -> Array:
    """A parameter turns back at its bound, so its derivative changes sign close by."""
    std = np.linalg.norm(minima.cov_root, axis=2)
    reach = np.sqrt(_AT_BOUND) * 10 * std
    above = cost.jacobian(problems, minima.x + reach)
    below = cost.jacobian(problems, minima.x - reach)
    return above.diagonal(0, 1, 2) * below.diagonal(0, 1, 2) < 0
