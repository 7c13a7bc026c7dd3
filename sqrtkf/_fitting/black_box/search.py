"""Minimises a negative log-likelihood that may be badly scaled, noisy, and infinite in places.

Each round measures every parameter's own scale and runs L-BFGS-B in those units, or in whitened
ones once the gradient along the axes is small. The end is judged by what a Newton step could still
gain, which depends on no units at all, and by a look further out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.errors import optional_module
from ..._base.numbers import Array
from .neighbourhood import Neighbourhood
from .objective import Objective
from .quadratic import QuadraticModel

_ROUNDS = 60
"""A cost that still falls after so many is taken to have no minimum."""
_MOST_NOISE = 1e-3
"""In a noisier log-likelihood, no point is called the maximum."""
_RELATIVE_STEP = 1e-3
"""As a share of a parameter whose scale is not known."""
_STEP_IN_DEVIATIONS = 2e-3
"""For one whose scale is known. It gives the least second difference that is asked for."""
_OPENING_ITERATIONS = 20
"""Scales measured at the start may not suit the end. So many steps get close enough to tell."""


class Minimum(NamedTuple):
    x: Array
    cov: Array


class NoMinimum(Exception):
    """Its message says why."""


def minimise(cost: Objective, x: Array, deviations: Array | None = None) -> Minimum:
    """Search from x. Standard `deviations` of the parameters save measuring their scales.

    A round tries ever dearer ways to go down, and the first that gains begins the next round.
    """
    if deviations is None:
        steps = np.where(x != 0, abs(x), 1.0) * _RELATIVE_STEP
    else:
        steps = _STEP_IN_DEVIATIONS * deviations
    noise = 0.0
    for number in range(_ROUNDS):
        near = Neighbourhood(cost, x, steps, noise)
        if not np.isfinite(near.gradient).all():
            break
        steps = near.best_steps
        goal = near.value - near.tolerance

        # On cheap gradients, the first descent stops early for new scales, and the second goes on.
        is_opening = cost.has_cheap_gradient and number == 0
        is_resuming = cost.has_cheap_gradient and number == 1
        if is_resuming or _is_steep(near):
            x = _descend_along_axes(cost, near, _OPENING_ITERATIONS if is_opening else None)
            if cost(x) < goal:
                continue

        quadratic = QuadraticModel(cost, near)
        if quadratic.newton_gain > near.tolerance:
            x = _descend_whitened(cost, near, quadratic)
            if cost(x) < goal:
                continue

        far_points, is_smooth = quadratic.survey()
        x = min([near.x, *far_points], key=cost)
        if cost(x) < goal:
            continue

        measured_noise = quadratic.noise()
        if not is_smooth:
            measured_noise = max(measured_noise, near.target_difference / 100)
        if _has_changed(noise, measured_noise, near):
            noise = measured_noise
            steps = np.maximum(steps, abs(x) * _RELATIVE_STEP)
            continue
        _check_noise(noise)

        is_minimum = quadratic.newton_gain <= near.tolerance and is_smooth
        has_hidden_edge = (near.box != cost.box).any()
        if not is_minimum or has_hidden_edge:
            # A saddle, or an edge that runs across the axes, stops a search by gradients.
            x = _nelder_mead(cost, near)
            if cost(x) < goal:
                continue
        if not is_minimum:
            raise NoMinimum("the search stalled short of a maximum")
        return _polished(cost, near, quadratic)
    raise NoMinimum("the log-likelihood keeps rising, and may have no maximum")


def _is_steep(near: Neighbourhood) -> bool:
    """Whether a move along some axis promises hundreds of times the tolerance."""
    scaled_gradient = abs(near.gradient * near.scales)[near.free]
    return bool((scaled_gradient > 30 * near.tolerance**0.5).any())


def _has_changed(noise: float, measured: float, near: Neighbourhood) -> bool:
    """Whether the round allowed for so wrong a `noise` that it must be done again."""
    has_faded = noise > max(10 * measured, _MOST_NOISE / 10)
    has_grown = measured > max(3 * noise, near.target_difference / 1e3)
    return has_faded or has_grown


def _check_noise(noise: float) -> None:
    if noise > _MOST_NOISE:
        raise NoMinimum(
            f"the log-likelihood is noisy here, by about {noise:.1g}; "
            "the model may fit y exactly, or build may round its parameters"
        )


def _polished(cost: Objective, near: Neighbourhood, quadratic: QuadraticModel) -> Minimum:
    """After a last Newton step, unless that loses more than noise can explain."""
    last = quadratic.newton_point()
    x = last if cost(last) <= near.value + near.noise else near.x
    return Minimum(x, quadratic.covariance())


def _descend_along_axes(cost: Objective, near: Neighbourhood, iterations: int | None) -> Array:
    low, high = near.box
    z_box = (near.box - near.x) / near.scales
    z_low, z_high = z_box

    def point(z: Array) -> Array:
        # A z on its bound must give an x on its bound, whatever the rounding.
        x = np.where(z >= z_high, high, near.x + near.scales * z)
        x = np.where(z <= z_low, low, x)
        return np.minimum(np.maximum(x, low), high)

    return _lbfgsb(
        cost,
        near,
        point,
        basis=np.diag(near.scales),
        first_gradient=near.gradient * near.scales,
        bounds=z_box.T,
        iterations=iterations,
    )


def _descend_whitened(cost: Objective, near: Neighbourhood, quadratic: QuadraticModel) -> Array:
    """A Newton step with backtracking, and then L-BFGS-B unless that was all but the end."""
    start = near.x
    for share in 0.25 ** np.arange(8):
        trial = quadratic.newton_point(share)
        if cost(trial) < near.value:
            start = trial
            break
    good_gain = 0.7 * quadratic.newton_gain
    has_newton_taken_hold = near.value - cost(start) > good_gain and good_gain < 1e-2
    if has_newton_taken_hold:
        return start
    basis = quadratic.cov_root
    return _lbfgsb(cost, near, lambda z: (start + basis @ z).clip(*near.box), basis)


def _lbfgsb(
    cost: Objective,
    near: Neighbourhood,
    point: Callable[[Array], Array],
    basis: Array,
    first_gradient: Array | None = None,
    bounds: Array | None = None,
    iterations: int | None = None,
) -> Array:
    """The best x = point(z) that L-BFGS-B sees, from z = 0. x moves by about `basis` · z."""
    origin = np.zeros(basis.shape[1])
    best = point(origin)
    first_value = cost(best)
    # At unit curvature, this length balances a one-sided difference's bias against its noise.
    length = math.sqrt(near.noise)
    steps = length * basis

    def value_and_gradient(z: Array) -> tuple[float, Array]:
        nonlocal best
        if first_gradient is not None and not z.any():
            return 0.0, first_gradient
        x = point(z)
        value = cost(x)
        if value == math.inf:
            return 1.0, np.zeros(len(z))  # above the start, so the line search turns back
        best = min(best, x, key=cost)
        return value - first_value, cost.gradient(x, steps) / length

    least_slope = 0.3 * near.tolerance**0.5
    if cost.has_cheap_gradient:
        # The gains along all axes add up, and stopping short would cost a second Hessian.
        least_slope /= math.sqrt(len(near.x))
    options = {"maxiter": iterations or 20 + 10 * len(origin), "ftol": 0.0, "gtol": least_slope}
    optional_module("scipy.optimize", "fit").minimize(
        value_and_gradient, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best


def _nelder_mead(cost: Objective, near: Neighbourhood) -> Array:
    def point(z: Array) -> Array:
        return (near.x + near.scales * z).clip(*cost.box)

    origin = np.zeros(len(near.x))
    simplex = np.vstack([origin, np.diag(np.sign(near.steps)) / 2])  # on the finite sides
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": near.tolerance, "adaptive": True}
    found = optional_module("scipy.optimize", "fit").minimize(
        lambda z: cost(point(z)), origin, method="Nelder-Mead", options=options
    )
    return point(found.x)
