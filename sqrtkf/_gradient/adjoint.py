"""The passes of the gradient, on the inputs of the kernels. Memory does not grow with the steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.staging import recipe

from .._base.numbers import Array
from .._base.rotators import ROTATORS
from .._base.schedule import Workers
from .._base.triangularize import rotated
from .._loop.variant import Role
from .._run.data import in_working_type
from .._run.outputs import output_shapes
from .._run.runner import Runner
from .._run.segment import Segment
from .._run.state import StateArrays, initial_state
from .._run.tape import Tape
from .._shortcuts.sparse.wrapper import pattern_of
from .flat_posterior import flat_posterior
from .staged import ADJOINT_LOOP, AdjointVariant, adjoint_loop, means_loop
from .stand_in import stand_in

_MOST_BYTES_KEPT = 1 << 27
_STEPS_JUDGED = 1000


class Wanted(NamedTuple):
    sums: Collection[str]
    """Among `SUMS`."""
    by_step: Collection[str]
    states: slice
    """The columns of dF and dH."""
    noisy: slice
    """The columns of dW."""


class Adjoint:
    """The forward pass is made at once, and gives `loglik`. Then `backward` gives the rest."""

    def __init__(self, runner: Runner, wanted: Wanted, workers: Workers) -> None:
        self._runner, self._workers, plan = runner, workers, runner.plan
        n, p, self._k = plan.form.n, plan.form.p, runner.d + 1
        sized = runner.is_sized(Role.GAINS, True)
        self._layout = runner.engine.layout(sized)
        self._pattern = pattern_of(runner)
        facts = plan.rotator.weighted, self._pattern is not None
        self._variant = AdjointVariant(*facts, (n, p, self._k) if sized else None)
        whole: Any = {"states": slice(0, n), "noisy": slice(0, n)} if self._layout.unrolled else {}
        self.wanted = wanted._replace(**whole)
        self._needs_states = "dF" in wanted.sums or "dH" in wanted.sums
        self._names = ["innovation_root", "predictor_root"] + [
            "predicted_root"
        ] * self._needs_states
        if plan.rotator.weighted:
            self._names += ["innovation_weights"] + ["predicted_weights"] * self._needs_states
        self._means = ["whitened"] + ["predicted_mean"] * self._needs_states
        shapes = output_shapes(plan)
        size = shapes.step_bytes(self._names) + self._k * shapes.step_bytes(self._means)
        self._is_frugal = plan.count * plan.steps * size > _MOST_BYTES_KEPT
        self._mix: Any = None
        self._first_roots: list[Any] = []
        self.unseen: dict[int, Array] = {}
        """For a series that leaves diffuse directions undetermined, those as columns."""
        self._forward()

    def _forward(self) -> None:
        runner, plan, k = self._runner, self._runner.plan, self._k
        flat = runner.prior.flat
        prior, deviations = (runner.prior, np.empty(0)) if flat is None else stand_in(runner, flat)
        state = initial_state(prior, plan.count, False)
        if runner.d:
            state["means"] = np.zeros((plan.count, 1, plan.form.n, k))
            state["means"][..., 0], state["means"][..., 1:] = state["mean"], flat
        evidence, deviance = np.zeros((plan.count, k, k)), np.zeros(plan.count)
        self._tape = Tape(self._record)
        for segment in runner.blocks(Segment(0, plan.steps, np.arange(plan.count))):
            if self._is_frugal:
                self._tape.keep_checkpoint(segment, state)
            tape = self._record(segment, state)
            if not self._is_frugal:
                self._tape.keep_outputs(segment, tape)
            if not segment.start:
                self._first_roots = [tape.get(f"innovation_{x}") for x in ("root", "weights")]
            if runner.d:
                evidence, more = self._gathered(segment, tape, evidence)
                deviance += more
        self.loglik = state["loglik"][:, 0]
        if runner.d:
            posterior = flat_posterior(runner, evidence, deviance, deviations)
            self.loglik, self._mix, self.unseen = posterior

    def _gathered(
        self, segment: Segment, tape: dict[str, Array], evidence: Array
    ) -> tuple[Array, Array]:
        """The triangle of δ and the mean with these steps in it, and the rest of their deviance."""
        deviations, whitened, k = (
            tape["innovation_root"].diagonal(0, 2, 3),
            tape["whitened"],
            self._k,
        )
        if "innovation_weights" in tape:
            roots = np.sqrt(tape["innovation_weights"])
            deviations, whitened = deviations * roots, whitened / roots[..., None]
        columns = whitened.reshape(len(evidence), -1, k).swapaxes(1, 2)
        both = np.empty((len(evidence), k, k + columns.shape[2]))
        both[..., :k], both[:, :-1, k:], both[:, -1, k:] = evidence, columns[:, 1:], columns[:, 0]
        observed = (~np.isnan(segment.of(self._runner.y))).sum((1, 2))
        deviance = 2 * np.log(deviations).sum((1, 2)) + observed * math.log(2 * math.pi)
        return rotated(both, None, k, ROTATORS["householder"])[0][..., :k], deviance

    def error(self) -> float:
        """N holds squares, so collinear outputs or a vague prior cost it more than the filter."""
        root, weights = (None if a is None else a[:, :_STEPS_JUDGED] for a in self._first_roots)
        root = abs(root if weights is None else root * np.sqrt(weights)[..., None, :])  # type: ignore[arg-type, operator]
        seen = ~np.isnan(self._runner.y[:, : root.shape[1]])
        pivots = root.diagonal(0, 2, 3)
        largest = np.maximum.accumulate(pivots * seen, 1)
        growth = max(((root.max(3) / pivots) ** 3).max(), ((largest / pivots * seen) ** 2).max())
        return float(growth * np.finfo(float).eps)

    def _record(self, segment: Segment, state: StateArrays) -> dict[str, Array]:
        runner, plan, steps = self._runner, self._runner.plan, segment.stop - segment.start
        names = self._names if runner.d else self._names + self._means
        tape = {name: output_shapes(plan).allocate(name, plan.count, steps) for name in names}
        filtered = {name: a for name, a in state.items() if name != "means"}
        runner.advance(segment, filtered, tape, self._workers, Role.GAINS)
        for name, size in zip(self._means, (plan.form.p, plan.form.n), strict=False):
            tape[name] = (
                np.empty((plan.count, steps, size, self._k)) if runner.d else tape[name][..., None]
            )
        if runner.d:
            self._run(means_loop, segment, {**tape, "means": state["means"]})
        return tape

    def _run(self, loop: Callable[..., None], segment: Segment, arrays: dict[str, Any]) -> None:
        runner, kernel = self._runner, recipe(loop, self._layout, self._variant).kernel
        given = {name: segment.of(runner.system.inputs[name]) for name in "FHcd"} | arrays
        given["y"] = in_working_type(segment.of(runner.y), runner.plan.dtype)
        given.update(first_state=self.wanted.states.start, first_noisy=self.wanted.noisy.start)
        if self._pattern is not None:
            given["pattern"] = self._pattern.entries_of_F
        facts = segment.stop - segment.start, self._layout.lanes, runner.engine.step_seconds

        def work(members: Array) -> None:
            call = ADJOINT_LOOP.bind(kernel, {**given, "members": members[:, None]})
            runner.launcher.with_helpers(call) if self._layout.teamed else call()

        self._workers.run(work, segment.members, *facts)

    def backward(self, take: Callable[[Segment, dict[str, Array]], None]) -> tuple[Array, Array]:
        """Hand each block's sums to `take`. Gives r (series, n, k) and N before the first step."""
        plan, wanted = self._runner.plan, self.wanted
        (n, p), count = plan.form[:2], plan.count
        some, few = (part.stop - part.start for part in (wanted.states, wanted.noisy))
        shapes = {"dF": (n, some), "dH": (p, some), "dc": (n,), "dd": (p,), "dR": (p, p)}
        shapes.update(dW=(n, few), dV=(p, n))
        carried = {"r": np.zeros((count, 1, n, self._k)), "N": np.zeros((count, 1, n, n))}
        for segment, tape in self._tape.backwards():
            for name in self._means if self._mix is not None else ():
                rows = tape[name].reshape(count, -1, self._k)
                tape[name] = (rows @ self._mix).reshape(tape[name].shape)
            steps = segment.stop - segment.start
            sums = {
                name: np.zeros((count, steps if name in wanted.by_step else 1, *shapes[name]))
                for name in wanted.sums
            }
            self._run(adjoint_loop, segment, {**tape, **carried, **sums})
            take(segment, sums)
        return carried["r"][:, 0], carried["N"][:, 0]
