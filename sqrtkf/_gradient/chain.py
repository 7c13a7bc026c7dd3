"""Each series' gradient by the model's full matrices, from the kernels' sums by the chain rule."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from .._base.numbers import Array, identity
from .._model.model import given_as, parts_of
from .._model.shapes import AXES, padded
from .._model.stationary import stationary_factor, stationary_mean
from .._model.units import reciprocal
from .._run.plan import Plan
from .._run.runner import Runner
from .._run.segment import Segment
from .adjoint import Adjoint, Wanted

_SUMS = {"F": "F", "H": "H", "c": "c", "d": "d", "R": "R", "Q": "W", "G": "WV", "S": "V"}


class Gradients(NamedTuple):
    loglik: Array
    stacks: dict[str, Array]
    """(series, steps or 1, ...). Where the outputs are collapsed, R may have its diagonal alone."""
    unseen: dict[int, Array]
    """For a series that leaves diffuse directions undetermined, those as columns."""
    error: Callable[[], float]
    """Gives a rough bound on the relative error."""


def gradients_by_adjoint(
    runner: Runner, names: Collection[str], columns: slice | None = None
) -> Gradients:
    """For a run by `srcf` that does not collapse its outputs."""
    chain = _Chain(runner, names, columns or slice(0, runner.plan.form.n))
    with runner.workers(passes=2 + (runner.d > 0)) as workers:
        adjoint = Adjoint(runner, chain.wanted, workers)
        chain.wanted = adjoint.wanted
        chain.finish(*adjoint.backward(chain.take))
    return Gradients(adjoint.loglik, chain.stacks, adjoint.unseen, adjoint.error)


def zero_stacks(plan: Plan, names: Collection[str]) -> dict[str, Array]:
    """Shaped as the stacks of `Gradients`."""
    sizes, varying = dict(zip("npm", plan.form[:3], strict=True)), plan.form.extent.steps
    axes = AXES | {"R": "p"} if plan.collapsed else AXES
    return {
        name: np.zeros(
            (plan.count, plan.steps if name in varying else 1, *(sizes[x] for x in axes[name]))
        )
        for name in names
        if not (plan.collapsed and name == "S")
    }


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


class _Chain:
    def __init__(self, runner: Runner, names: Collection[str], columns: slice) -> None:
        self._runner, parts, plan = runner, parts_of(runner.model), runner.plan
        form, varying = plan.form, plan.form.extent.steps
        self._given = {
            name: padded(name, parts.stacks[name], plan.steps)
            if name in varying
            else parts.stacks[name]
            for name in parts.stacks.keys() & {"G", "Q", "S"}
        }
        self.stacks = zero_stacks(plan, names)
        sums = {f"d{letter}" for name in names for letter in _SUMS.get(name, "")}
        if "S" not in names and not form.correlated:
            sums.discard("dV")
        by_step = {f"d{name}" for name in varying}
        if not varying.keys().isdisjoint("GQS"):
            by_step |= {"dW", "dV"}
        noisy = (
            np.flatnonzero(self._given["G"].any((0, 1, 3)))
            if "G" in self._given
            else (0, form.n - 1)
        )
        rows = slice(int(noisy[0]), int(noisy[-1]) + 1) if len(noisy) else slice(0, 1)
        self.wanted = Wanted(sums, by_step, columns, rows)

    def _add(self, name: str, segment: Segment | None, values: Array, columns: Any = ...) -> None:
        if (stack := self.stacks.get(name)) is not None:
            if stack.shape[1] == 1:
                values = values.sum(1, keepdims=True) if values.shape[1] > 1 else values
            elif segment is not None:
                stack = stack[:, segment.start : segment.stop]
            stack[columns if columns is ... else (..., columns)] += values

    def take(self, segment: Segment, sums: dict[str, Array]) -> None:
        for name in "FHcdR":
            if (values := sums.get(f"d{name}")) is not None:
                values = (values + _transposed(values)) / 4 if name == "R" else values
                self._add(name, segment, values, self.wanted.states if name in "FH" else ...)
        if "dW" in sums:
            self._add_noise(segment, sums["dW"] / 2, self.wanted.noisy)
        if "dV" in sums:
            G, S = (self._given.get(name) for name in "GS")
            V = _transposed(sums["dV"])
            self._add("S", segment, V if G is None else _transposed(segment.of(G)) @ V)
            if S is not None:
                self._add("G", segment, V @ _transposed(segment.of(S)))

    def _add_noise(self, segment: Segment | None, W: Array, columns: slice) -> None:
        """W is these columns of the gradient by G Q G'. They are all that G reaches."""
        G, Qh = self._given.get("G", identity(W.shape[-2])[None, None]), self._given["Q"]
        G, Qh = (segment.of(stack) if segment else stack for stack in (G, Qh))
        WG = W @ G[..., columns, :]
        Q = _transposed(G) @ WG
        self._add("Q", segment, (Q + _transposed(Q)) / 2)
        if "G" in self.stacks:
            self._add("G", segment, 2 * WG @ Qh @ _transposed(Qh))

    def finish(self, r: Array, N: Array) -> None:
        model = self._runner.model
        P0 = (r @ _transposed(r) - (N + _transposed(N)) / 2) / 2
        # What is added to a diffuse state changes nothing, which the sums show only to rounding.
        known = np.ones(model.n, bool) if parts_of(model).form.has_directions else ~model.diffuse
        x0, P0 = r[:, None, :, 0] * known, (P0 * known * known[:, None])[:, None]
        self._add("x0", None, x0)
        self._add("P0", None, P0)
        if isinstance(given_as(model, "P0"), str) and known.any():
            units = np.sqrt((r * r).sum(2) + abs(N.diagonal(0, 1, 2)))[:, None, known, None]
            self._add_stationary(x0, P0, np.flatnonzero(known), units)

    def _add_stationary(self, x0: Array, P0: Array, known: Array, units: Array) -> None:
        """The prior solves P0 = F P0 F' + G Q G' and x0 = F x0 + c, and so depends on those.

        `units` is a column whose outer product bounds the slopes by P0.
        """
        runner, block = self._runner, (..., known[:, None], known)
        F, (mean, root, _) = runner.system.inputs["F"], runner.prior
        scales = reciprocal(units)
        values, vectors = np.linalg.eigh(P0[block] * scales * _transposed(scales))
        vectors = vectors * units
        halves = np.concatenate(
            [vectors * np.sqrt(np.maximum(sign * values, 0))[..., None, :] for sign in (1, -1)]
        )
        back = _transposed(F[block])
        roots = stationary_factor(back if len(back) == 1 else np.concatenate([back, back]), halves)
        squares, W = roots @ _transposed(roots), np.zeros_like(P0)
        W[block] = squares[: len(P0)] - squares[len(P0) :]
        self._add_noise(None, W, slice(None))
        if "F" in self.stacks:
            self._add("F", None, 2 * W @ F @ root @ _transposed(root))
        if given_as(runner.model, "x0") is None and ("c" in self.stacks or mean.any()):
            c = np.zeros_like(x0)
            c[..., known] = stationary_mean(back, x0[..., known])
            self._add("c", None, c)
            self._add("F", None, c[..., None] * mean[..., None, :])
