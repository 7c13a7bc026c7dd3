"""Expectation-maximisation in square-root form.

The smoothed means and factors of all steps stand side by side as the columns of one array, whose
rows are x, 1 and a noise. Each update is a regression among these rows, and each new covariance the
triangle of what is left, so nothing is ever subtracted from a covariance.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._base.errors import ModelError, check_choice, check_count
from .._base.memory import within_memory
from .._base.numbers import Array, adjoint, read_numbers
from .._base.triangularize import lower_factor, rotated
from .._calls.filter import loglik
from .._calls.noises import smoothed_noise
from .._model.covariances import Factor, is_regular
from .._model.model import Model, given_as, parts_of
from .._run.options import OptionArguments, read_options
from .._run.runner import Runner
from .._shortcuts import linear_runner

_LEARNABLE = ("F", "H", "Q", "R", "c", "d", "x0", "P0")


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
    learn, diagonal = (
        [names] if isinstance(names, str) else [*names] for names in (learn, diagonal)
    )
    _check(model, learn, diagonal)
    if isinstance(given_as(model, "P0"), str):
        model = model.replace(P0=model.P0, x0=model.x0)
    data, chosen, logliks = read_numbers("y", y), read_options(cast(OptionArguments, options)), []
    for _ in range(check_count("iterations", iterations)):
        logliks.append(np.sum(loglik(model, data, **options)))
        model = model.replace(
            **_Update(linear_runner(model, data, chosen), learn, diagonal).changes
        )
    logliks.append(np.sum(loglik(model, data, **options)))
    # Factors carry the digits from one iteration to the next, but people read covariances.
    for name in {"Q", "R", "P0"}.intersection(learn if iterations else ()):
        L = given_as(model, name).L
        model = model.replace(**{name: L * L if L.ndim == 1 else L @ adjoint(L)})
    return EMResult(model, np.array(logliks))


def _check(model: Model, learn: list[str], diagonal: list[str]) -> None:
    form = parts_of(model).form
    varying = {*form.extent.steps, *form.extent.series}
    if form.correlated:
        raise ModelError("em needs uncorrelated noises; use fit for a model with S")
    for name in diagonal:
        check_choice("diagonal", name, ("Q", "R", "P0"))
    for name in learn:
        check_choice("learn", name, _LEARNABLE)
        needs = {name, *("GQ" if name in "Fc" else "R" if name in "Hd" else "")}
        for other in sorted(needs & varying):
            raise ModelError(
                f"em can learn {name} only if {other} is the same in every step and series"
            )


class _Update:
    def __init__(self, runner: Runner, learn: list[str], diagonal: list[str]) -> None:
        self._runner, self._learn, self._diagonal = runner, learn, diagonal
        self.changes: dict[str, Any] = {}
        model, plan = runner.model, runner.plan
        y = np.broadcast_to(runner.y, (plan.count, plan.steps, model.p))
        if plan.steps < 2 or np.isnan(y).all():
            raise ModelError("em needs two steps or more, and some data")
        mean, root = _moments(runner, of_outputs=False)
        if {*learn} & {*"FQc"}:
            self._regress("FQc", _columns(mean[:, :-1], root[:, :-1], model.n), model.G)
        if {*learn} & {*"HRd"}:
            self._regress("HRd", self._output_columns(y, mean, root), None)
        first = mean[:, 0, : model.n]
        x0 = first.mean(0) if "x0" in learn else model.x0
        if "x0" in learn:
            self.changes["x0"] = x0
        if "P0" in learn:
            self._set_covariance(
                "P0", np.hstack([*root[:, 0, : model.n], (first - x0).T]), len(first)
            )

    def _output_columns(self, y: Array, mean: Array, root: Array) -> Array:
        """Of the steps that have any data."""
        runner, (n, p) = self._runner, self._runner.plan.form[:2]
        missing, inputs, std = np.isnan(y), runner.system.inputs, runner.system.output_std
        counts = ~missing.all(-1)
        if missing[counts].any() and std is None:
            mean, root = _moments(runner, of_outputs=True)
            return _columns(mean[counts], root[counts], n)
        mean, root, H = mean[..., :n], lower_factor(root[..., :n, :]), inputs["H"]
        v = np.where(missing, 0, y - inputs["d"] - (H @ mean[..., None])[..., 0])
        root = np.concatenate([root, -(H @ root) * ~missing[..., None]], -2)
        columns = _columns(np.concatenate([mean, v], -1)[counts], root[counts], n)
        if not missing[counts].any():
            return columns
        # A missing output's noise is independent of all else, and keeps its own variance.
        own = np.linalg.norm((missing * std)[counts], axis=0)
        return np.hstack([columns, np.eye(n + 1 + p, p, -n - 1) * own])

    def _regress(self, names: str, rows: Array, G: Array | None) -> None:
        """The slope, the covariance and the offset in turn, each given those before it."""
        model, (slope, covariance, offset) = self._runner.model, list(names)
        x, one, noise = np.split(rows, [model.n, model.n + 1])
        count = int(np.count_nonzero(one))
        if slope in self._learn:
            both = rotated(np.vstack([x, noise]), None, model.n, self._runner.plan.rotator)[0]
            triangle, below = both[: model.n, : model.n], both[model.n :, : model.n]
            if not is_regular(triangle).all():
                raise ModelError(
                    f"em cannot learn {slope}: some combination of the states is always 0"
                )
            change = adjoint(np.linalg.solve(adjoint(triangle), adjoint(below)))
            self.changes[slope] = getattr(model, slope) + (change if G is None else G @ change)
            noise = noise - change @ x
        if covariance in self._learn:
            self._set_covariance(covariance, noise, count)
        if offset in self._learn:
            change = noise @ one[0] / count
            self.changes[offset] = getattr(model, offset) + (change if G is None else G @ change)

    def _set_covariance(self, name: str, columns: Array, count: int) -> None:
        root = np.linalg.norm(columns, axis=1) if name in self._diagonal else lower_factor(columns)
        self.changes[name] = Factor(root / count**0.5)


def _moments(runner: Runner, of_outputs: bool) -> tuple[Array, Array]:
    """The smoothed mean and factor of x and a noise together."""
    mean, (root, weights, *_) = smoothed_noise(runner, of_outputs, with_states=True)
    return mean, root if weights is None else root * np.sqrt(weights)[..., None, :]


def _columns(mean: Array, root: Array, n: int) -> Array:
    """All means and factors side by side, with a row after the states that is 1 for the means."""
    size = mean.shape[-1]
    means, roots = mean.reshape(-1, size).T, np.moveaxis(root, -2, 0).reshape(size, -1)
    return np.hstack([np.insert(means, n, 1, 0), np.insert(roots, n, 0, 0)])
