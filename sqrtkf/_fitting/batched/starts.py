"""The scale of each problem's data, where its runs start, and which of them goes on."""

from __future__ import annotations

import warnings

import numpy as np

from ..._base.numbers import Array
from ...models import Family
from ...models._family import by_part, variance_mask
from .bfgs import Cost, Runs
from .recording import by_structure

_LEAST_VARIATION = 1e-8
"""Changes that vary by less than this share of their mean are those of a straight line."""
_ROUGH_TOLERANCE = 0.003
"""The gain in log-likelihood that may be left when the starts are compared."""
_GUESSES_EACH = 24
"""The best of so many guesses starts a run."""
_SECONDS_FOR_GUESSES = 2e-3
"""Of a round of their runs. Where a gradient is dear, there are fewer."""


def scale_of(y: Array, shared: bool) -> Array:
    """(problems, p): the standard deviation of the changes from one value to the next.

    For a straight line it is the size of the changes, and for a constant it is 1.
    """
    steps = np.arange(y.shape[1])[:, None]
    last_seen = np.maximum.accumulate(np.where(np.isnan(y), 0, steps), 1)
    changes = y[:, 1:] - np.take_along_axis(y, last_seen[:, :-1], 1)
    if shared:
        changes = changes.reshape(1, -1, y.shape[2])
    counts = np.maximum((~np.isnan(changes)).sum(1, keepdims=True), 1)
    mean = np.nansum(changes, 1, keepdims=True) / counts
    std = np.sqrt(np.nansum((changes - mean) ** 2, 1, keepdims=True) / counts)
    fallback = np.where(mean != 0, abs(mean), 1)
    return np.where(std > _LEAST_VARIATION * abs(mean), std, fallback)[:, 0]


def starts_of(family: Family, y: Array, scale: Array) -> Array:
    """(tries, problems, free numbers). A part that offers fewer tries than another repeats them."""
    problem_count = len(scale)
    y = y[:problem_count]  # series that share their parameters start from those of the first
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of means over nothing
        offers = [part.starts(y, scale) for part in family.parts]

    tries = []
    for k in range(max(map(len, offers))):
        columns = [
            np.broadcast_to(offer[k % len(offer)], (problem_count, len(part.parameters)))
            for part, offer in zip(family.parts, offers, strict=True)
        ]
        tries.append(np.hstack(columns))
    return np.nan_to_num(tries)


def best_runs(
    cost: Cost, family: Family, problems: Array, starts: Array, counts: Array, most_steps: int
) -> Runs:
    """For each problem, the best of some runs from its `starts` and from the family's guesses.

    `counts` has the steps with data, for all problems.
    """
    points = starts[:, problems].swapaxes(0, 1)
    guesses = _guesses(family)[: int(_SECONDS_FOR_GUESSES / cost.seconds)]
    if len(guesses):
        points = np.concatenate([points, _best_guesses(cost, problems, guesses)], 1)
    _, tries, k = points.shape

    # One value has an information of 2 on a log deviation, and about 1 on a coefficient.
    per_value = np.where(variance_mask(family), 2.0, 1.0)
    of_run = problems.repeat(tries)
    curvature = counts[of_run, None] * per_value
    runs = Runs.starting(of_run, points.reshape(-1, k), curvature, most_steps)
    cost.descend(runs, _ROUGH_TOLERANCE, is_rough=True)
    best_try = runs.costs.reshape(-1, tries).argmin(1)
    return runs.taken(best_try + tries * np.arange(len(problems)))


def _best_guesses(cost: Cost, problems: Array, guesses: Array) -> Array:
    """For each problem, the best of each group."""
    groups, each, k = guesses.shape
    points = np.tile(guesses.reshape(-1, k), (len(problems), 1))
    costs = cost.values(problems.repeat(groups * each), points)
    return guesses[np.arange(groups), costs.reshape(-1, groups, each).argmin(2)]


@by_structure
def _guesses(family: Family) -> Array:
    """Groups of them, from a Kronecker sequence, which fills a cube more evenly than chance."""
    k = len(family.names)
    root = 2.0  # of x^(k + 1) = x + 1, which for k = 1 is the golden ratio
    for _ in range(40):
        root = (1 + root) ** (1 / (k + 1))
    steps = root ** -np.arange(1, k + 1)
    groups = max(part.guessed_starts for part in family.parts)
    uniform = (0.5 + np.outer(np.arange(1, groups * _GUESSES_EACH + 1), steps)) % 1
    guesses = np.hstack([part.guesses(own) for part, own in by_part(family, uniform)])
    return guesses.reshape(groups, _GUESSES_EACH, k)
