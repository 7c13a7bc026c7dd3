"""Care for measurements without noise, where rounding residue could pass for variance."""

from __future__ import annotations

from sqrtkf_kernels.staging import Cell, Condition, Matrix, Size, maximum, select, span, when
from sqrtkf_kernels.weights import UNIT, Weights

from ..arrays._algebra import combined
from .context import Step
from .inputs import Inputs
from .state import State
from .triangles import rounding_level, row_sizes, stands_out, weighted_row_sums
from .variant import Feature


class ExactMeasurements:
    """Judges results against the sizes of the prior and the noise that went into them."""

    def __init__(self, step: Step, inputs: Inputs, prior: State) -> None:
        self._step = step
        self._inputs = inputs
        self._may_occur = step.run.has(Feature.EXACT)
        with when(self._may_occur):
            # The sizes of the rows of Ph, of the terms of H Ph, and of Rh.
            self._prior_sizes = row_sizes(prior.root, prior.weights)
            self._signal_sizes = weighted_row_sums(inputs.H.matrix, lambda j: self._prior_sizes[j])
            self._noise_sizes = row_sizes(inputs.noise.Rh.matrix, inputs.noise.R_weights)

    def has_variance(self, root: Matrix, weights: Weights, k: Size) -> Condition:
        """Whether pivot k of the innovation's factor is more than residue."""
        noise = self._inputs.noise
        p = self._noise_sizes.rows
        verdict = Cell(1.0)  # a number, so that each lane has its own
        with when(self._may_occur):
            noise_size = self._noise_sizes[k]
            has_noise = stands_out(noise.Rh.matrix, noise.R_weights, k, noise_size)
            has_signal = stands_out(root[:, :p], weights, k, self._signal_sizes[k] + noise_size)
            verdict.value = select(has_noise | has_signal, 1.0, 0.0)
        return verdict.value > 0.0

    def clear_residue(self, root: Matrix, weights: Weights) -> None:
        """Zero each row of the next factor that is only the rounding error of its row of F Ph.

        A later step then sees that it measures something known exactly.
        """
        n = root.rows
        with when(self._may_occur):
            growth = self._growth_without_noise(n)
            sizes = row_sizes(root, weights)
            largest = Cell(0.0)
            level = rounding_level(n)
            for i in span(0, n):
                largest.value = maximum(self._prior_sizes[i], largest.value)
            for i in span(0, n):
                # This bound clears most rows of suspicion without a pass over F.
                is_suspect = (sizes[i] > 0.0) & (sizes[i] <= level * largest.value * growth[i])
                with when(is_suspect):
                    terms = self._size_of_terms(i, n)
                    for j in span(0, i + 1):
                        is_residue = is_suspect & (sizes[i] <= level * terms.value)
                        root[i, j] = select(is_residue, 0.0, root[i, j])

    def _growth_without_noise(self, n: Size) -> Matrix:
        """Σ_j |F_ij| for each state i, or zero if noise drives it, as then it is never residue."""
        noise = self._inputs.noise
        F = self._inputs.F
        growth = Matrix.new(n, real=True, cold=True)
        with self._step.if_changed(combined([noise.Qh.sources, F.sources])):
            noise_sizes = row_sizes(noise.Qh.matrix, noise.Q_weights)
            sums = row_sizes(F.matrix, UNIT)
            for i in span(0, n):
                growth[i] = select(noise_sizes[i] > 0.0, 0.0, sums[i])
        return growth

    def _size_of_terms(self, i: Size, n: Size) -> Cell:
        """Of row i of F Ph, before any of them cancel."""
        F = self._inputs.F.matrix
        size = Cell(0.0)
        for j in span(0, n):
            size.value += F[i, j].abs1() * self._prior_sizes[j]
        return size
