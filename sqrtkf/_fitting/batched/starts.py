"""The scale of each problem's data, where its runs start, and which of them goes on."""

from __future__ import annotations

import warnings
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ...models import Family
from ...models._family import by_part, variance_mask
from .bfgs import Cost, Runs
from .parameters import params_of
from .recording import by_structure

_LEAST_VARIATION = 1e-8
"""Changes that vary by less than this share of their mean are those of a straight line."""
_AT_EDGE = 5.0
"""The free number for a start at the very end of its range, from which a search can still move."""
_GUESSES_EACH = 24
"""The best of so many guesses starts a run."""
_SECONDS_FOR_GUESSES = 2e-3
"""Of a round of their runs. Where a gradient is dear, there are fewer."""


def scale_of(y: Array, shared: bool) -> Array:
    """(problems, p): the standard deviation of the changes from one value to the next.

    For a straight line it is the size of the changes, and for a constant it is 1.
    """
    is_missing = np.isnan(y)
    before = y[:, :-1]
    if is_missing.any():
        steps = np.arange(y.shape[1])[:, None]
        last_seen = np.maximum.accumulate(np.where(is_missing, 0, steps), 1)
        before = np.take_along_axis(y, last_seen[:, :-1], 1)
    changes = y[:, 1:] - before
    if shared:
        changes = changes.reshape(1, -1, y.shape[2])
    is_known = ~np.isnan(changes)
    counts = np.maximum(np.add.reduce(is_known, 1), 1)
    mean = np.add.reduce(changes, 1, where=is_known) / counts
    std = np.sqrt(np.add.reduce((changes - mean[:, None]) ** 2, 1, where=is_known) / counts)
    size = abs(mean)
    return np.where(std > _LEAST_VARIATION * size, std, np.where(size, size, 1))


def starts_of(family: Family, y: Array, scale: Array) -> Array:
    """(tries, problems, free numbers), from the data."""
    problem_count = len(scale)
    y = y[:problem_count]  # series that share their parameters start from those of the first
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of means over nothing
        offers = [part.starts(y, scale) for part in family.parts]
    return _side_by_side(family, offers, problem_count)


def _side_by_side(family: Family, offers: list[list[Any]], problem_count: int) -> Array:
    """A part that offers fewer tries than another repeats them."""
    tries = []
    for k in range(max(map(len, offers))):
        columns = [
            np.broadcast_to(offer[k % len(offer)], (problem_count, len(part.parameters)))
            for part, offer in zip(family.parts, offers, strict=True)
        ]
        tries.append(np.hstack(columns))
    return np.nan_to_num(tries)


def given_starts(family: Family, y: Array, scale: Array, params: Array) -> Array:
    """As `starts_of`, with one try: these parameters, and the usual start where they are NaN."""
    is_absent = np.isnan(params)
    if not is_absent.any():
        return _free_numbers(family, params, scale)[None]

    def filled_from(usual: Array) -> Array:
        filled = np.where(is_absent, params_of(family, usual, scale), params)
        return _free_numbers(family, filled, scale)[None]

    try:
        return filled_from(starts_of(family, y, scale)[0])
    except ModelError:  # estimated coefficients may be unstable beside the given ones
        return filled_from(_guesses_of(family).plain[:1].repeat(len(params), 0))


def _free_numbers(family: Family, params: Array, scale: Array) -> Array:
    with np.errstate(all="ignore"):
        by_parts = [
            np.where(np.reshape(part.admits(own), (-1, 1)), part.unconstrained(own, scale), np.nan)
            for part, own in by_part(family, params)
        ]
    free = np.hstack(by_parts)
    is_invalid = np.isnan(free).any(0)
    if is_invalid.any():
        raise ModelError(
            f"the start is out of range in {', '.join(compress(family.names, is_invalid))}; "
            "a variance cannot be negative, a damping must lie between 0 and 1, "
            "and an ARMA model must be stationary and invertible"
        )
    return np.nan_to_num(free, posinf=_AT_EDGE, neginf=-_AT_EDGE)


class Limits(NamedTuple):
    counts: Array
    """The steps with data, for all problems."""
    most_steps: int
    is_warm: bool = False
    """Whether the user gave the start, so that no other is tried."""


def best_runs(
    cost: Cost, family: Family, problems: Array, starts: Array | None, limits: Limits
) -> Runs:
    """For each problem, the best of some runs from its `starts` and from the family's guesses.

    Without starts of its own it takes the family's plain ones.
    """
    guesses = _guesses_of(family)
    if starts is None:
        points = guesses.plain[None].repeat(len(problems), 0)
    else:
        points = starts[:, problems].swapaxes(0, 1)
    if limits.is_warm and points.shape[1] == 1:  # its Hessian shows at once whether it is done
        runs = _starting(family, problems, points[:, 0], limits)
        runs.costs[:] = cost.values(problems, runs.x)
        return runs
    groups = guesses.groups[: int(_SECONDS_FOR_GUESSES / cost.seconds)]
    if len(groups) and not limits.is_warm:
        points = np.concatenate([points, _best_guesses(cost, problems, groups)], 1)
    return best_from(cost, family, problems, points, limits)


def best_from(cost: Cost, family: Family, problems: Array, points: Array, limits: Limits) -> Runs:
    """For each problem, the best of the runs from its points (problems, tries, free numbers)."""
    _, tries, k = points.shape
    runs = _starting(family, problems.repeat(tries), points.reshape(-1, k), limits)
    cost.descend(runs, is_rough=True)
    best_try = runs.costs.reshape(-1, tries).argmin(1)
    return runs.taken(best_try + np.arange(0, len(runs.x), tries))


def _starting(family: Family, problems: Array, x: Array, limits: Limits) -> Runs:
    curvature = limits.counts.take(problems)[:, None] * _information_of(family)
    return Runs.starting(problems, x, curvature, limits.most_steps)


def _best_guesses(cost: Cost, problems: Array, guesses: Array) -> Array:
    """For each problem, the best of each group."""
    groups, each, k = guesses.shape
    points = guesses[None].repeat(len(problems), 0).reshape(-1, k)
    costs = cost.values(problems.repeat(groups * each), points)
    return guesses[np.arange(groups), costs.reshape(-1, groups, each).argmin(2)]


class _Guesses(NamedTuple):
    """What does not depend on the data."""

    plain: Array
    """The starts for a series that shows nothing."""
    groups: Array
    """(groups, `_GUESSES_EACH`, free numbers)"""


@by_structure
def _information_of(family: Family) -> Array:
    """Of one value, roughly: 2 on a log deviation, and 1 on a coefficient."""
    return np.where(variance_mask(family), 2.0, 1.0)


@by_structure
def _guesses_of(family: Family) -> _Guesses:
    k = len(family.names)
    count = max(part.guessed_starts for part in family.parts)
    uniform = _evenly_spread(count * _GUESSES_EACH, k)
    guesses = np.hstack([part.guesses(own) for part, own in by_part(family, uniform)])
    return _Guesses(
        plain=_side_by_side(family, [part.plain_starts() for part in family.parts], 1)[:, 0],
        groups=_by_region(guesses).reshape(count, _GUESSES_EACH, k),
    )


def _by_region(guesses: Array) -> Array:
    """In an order that keeps each group together, so that the groups lead to different maxima.

    They are halved again and again, along the free number in which they spread most.
    """
    groups = len(guesses) // _GUESSES_EACH
    if groups <= 1:
        return guesses
    ordered = guesses[np.argsort(guesses[:, guesses.std(0).argmax()], kind="stable")]
    half = groups // 2 * _GUESSES_EACH
    return np.concatenate([_by_region(ordered[:half]), _by_region(ordered[half:])])


def _evenly_spread(count: int, k: int) -> Array:
    """Points of a Kronecker sequence, which fill the unit cube more evenly than random ones."""
    root = 2.0  # of x^(k + 1) = x + 1, which for k = 1 is the golden ratio
    for _ in range(40):
        root = (1 + root) ** (1 / (k + 1))
    steps = root ** -np.arange(1, k + 1)
    return np.asarray((0.5 + np.outer(np.arange(1, count + 1), steps)) % 1)
