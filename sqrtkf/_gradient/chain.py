"""Each series' gradient by the model's full matrices, from the kernels' sums by the chain rule.

In formulas ∂A is the gradient by A, and in the code it is `dA`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.numbers import Array, identity
from .._model.model import given_as, parts_of
from .._model.shapes import AXES, padded
from .._model.stationary import stationary_factor, stationary_mean
from .._model.units import reciprocal
from .._run.plan import Plan
from .._run.runner import Runner
from .._run.segment import Arrays, Segment
from .adjoint import Adjoint, Wanted

_SUMS = {
    "F": {"dF"},
    "H": {"dH"},
    "c": {"dc"},
    "d": {"dd"},
    "R": {"dR"},
    "Q": {"dGQG"},
    "G": {"dGQG", "dGS"},
    "S": {"dGS"},
}
"""The kernel's sums from which the gradient by each argument comes. The prior's needs none."""

_ALL = slice(None)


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
    chain = _Chain(runner, names)
    wanted = chain.wanted_sums(columns or slice(0, runner.plan.form.n))
    passes = 3 if runner.d else 2  # forward, back, and with a diffuse start one for the means
    with runner.workers(passes) as workers:
        adjoint = Adjoint(runner, wanted, workers)
        r, N = adjoint.backward(partial(chain.add_block, adjoint.wanted))
        chain.add_prior(r, N)
    return Gradients(adjoint.loglik, chain.stacks, adjoint.unseen, adjoint.error)


def zero_stacks(plan: Plan, names: Collection[str]) -> dict[str, Array]:
    """Shaped as the stacks of `Gradients`."""
    form = plan.form
    sizes = {"n": form.n, "p": form.p, "m": form.m}
    axes = AXES
    if plan.collapsed:  # the outputs' noises are independent, of each other and of the state's
        axes = AXES | {"R": "p"}
        names = [name for name in names if name != "S"]
    stacks = {}
    for name in names:
        steps = plan.steps if name in form.extent.steps else 1
        stacks[name] = np.zeros((plan.count, steps, *(sizes[axis] for axis in axes[name])))
    return stacks


class _Chain:
    """Adds up the `stacks`: the gradients by the arguments in `names`."""

    def __init__(self, runner: Runner, names: Collection[str]) -> None:
        self._runner = runner
        self._names = names
        self.stacks = zero_stacks(runner.plan, names)
        self._G = self._model_stack("G")
        self._Qh = self._model_stack("Q")
        self._S = self._model_stack("S")

    def _model_stack(self, name: str) -> Any:
        """For all steps, if it varies. None if the model leaves this argument out."""
        plan = self._runner.plan
        stack = parts_of(self._runner.model).stacks.get(name)
        if stack is not None and name in plan.form.extent.steps:
            return padded(name, stack, plan.steps)
        return stack

    def wanted_sums(self, columns: slice) -> Wanted:
        """What to ask of the kernel, for these `columns` of F and H."""
        form = self._runner.plan.form
        sums = _sums_for(self._names)
        if "S" not in self._names and not form.correlated:
            sums.discard("dGS")  # ∂G would multiply it by S = 0
        varying = form.extent.steps.keys()
        by_step = _sums_for(varying)
        if not varying.isdisjoint("GQS"):  # the chain rule takes each step's own G, Q and S
            by_step |= {"dGQG", "dGS"}
        return Wanted(sums, by_step, states=columns, noisy=self._noisy_states())

    def _noisy_states(self) -> slice:
        """A range, which is not empty, outside which the rows of G are zero."""
        if self._G is None:
            return slice(0, self._runner.plan.form.n)
        rows = np.flatnonzero(self._G.any((0, 1, 3)))
        if not len(rows):
            return slice(0, 1)
        return slice(int(rows[0]), int(rows[-1]) + 1)

    def _add(
        self, name: str, values: Array, segment: Segment | None = None, columns: slice = _ALL
    ) -> None:
        """Add to a stack, if it is wanted. Without a `segment`, the values are the prior's."""
        stack = self.stacks.get(name)
        if stack is None:
            return
        is_constant = stack.shape[1] == 1
        if is_constant and values.shape[1] > 1:
            values = values.sum(1, keepdims=True)
        if not is_constant and segment is not None:
            stack = stack[:, segment.start : segment.stop]
        stack[..., columns] += values

    # What the steps contribute

    def add_block(self, wanted: Wanted, segment: Segment, sums: Arrays) -> None:
        """From the kernel's sums, which `sum_shapes` describes."""
        if "dF" in sums:
            self._add("F", sums["dF"], segment, wanted.states)
        if "dH" in sums:
            self._add("H", sums["dH"], segment, wanted.states)
        if "dc" in sums:
            self._add("c", sums["dc"], segment)
        if "dd" in sums:
            self._add("d", sums["dd"], segment)
        if "dR" in sums:  # halved, and made symmetric
            self._add("R", (sums["dR"] + _transposed(sums["dR"])) / 4, segment)
        if "dGQG" in sums:
            self._add_process_noise(sums["dGQG"] / 2, segment, wanted.noisy)
        if "dGS" in sums:
            self._add_correlation(_transposed(sums["dGS"]), segment)

    def _add_process_noise(
        self, dGQG: Array, segment: Segment | None = None, columns: slice = _ALL
    ) -> None:
        """∂Q = G' ∂(G Q G') G, and ∂G gains 2 ∂(G Q G') G Q.

        `dGQG` need only have the `columns` in whose rows G is not zero.
        """
        G = identity(dGQG.shape[-2])[None, None] if self._G is None else self._G
        Qh = self._Qh
        if segment is not None:
            G = segment.of(G)
            Qh = segment.of(Qh)
        times_G = dGQG @ G[..., columns, :]
        self._add("Q", _symmetric_part(_transposed(G) @ times_G), segment)
        if "G" in self.stacks:
            self._add("G", 2 * times_G @ Qh @ _transposed(Qh), segment)

    def _add_correlation(self, dGS: Array, segment: Segment) -> None:
        """∂S = G' ∂(G S), and ∂G gains ∂(G S) S'."""
        dS = dGS if self._G is None else _transposed(segment.of(self._G)) @ dGS
        self._add("S", dS, segment)
        if self._S is not None:
            self._add("G", dGS @ _transposed(segment.of(self._S)), segment)

    # What the prior contributes

    def add_prior(self, r: Array, N: Array) -> None:
        """∂x0 = r and ∂P0 = (r r' - N) / 2, with r and N from before the first step."""
        model = self._runner.model
        # What is added to a diffuse state changes nothing, which the sums show only to rounding.
        is_proper = ~model.diffuse
        if parts_of(model).form.has_directions:  # these need not be states
            is_proper = np.ones(model.n, bool)
        dx0 = r[:, None, :, 0] * is_proper
        dP0 = (r @ _transposed(r) - _symmetric_part(N)) / 2
        dP0 = (dP0 * is_proper * is_proper[:, None])[:, None]
        self._add("x0", dx0)
        self._add("P0", dP0)

        is_stationary = isinstance(given_as(model, "P0"), str)
        if is_stationary and is_proper.any():
            states = np.flatnonzero(is_proper)
            # |∂P0_ij| is at most units_i · units_j.
            units = np.sqrt((r * r).sum(2) + abs(N.diagonal(0, 1, 2)))
            self._add_stationary_covariance(dP0, states, units[:, None, is_proper, None])
            if given_as(model, "x0") is None:
                self._add_stationary_mean(dx0, states)

    def _add_stationary_covariance(self, dP0: Array, states: Array, units: Array) -> None:
        """For these `states`, P0 solves P0 = F P0 F' + G Q G'.

        So with Λ = F' Λ F + ∂P0, ∂(G Q G') gains Λ and ∂F gains 2 Λ F P0.
        """
        F = self._runner.system.inputs["F"]
        block = (..., states[:, None], states)
        multiplier = np.zeros_like(dP0)  # Λ
        multiplier[block] = _solve_lyapunov(_transposed(F[block]), dP0[block], units)
        self._add_process_noise(multiplier)
        if "F" in self.stacks:
            P0h = self._runner.prior.root
            self._add("F", 2 * multiplier @ F @ P0h @ _transposed(P0h))

    def _add_stationary_mean(self, dx0: Array, states: Array) -> None:
        """For these `states`, x0 solves x0 = F x0 + c.

        So with λ = F' λ + ∂x0, ∂c gains λ and ∂F gains λ x0'.
        """
        x0 = self._runner.prior.mean
        if "c" not in self.stacks and not x0.any():
            return
        F = self._runner.system.inputs["F"][..., states[:, None], states]
        multiplier = np.zeros_like(dx0)  # λ
        multiplier[..., states] = stationary_mean(_transposed(F), dx0[..., states])
        self._add("c", multiplier)
        self._add("F", multiplier[..., None] * x0[..., None, :])


def _sums_for(names: Iterable[str]) -> set[str]:
    return {each for name in names for each in _SUMS.get(name, ())}


def _solve_lyapunov(A: Array, C: Array, units: Array) -> Array:
    """X = A X A' + C, for a symmetric C of any sign. The column `units` has the scale of its rows.

    `stationary_factor` needs a factor of C. So this splits C into a positive and a negative part,
    and solves for both as one batch.
    """
    scales = reciprocal(units)
    values, vectors = np.linalg.eigh(C * scales * _transposed(scales))
    vectors = vectors * units
    positive = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    negative = vectors * np.sqrt(np.maximum(-values, 0))[..., None, :]
    if len(A) > 1:
        A = np.concatenate([A, A])
    roots = stationary_factor(A, np.concatenate([positive, negative]))
    solutions = roots @ _transposed(roots)
    return solutions[: len(C)] - solutions[len(C) :]


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _symmetric_part(stack: Array) -> Array:
    return (stack + _transposed(stack)) / 2
