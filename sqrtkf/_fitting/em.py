"""Expectation-maximisation in square-root form.

The E step, in `expectation/`, rotates the smoothed means and factors of all steps into one small
triangle for each equation. Each update is a regression of the noise on the states, and each new
covariance the triangle of what is left, so nothing is ever subtracted from a covariance.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.errors import ModelError, check_choice, check_count
from .._base.memory import within_memory
from .._base.numbers import Array, adjoint, read_numbers
from .._base.pickles import public_class
from .._base.triangularize import lower_factor
from .._calls.filter import loglik
from .._model.covariances import Factor, is_regular
from .._model.model import Model, given_as, parts_of, refuse_forgetting
from .._model.shapes import COVARIANCES
from .._run.options import OptionArguments, read_options
from .._run.runner import Runner
from .._shortcuts import linear_runner
from .expectation.equations import Expectation, Expected, Regression
from .expectation.scatter import Scatter

_LEARNABLE = ("F", "H", "Q", "R", "c", "d", "x0", "P0")
_MUST_BE_CONSTANT = {"F": ("G", "Q"), "c": ("G", "Q"), "H": ("R",), "d": ("R",)}
"""Beside the argument itself. If these varied, its regression would need weights."""


class _Equation(NamedTuple):
    """The names in one of the model's two equations: matrix · x + offset + a noise."""

    matrix: str
    covariance: str
    offset: str


_TRANSITION = _Equation(matrix="F", covariance="Q", offset="c")
_MEASUREMENT = _Equation(matrix="H", covariance="R", offset="d")


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class EMResult:
    """What `em` gives: the last `model`, and `logliks` at the start and after each iteration."""

    model: Model
    logliks: Array

    def __repr__(self) -> str:
        first, last = self.logliks[[0, -1]]
        return f"EMResult(iterations={len(self.logliks) - 1}, loglik {first:.7g} to {last:.7g})"


@within_memory
def em(
    model: Model,
    y: Any,
    learn: Collection[str] = ("Q", "R"),
    iterations: int = 20,
    *,
    diagonal: Collection[str] = (),
    **options: Any,
) -> EMResult:
    """Raise the likelihood over the arguments in `learn`, of F, H, Q, R, c, d, x0 and P0.

    The covariances in `diagonal` are kept so. The series of a batch share what is learnt. A
    stationary prior is held at its first value.
    """
    learn = _as_list(learn)
    diagonal = _as_list(diagonal)
    _check(model, learn, diagonal)
    if isinstance(given_as(model, "P0"), str):
        model = model.replace(P0=model.P0, x0=model.x0)
    data = read_numbers("y", y)
    chosen = read_options(cast(OptionArguments, options))
    logliks = []
    for _ in range(check_count("iterations", iterations)):
        iteration = _Iteration(linear_runner(model, data, chosen), learn, diagonal)
        # The smoother rounds the model to double precision.
        is_rounded = chosen.precision == "extended"
        logliks.append(np.sum(loglik(model, data, **options)) if is_rounded else iteration.loglik)
        model = iteration.next_model
    logliks.append(np.sum(loglik(model, data, **options)))
    if iterations:
        model = _with_covariances(model, learn)
    return EMResult(model, np.array(logliks))


def _as_list(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check(model: Model, learn: list[str], diagonal: list[str]) -> None:
    refuse_forgetting(model, "em")
    form = parts_of(model).form
    varying = {*form.extent.steps, *form.extent.series}
    if form.correlated:
        raise ModelError("em needs uncorrelated noises; use fit for a model with S")
    for name in diagonal:
        check_choice("diagonal", name, COVARIANCES)
    for name in learn:
        check_choice("learn", name, _LEARNABLE)
        obstacles = varying & {name, *_MUST_BE_CONSTANT.get(name, ())}
        if obstacles:
            raise ModelError(
                f"em can learn {name} only if {min(obstacles)} is the same in every step and series"
            )


def _with_covariances(model: Model, learn: list[str]) -> Model:
    """Factors carry the digits from one iteration to the next, but people read covariances."""
    factors = {name: given_as(model, name).L for name in COVARIANCES if name in learn}
    squares = {name: L * L if L.ndim == 1 else L @ adjoint(L) for name, L in factors.items()}
    return model.replace(**squares)


class _Iteration:
    """The E step smooths the states with the noises, and the M step regresses one on the other.

    It keeps the `loglik` of the model that it was given, and the `next_model`.
    """

    def __init__(self, runner: Runner, learn: list[str], diagonal: list[str]) -> None:
        if runner.plan.steps < 2 or not runner.plan.count or np.isnan(runner.y).all():
            raise ModelError("em needs two steps or more, and some data")
        self._model = model = runner.model
        self._learn = set(learn)
        self._diagonal = diagonal
        self._changes: dict[str, Any] = {}

        learns_transition = not self._learn.isdisjoint(_TRANSITION)
        smoothed = Expectation(runner, with_state_noise=learns_transition)
        if learns_transition:
            self._regress(_TRANSITION, smoothed.of_transition(self._wanted(_TRANSITION)), model.G)
        if not self._learn.isdisjoint(_MEASUREMENT):
            self._regress(_MEASUREMENT, smoothed.of_measurement(self._wanted(_MEASUREMENT)), G=None)
        self._learn_prior(*smoothed.first_states())
        self.loglik = smoothed.loglik
        self.next_model = model.replace(**self._changes)

    def _wanted(self, equation: _Equation) -> Regression:
        is_whole = equation.covariance in self._learn and equation.covariance not in self._diagonal
        return Regression(on_states=equation.matrix in self._learn, diagonal=not is_whole)

    def _regress(self, equation: _Equation, expected: Expected, G: Array | None) -> None:
        """The matrix, the covariance and the offset in turn, each given those before it.

        What x or 1 explains of the noise moves into the matrix or the offset, by way of G.
        """
        noise_sum = expected.noise_sum
        if equation.matrix in self._learn:
            coefficients = _least_squares(expected.scatter, equation.matrix)
            self._add(equation.matrix, coefficients, G)
            noise_sum = noise_sum - coefficients @ expected.x_sum
        if equation.covariance in self._learn:
            root = expected.scatter.residual_factor()
            self._set_covariance(equation.covariance, root, expected.count)
        if equation.offset in self._learn:
            self._add(equation.offset, noise_sum / expected.count, G)

    def _learn_prior(self, means: Array, factor_rows: Array) -> None:
        """From each series' smoothed first state."""
        if "x0" in self._learn:
            self._changes["x0"] = means.mean(0)
        if "P0" in self._learn:
            x0 = self._changes.get("x0", self._model.x0)
            rows = np.concatenate([factor_rows.reshape(-1, self._model.n), means - x0])
            root = np.linalg.norm(rows, axis=0) if "P0" in self._diagonal else rows.T
            self._set_covariance("P0", root, count=len(means))

    def _add(self, name: str, change: Array, G: Array | None) -> None:
        if G is not None:
            change = G @ change
        self._changes[name] = getattr(self._model, name) + change

    def _set_covariance(self, name: str, root: Array, count: int) -> None:
        """To root · root' / count, as a factor. A vector stands for a diagonal."""
        square = root if root.ndim == 1 else lower_factor(root)
        self._changes[name] = Factor(square / count**0.5)


def _least_squares(scatter: Scatter, name: str) -> Array:
    """The A that minimises the expected |noise - A x|²."""
    U, C = scatter.normal_factors()
    if not is_regular(abs(U.T)).all():
        raise ModelError(f"em cannot learn {name}: some combination of the states is always 0")
    return np.linalg.solve(U, C).T
