"""Linearisations of f and h, in the form that the block rows take.

For x with covariance factor L, each gives g's mean, and A and B with cov g = A A' + B B' and
cov(x, g) = L A'. A stands where F Ph or H Ph does, and B is more noise, that of the inputs
included. For a rotation, these are the covariances of its error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from sqrtkf_kernels.linalg import divide_right, multiply
from sqrtkf_kernels.staging import Matrix, select, span, target
from sqrtkf_kernels.weights import UNIT

from ..._loop.context import Step
from ..._loop.state import State
from ..._loop.triangles import row_sizes, square_factor
from .description import Linearisation
from .function import StagedFunction
from .manifold import subtract, without_rotations
from .unscented import unscented

_LEAST_DEVIATION = 16.0
"""Of the sigma points, in units of the best step for a forward difference."""


class Linearised(NamedTuple):
    value: Matrix
    """It holds a rotation as its error from that in `origin`."""
    A: Matrix
    B: Matrix | None
    """None for the extended filter without noisy inputs."""
    origin: Matrix


def linearised(g: StagedFunction, state: State, about: State, how: Linearisation) -> Linearised:
    """g for the distribution `state`, by its linearisation under the distribution `about`."""
    step = g.step
    if how.has_sigma_points and about is state:
        origin, A, B = _on_sigma_points(g, state)
        return Linearised(without_rotations(origin, g.space.rotations), A, B, origin)

    if how.has_sigma_points:
        origin, jacobian, noise = _regression(g, _widened(step, about, state))
    else:
        origin, jacobian, noise = _first_order(g, about.mean, state)
    value = without_rotations(origin, g.space.rotations)

    # A = J L
    A = Matrix.new(g.size, step.run.n)
    multiply(A, jacobian, state.root)
    if about is not state:
        # E[g] = g(about) + J (mean ⊟ about)
        away = state.mean.copy()
        subtract(away, about.mean, how.states)
        value = (step.term(value) + step.term(jacobian) @ step.term(away)).matrix
    return Linearised(value, A, noise, origin)


def _first_order(
    g: StagedFunction, x: Matrix, state: State
) -> tuple[Matrix, Matrix, Matrix | None]:
    """g(x), its Jacobian by the states, and B, which is that by u times the factor of u's noise."""
    n = g.step.run.n
    expansion = g.expansion(x, state)
    B = None
    if g.noisy_inputs:
        B = Matrix.new(g.size, g.noisy_inputs)
        multiply(B, expansion[:, 1 + n :], g.input_root())
    return expansion.column(0), expansion[:, 1 : 1 + n], B


def _on_sigma_points(g: StagedFunction, about: State) -> tuple[Matrix, Matrix, Matrix]:
    """g's mean, A and B. What is linear in the noise of the inputs joins B."""
    value, A, bends = unscented(g, g.joint(about))
    if not g.noisy_inputs:
        return value, A, bends
    n = g.step.run.n
    B = Matrix.new(g.size, g.noisy_inputs + bends.columns)
    B[:, : g.noisy_inputs].assign(A[:, n:])
    B[:, g.noisy_inputs :].assign(bends)
    return value, A[:, :n], B


def _regression(g: StagedFunction, about: State) -> tuple[Matrix, Matrix, Matrix | None]:
    """Statistical linear regression on sigma points: g's mean, the Jacobian J = A L⁻¹, and B."""
    value, A, B = _on_sigma_points(g, about)
    root = about.root.copy()
    for j in span(0, g.step.run.n):  # the derivative by a state that is known exactly becomes zero
        root[j, j] = select(root[j, j] > 0.0, root[j, j], math.inf)
    divide_right(A, root)
    return value, A, B


def _widened(step: Step, about: State, state: State) -> State:
    """`about`, with enough variance to measure a derivative in each direction that `state` varies.

    An exact sensor leaves it none in the very direction that it measures. This moves only the
    sigma points, and no estimate.
    """
    n = step.run.n
    std = row_sizes(state.root, state.weights)
    least = Matrix.new(n, n)
    least.fill(0.0)
    for k in span(0, n):
        rounding = (about.mean[k].abs1() + std[k]) * target().eps
        least[k, k] = rounding.sqrt() * std[k].sqrt() * _LEAST_DEVIATION
    root, weights = square_factor(step.run.rotate, (least, UNIT), (about.root, about.weights))
    return State(weights, about.mean, root)
