"""Expectation-maximisation in square-root form.

The smoothed means and factors of all steps stand side by side as the columns of one array, whose
rows are x, 1 and a noise. Each update is a regression among these rows, and each new covariance the
triangle of what is left, so nothing is ever subtracted from a covariance.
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
from .._base.triangularize import lower_factor, rotated
from .._calls.filter import loglik
from .._calls.noises import smoothed_noise
from .._estimates.factored import with_weights_folded_in
from .._model.covariances import Factor, is_regular
from .._model.model import Model, given_as, parts_of
from .._model.shapes import COVARIANCES
from .._run.options import OptionArguments, read_options
from .._run.runner import Runner
from .._shortcuts import linear_runner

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
        logliks.append(np.sum(loglik(model, data, **options)))
        model = _Iteration(linear_runner(model, data, chosen), learn, diagonal).next_model()
    logliks.append(np.sum(loglik(model, data, **options)))
    if iterations:
        model = _with_covariances(model, learn)
    return EMResult(model, np.array(logliks))


def _as_list(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check(model: Model, learn: list[str], diagonal: list[str]) -> None:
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
    for name in COVARIANCES:
        if name in learn:
            L = given_as(model, name).L
            model = model.replace(**{name: L * L if L.ndim == 1 else L @ adjoint(L)})
    return model


class _Iteration:
    """The E step smooths the states with the noises, and the M step regresses one on the other."""

    def __init__(self, runner: Runner, learn: list[str], diagonal: list[str]) -> None:
        self._runner = runner
        self._learn = set(learn)
        self._diagonal = diagonal
        self._changes: dict[str, Any] = {}

    def next_model(self) -> Model:
        model = self._runner.model
        plan = self._runner.plan
        y = np.broadcast_to(self._runner.y, (plan.count, plan.steps, model.p))
        if plan.steps < 2 or np.isnan(y).all():
            raise ModelError("em needs two steps or more, and some data")
        mean, root = _moments(self._runner, of_outputs=False)
        if self._learn.intersection(_TRANSITION):
            # The noise of the last step leads beyond the data.
            self._regress(_TRANSITION, _columns(mean[:, :-1], root[:, :-1], model.n), model.G)
        if self._learn.intersection(_MEASUREMENT):
            self._regress(_MEASUREMENT, self._measurement_columns(y, mean, root), G=None)
        self._learn_prior(mean[:, 0, : model.n], root[:, 0, : model.n])
        return model.replace(**self._changes)

    def _measurement_columns(self, y: Array, mean: Array, root: Array) -> Array:
        """Of x, 1 and v, for the steps that have any data. `mean` and `root` begin with x."""
        runner = self._runner
        n, p = runner.plan.form.n, runner.plan.form.p
        is_missing = np.isnan(y)
        has_data = ~is_missing.all(-1)
        has_partial_steps = is_missing[has_data].any()
        output_std = runner.system.output_std
        if has_partial_steps and output_std is None:
            # With correlated noises, the outputs that are there tell of those that are not.
            mean, root = _moments(runner, of_outputs=True)
            return _columns(mean[has_data], root[has_data], n)

        mean, root = _with_output_noise(runner, y, mean[..., :n], lower_factor(root[..., :n, :]))
        columns = _columns(mean[has_data], root[has_data], n)
        if not has_partial_steps:
            return columns
        # A missing output's noise is independent of all else, and keeps its own variance.
        unseen_std = np.linalg.norm((is_missing * output_std)[has_data], axis=0)
        return np.hstack([columns, np.eye(n + 1 + p, p, k=-n - 1) * unseen_std])

    def _regress(self, equation: _Equation, columns: Array, G: Array | None) -> None:
        """The matrix, the covariance and the offset in turn, each given those before it.

        What x or 1 explains of the noise moves into the matrix or the offset, by way of G.
        """
        n = self._runner.model.n
        x, one, noise = np.split(columns, [n, n + 1])
        count = int(np.count_nonzero(one))
        if equation.matrix in self._learn:
            coefficients = self._least_squares(x, noise, equation.matrix)
            self._add(equation.matrix, coefficients, G)
            noise = noise - coefficients @ x
        if equation.covariance in self._learn:
            self._set_covariance(equation.covariance, noise, count)
        if equation.offset in self._learn:
            self._add(equation.offset, noise @ one[0] / count, G)

    def _least_squares(self, x: Array, noise: Array, name: str) -> Array:
        """The A that minimises |noise - A x|: rotate [x; noise] to [L 0; M *], and A = M L⁻¹."""
        n = len(x)
        both, _ = rotated(np.vstack([x, noise]), None, n, self._runner.plan.rotator)
        L = both[:n, :n]
        M = both[n:, :n]
        if not is_regular(L).all():
            raise ModelError(f"em cannot learn {name}: some combination of the states is always 0")
        return adjoint(np.linalg.solve(adjoint(L), adjoint(M)))

    def _learn_prior(self, means: Array, roots: Array) -> None:
        """From each series' smoothed first state."""
        if "x0" in self._learn:
            x0 = self._changes["x0"] = means.mean(0)
        else:
            x0 = self._runner.model.x0
        if "P0" in self._learn:
            self._set_covariance("P0", np.hstack([*roots, (means - x0).T]), count=len(means))

    def _add(self, name: str, change: Array, G: Array | None) -> None:
        if G is not None:
            change = G @ change
        self._changes[name] = getattr(self._runner.model, name) + change

    def _set_covariance(self, name: str, columns: Array, count: int) -> None:
        """To columns · columns' / count, or its diagonal, as a factor."""
        root = np.linalg.norm(columns, axis=1) if name in self._diagonal else lower_factor(columns)
        self._changes[name] = Factor(root / count**0.5)


def _moments(runner: Runner, of_outputs: bool) -> tuple[Array, Array]:
    """The smoothed mean and factor of x and a noise together: that of the outputs or the states."""
    mean, covariance = smoothed_noise(runner, of_outputs, with_states=True)
    return mean, with_weights_folded_in(covariance.root, covariance.weights)


def _with_output_noise(runner: Runner, y: Array, mean: Array, root: Array) -> tuple[Array, Array]:
    """The mean and factor of x, followed by those of v = y - d - H x, or zeros where y is NaN."""
    H = runner.system.inputs["H"]
    d = runner.system.inputs["d"]
    is_missing = np.isnan(y)
    v_mean = np.where(is_missing, 0, y - d - (H @ mean[..., None])[..., 0])
    v_root = -(H @ root) * ~is_missing[..., None]
    return np.concatenate([mean, v_mean], -1), np.concatenate([root, v_root], -2)


def _columns(mean: Array, root: Array, n: int) -> Array:
    """All means and factors side by side, with a row after the n states that is 1 for the means."""
    size = mean.shape[-1]
    means = mean.reshape(-1, size).T
    roots = np.moveaxis(root, -2, 0).reshape(size, -1)
    return np.hstack([np.insert(means, n, 1, axis=0), np.insert(roots, n, 0, axis=0)])
