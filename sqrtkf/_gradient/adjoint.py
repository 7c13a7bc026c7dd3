"""The passes of the gradient, on the inputs of the kernels. Memory does not grow with the steps."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.staging import recipe

from .._base.numbers import Array
from .._base.schedule import Workers
from .._loop.variant import Role
from .._run.data import in_working_type
from .._run.outputs import output_shapes
from .._run.runner import Runner
from .._run.segment import Arrays, Segment
from .._run.state import StateArrays, initial_state
from .._run.tape import Tape
from .._shortcuts.sparse.wrapper import pattern_of
from .flat_posterior import Evidence
from .staged.arguments import GRADIENT_LOOP, GradientVariant, sum_shapes
from .staged.backward import adjoint_loop
from .staged.means import means_loop
from .stand_in import stand_in

_MOST_BYTES_KEPT = 1 << 27
"""If the filter's outputs would take more, the backward pass computes each block's again."""
_STEPS_JUDGED = 1000
"""The error is judged from this many steps at the start, so that it costs a long series little."""


class Wanted(NamedTuple):
    sums: Collection[str]
    """Among those of `sum_shapes`."""
    by_step: Collection[str]
    """The sums that are wanted for each step apart."""
    states: slice
    """The columns of dF and dH."""
    noisy: slice
    """The columns of dGQG."""


class Adjoint:
    """The forward pass is made at once, and gives `loglik`. Then `backward` gives the rest."""

    loglik: Array

    def __init__(self, runner: Runner, wanted: Wanted, workers: Workers) -> None:
        self._runner = runner
        self._workers = workers
        self._k = runner.d + 1
        """The number of means: x, and a column of X for each diffuse direction."""
        self._loops = _Loops(runner, wanted, workers)
        self.wanted = self._loops.wanted
        """What `backward` gives, which may be more columns than were asked for."""
        self._factor_names, self._mean_names = _outputs_for(wanted, runner.plan.rotator.weighted)
        self._keeps_checkpoints = self._bytes_of_outputs() > _MOST_BYTES_KEPT
        self._tape = Tape(self._record)
        self._substitution: Array | None = None
        """With a diffuse start, that of its `FlatPosterior`."""
        self.unseen: dict[int, Array] = {}
        """For a series that leaves diffuse directions undetermined, those as columns."""
        if runner.prior.flat is None:
            self._forward_proper()
        else:
            self._forward_diffuse(runner.prior.flat)

    def _bytes_of_outputs(self) -> int:
        plan = self._runner.plan
        shapes = output_shapes(plan)
        factors = shapes.step_bytes(self._factor_names)
        means = self._k * shapes.step_bytes(self._mean_names)
        return plan.count * plan.steps * (factors + means)

    # The forward pass

    def _blocks(self) -> Iterable[Segment]:
        plan = self._runner.plan
        return self._runner.blocks(Segment(0, plan.steps, np.arange(plan.count, dtype=np.int64)))

    def _forward_proper(self) -> None:
        state = initial_state(self._runner.prior, self._runner.plan.count)
        for segment in self._blocks():
            self._advance(segment, state)
        self.loglik = state["loglik"][:, 0]

    def _forward_diffuse(self, flat: Array) -> None:
        """Filter from a proper prior, with the state x + X δ, and estimate δ at the end."""
        runner = self._runner
        plan = runner.plan
        prior, deviations = stand_in(runner, flat)
        state = initial_state(prior, plan.count)
        state["means"] = np.zeros((plan.count, 1, plan.form.n, self._k))
        state["means"][..., 0] = state["mean"]
        state["means"][..., 1:] = flat

        evidence = Evidence(runner, deviations)
        for segment in self._blocks():
            evidence.add(segment, self._advance(segment, state))
        posterior = evidence.posterior()
        self.loglik = posterior.loglik
        self._substitution = posterior.substitution
        self.unseen = posterior.unseen

    def _advance(self, segment: Segment, state: StateArrays) -> Arrays:
        """Run a block, and put it on the tape. Gives its outputs."""
        if self._keeps_checkpoints:
            self._tape.keep_checkpoint(segment, state)
            outputs = self._record(segment, state)
        else:
            outputs = self._record(segment, state)
            self._tape.keep_outputs(segment, outputs)
        if segment.start == 0:
            self._first_roots = outputs["innovation_root"]
            self._first_weights = outputs.get("innovation_weights")
        return outputs

    def _record(self, segment: Segment, state: StateArrays) -> dict[str, Array]:
        """Advance the state over a block. Outputs of the means have a last axis of length k."""
        if not self._runner.d:
            outputs = self._filter(segment, state, self._factor_names + self._mean_names)
            for name in self._mean_names:
                outputs[name] = outputs[name][..., None]
            return outputs

        plan = self._runner.plan
        filter_state = {name: a for name, a in state.items() if name != "means"}
        outputs = self._filter(segment, filter_state, self._factor_names)
        lengths = {"whitened": plan.form.p, "predicted_mean": plan.form.n}
        for name in self._mean_names:
            outputs[name] = np.empty((plan.count, segment.steps, lengths[name], self._k))
        self._loops.run(means_loop, segment, {**outputs, "means": state["means"]})
        return outputs

    def _filter(self, segment: Segment, state: StateArrays, names: list[str]) -> dict[str, Array]:
        plan = self._runner.plan
        shapes = output_shapes(plan)
        outputs = {name: shapes.allocate(name, plan.count, segment.steps) for name in names}
        self._runner.advance(segment, state, outputs, self._workers, Role.GAINS)
        return outputs

    def error(self) -> float:
        """A rough bound on the gradient's relative error.

        N holds squares, so collinear outputs or a vague prior cost it more than the filter.
        """
        Reh = self._first_roots[:, :_STEPS_JUDGED]
        if self._first_weights is not None:
            Reh = Reh * np.sqrt(self._first_weights[:, :_STEPS_JUDGED])[..., None, :]
        sizes = abs(Reh)
        pivots = sizes.diagonal(0, 2, 3)
        # An output that the others all but predict has a pivot far below the rest of its row.
        from_collinearity = ((sizes.max(3) / pivots) ** 3).max()
        # After a vague prior, a pivot falls far below what it has been.
        is_observed = ~np.isnan(self._runner.y[:, : Reh.shape[1]])
        largest_so_far = np.maximum.accumulate(pivots * is_observed, axis=1)
        from_vagueness = ((largest_so_far / pivots * is_observed) ** 2).max()
        return float(max(from_collinearity, from_vagueness) * np.finfo(float).eps)

    # The backward pass

    def backward(self, take: Callable[[Segment, Arrays], None]) -> tuple[Array, Array]:
        """Hand each block's sums to `take`. Gives r (series, n, k) and N before the first step."""
        count = self._runner.plan.count
        n = self._runner.plan.form.n
        r = np.zeros((count, 1, n, self._k))
        N = np.zeros((count, 1, n, n))
        for segment, outputs in self._tape.backwards():
            if self._substitution is not None:
                for name in self._mean_names:
                    rows = outputs[name].reshape(count, -1, self._k)
                    outputs[name] = (rows @ self._substitution).reshape(outputs[name].shape)
            sums = self._zero_sums(segment)
            self._loops.run(adjoint_loop, segment, {**outputs, **sums, "r": r, "N": N})
            take(segment, sums)
        return r[:, 0], N[:, 0]

    def _zero_sums(self, segment: Segment) -> dict[str, Array]:
        plan = self._runner.plan
        wanted = self.wanted
        shapes: dict[str, Any] = sum_shapes(plan.form.n, plan.form.p, wanted.states, wanted.noisy)
        sums = {}
        for name in wanted.sums:
            steps = segment.steps if name in wanted.by_step else 1
            sums[name] = np.zeros((plan.count, steps, *shapes[name]))
        return sums


def _outputs_for(wanted: Wanted, weighted: bool) -> tuple[list[str], list[str]]:
    """What the backward pass reads: the filter's factors, and the outputs of each of the means."""
    factors = ["innovation_root", "predictor_root"]
    means = ["whitened"]
    if weighted:
        factors.append("innovation_weights")
    if "dF" in wanted.sums or "dH" in wanted.sums:  # only these need the smoothed state
        factors.append("predicted_root")
        means.append("predicted_mean")
        if weighted:
            factors.append("predicted_weights")
    return factors, means


class _Loops:
    """Launches the gradient's kernels, which are laid out as the filter's is."""

    def __init__(self, runner: Runner, wanted: Wanted, workers: Workers) -> None:
        self._runner = runner
        self._workers = workers
        n, p = runner.plan.form.n, runner.plan.form.p
        sized = runner.is_sized(Role.GAINS, records=True)
        self._layout = runner.engine.layout(sized)
        self._pattern = pattern_of(runner)
        self._variant = GradientVariant(
            weighted=runner.plan.rotator.weighted,
            sparse=self._pattern is not None,
            sizes=(n, p, runner.d + 1) if sized else None,
        )
        self.wanted = wanted
        if self._layout.unrolled:  # code that is written out computes all the columns
            self.wanted = wanted._replace(states=slice(0, n), noisy=slice(0, n))

    def run(
        self, loop: Callable[[GradientVariant], None], segment: Segment, arrays: Arrays
    ) -> None:
        """Add the segment's model and data to these arrays, and spread its series over threads."""
        runner = self._runner
        kernel = recipe(loop, self._layout, self._variant).kernel
        given: dict[str, Any] = {name: segment.of(runner.system.inputs[name]) for name in "FHcd"}
        given.update(arrays)
        given["y"] = in_working_type(segment.of(runner.y), runner.plan.dtype)
        given["first_state"] = self.wanted.states.start
        given["first_noisy"] = self.wanted.noisy.start
        if self._pattern is not None:
            given["pattern"] = self._pattern.entries_of_F

        def work(members: Array) -> None:
            call = GRADIENT_LOOP.bind(kernel, {**given, "members": members[:, None]})
            if self._layout.teamed:
                runner.launcher.with_helpers(call)
            else:
                call()

        self._workers.run(
            work,
            segment.members,
            steps=segment.steps,
            lanes=self._layout.lanes,
            seconds=runner.engine.step_seconds,
        )
