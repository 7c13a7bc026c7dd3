"""Care for measurements without noise, where rounding residue could pass for variance."""

from __future__ import annotations

from sqrtkf_kernels.staging import Cell, Condition, Matrix, Size, maximum, select, span, when
from sqrtkf_kernels.weights import UNIT, Weights

from ..arrays._algebra import combined
from .context import Step
from .inputs import Inputs
from .state import State
from .triangles import reach, rounding_level, row_sizes, stands_out
from .variant import Feature


class ExactMeasurements:
    """Judges results against the sizes of the prior and the noise that went into them."""

    def __init__(self, step: Step, inputs: Inputs, prior: State) -> None:
        self._step, self._inputs = step, inputs
        self._occur = step.run.has(Feature.EXACT)
        with when(self._occur):
            self._before = row_sizes(prior.root, prior.weights)
            self._seen = reach(inputs.H.matrix, self._before.__getitem__)
            self._noise_sizes = row_sizes(inputs.noise.Rh.matrix, inputs.noise.R_weights)

    def has_variance(self, root: Matrix, weights: Weights, k: Size) -> Condition:
        """Whether pivot k of the innovation's factor is more than residue."""
        noise, verdict = self._inputs.noise, Cell(1.0)
        with when(self._occur):
            size, p = self._noise_sizes[k], self._noise_sizes.rows
            sound = stands_out(noise.Rh.matrix, noise.R_weights, k, size)
            sound |= stands_out(root[:, :p], weights, k, self._seen[k] + size)
            verdict.value = select(sound, 1.0, 0.0)
        return verdict.value > 0.0

    def clear_residue(self, root: Matrix, weights: Weights) -> None:
        """In the next factor, so that a later step sees it measures something known exactly."""
        noise, F, n = self._inputs.noise, self._inputs.F, root.rows
        with when(self._occur):
            # For a state without noise, a bound on what F makes of sizes up to 1.
            bounds = Matrix.new(n, real=True, cold=True)
            with self._step.if_changed(combined([noise.Qh.sources, F.sources])):
                driven, sums = (
                    row_sizes(noise.Qh.matrix, noise.Q_weights),
                    row_sizes(F.matrix, UNIT),
                )
                for i in span(0, n):
                    bounds[i] = select(driven[i] > 0.0, 0.0, sums[i])
            after, largest, level = row_sizes(root, weights), Cell(0.0), rounding_level(n)
            for i in span(0, n):
                largest.value = maximum(self._before[i], largest.value)
            for i in span(0, n):
                with when(
                    is_small := (after[i] > 0.0) & (after[i] <= level * largest.value * bounds[i])
                ):
                    moved = Cell(0.0)
                    for j in span(0, n):
                        moved.value += F.matrix[i, j].abs1() * self._before[j]
                    for j in span(0, i + 1):
                        is_residue = is_small & (after[i] <= level * moved.value)
                        root[i, j] = select(is_residue, 0.0, root[i, j])
