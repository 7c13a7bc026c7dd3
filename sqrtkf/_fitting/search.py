"""Minimises a negative log-likelihood that may be badly scaled, noisy, and infinite in places.

Each round measures every parameter's own scale and runs L-BFGS-B in those units, or in whitened
ones once the axes show little slope. The end is judged by what a Newton step could still gain,
which depends on no units at all, and by a look further out.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array
from .bowl import Bowl
from .neighbourhood import Neighbourhood
from .slopes import Surface

_ROUNDS = 60
_MOST_NOISE = 1e-3


class Minimum(NamedTuple):
    x: Array
    cov: Array


class NoMinimum(Exception):
    """Its message says why."""


def minimise(cost: Surface, x: Array, deviations: Array | None = None) -> Minimum:
    """The `deviations` of the parameters save measuring them."""
    steps, noise = np.where(x != 0, abs(x), 1.0) * 1e-3, 0.0
    steps = steps if deviations is None else 2e-3 * deviations
    for _ in range(_ROUNDS):
        near = Neighbourhood(cost, x, steps, noise)
        steps, goal = near.best_steps, near.value - near.tolerance
        if not np.isfinite(near.slopes).all():
            break
        is_steep = (abs(near.slopes * near.scales)[near.free] > 30 * near.tolerance**0.5).any()
        if is_steep and cost(x := _along_axes(cost, near)) < goal:
            continue
        bowl = Bowl(cost, near)
        if bowl.gain > near.tolerance and cost(x := _whitened(cost, near, bowl)) < goal:
            continue
        points, is_smooth = bowl.survey()
        if cost(x := min([near.x, *points], key=cost)) < goal:
            continue
        measured = max(bowl.noise(), 0.0 if is_smooth else near.bend / 100)
        has_faded = noise > max(10 * measured, _MOST_NOISE / 10)
        if has_faded or measured > max(3 * noise, near.bend / 1e3):
            noise, steps = measured, np.maximum(steps, abs(x) * 1e-3)
            continue
        if noise > _MOST_NOISE:
            raise NoMinimum(
                f"the log-likelihood is noisy here, by about {noise:.1g}; "
                "the model may fit y exactly, or build may round its parameters"
            )
        is_found = bowl.gain <= near.tolerance and is_smooth
        if not is_found or (near.box != cost.box).any():
            # A saddle, or an edge that runs across the axes, stops a search by gradients.
            if cost(x := _tumble(cost, near)) < goal:
                continue
            if not is_found:
                raise NoMinimum("the search stalled short of a maximum")
        last = bowl.newton()
        return Minimum(last if cost(last) <= near.value + near.noise else near.x, bowl.covariance())
    raise NoMinimum("the log-likelihood keeps rising, and may have no maximum")


def _along_axes(cost: Surface, near: Neighbourhood) -> Array:
    (low, high), limits = near.box, (near.box - near.x) / near.scales

    def point(z: Array) -> Array:
        x = np.where(z <= limits[0], low, np.where(z >= limits[1], high, near.x + near.scales * z))
        return np.minimum(np.maximum(x, low), high)

    return _descend(cost, near, point, np.diag(near.scales), near.slopes * near.scales, limits.T)


def _whitened(cost: Surface, near: Neighbourhood, bowl: Bowl) -> Array:
    best, basis = near.x, bowl.deviations
    for share in 0.25 ** np.arange(8):
        if cost(trial := bowl.newton(share)) < near.value:
            best = trial
            break
    if near.value - cost(best) > 0.7 * bowl.gain < 1e-2:  # Newton's method has taken hold
        return best
    return _descend(cost, near, lambda z: (best + basis @ z).clip(*near.box), basis)


def _descend(
    cost: Surface,
    near: Neighbourhood,
    point: Any,
    basis: Array,
    first_slopes: Array | None = None,
    limits: Array | None = None,
) -> Array:
    """L-BFGS-B over the z of `point(z)`, which moves by about `basis` · z."""
    start, length = np.zeros(basis.shape[1]), math.sqrt(near.noise)
    best = [point(start)]
    first_value, steps = cost(best[0]), length * basis

    def value_and_slopes(z: Array) -> tuple[float, Array]:
        if first_slopes is not None and not z.any():
            return 0.0, first_slopes
        if (value := cost(x := point(z))) == math.inf:
            return 1.0, start  # above the start, so the line search turns back
        best[0] = min(best[0], x, key=cost)
        return value - first_value, cost.slopes(x, steps) / length

    options = {"maxiter": 20 + 10 * len(start), "ftol": 0.0, "gtol": 0.3 * near.tolerance**0.5}
    optional_module("scipy.optimize", "fit").minimize(
        value_and_slopes, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return best[0]


def _tumble(cost: Surface, near: Neighbourhood) -> Array:
    def point(z: Array) -> Array:
        return (near.x + near.scales * z).clip(*cost.box)

    simplex = np.vstack([np.zeros(len(near.x)), np.diag(np.sign(near.steps)) / 2])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": near.tolerance, "adaptive": True}
    found = optional_module("scipy.optimize", "fit").minimize(
        lambda z: cost(point(z)), simplex[0], method="Nelder-Mead", options=options
    )
    return point(found.x)
