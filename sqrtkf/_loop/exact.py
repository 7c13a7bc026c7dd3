"""Care for measurements without noise, where rounding residue could pass for variance."""

from __future__ import annotations

from sqrtkf_kernels.staging import Cell, Matrix, Number, Size, negate, select, span, total, when

from .context import Step
from .inputs import Inputs
from .state import Innovation, State
from .triangles import rounding_level, row_sizes, stands_out
from .variant import Failure, Feature


def check_exact_measurements(
    step: Step, inputs: Inputs, prior: State, innovation: Innovation, result: State
) -> None:
    """Refuse an innovation variance that is only residue, and clear such rows of the next factor.

    Clearing them lets a later step see that it measures something already known exactly.
    """
    if step.run.has(Feature.EXACT) is False:
        return
    with when(step.run.has(Feature.EXACT)):
        noise, before = inputs.noise, row_sizes(prior.root, prior.weights)

        def reach(M: Matrix, i: Size, start: Number) -> Number:
            return total(0, M.columns, lambda j: M[i, j].abs1() * before[j], start)

        noise_sizes, regular = row_sizes(noise.Rh.matrix, noise.R_weights), Cell(1.0)
        for k in span(0, step.run.p):
            size = reach(inputs.H.matrix, k, noise_sizes[k])
            sound = stands_out(noise.Rh.matrix, noise.R_weights, k, noise_sizes[k])
            sound |= stands_out(innovation.root, innovation.weights, k, size)
            if innovation.diffuse is not None:
                sound |= innovation.diffuse[k, 0] > 0.0
            regular.value = select(sound, regular.value, 0.0)
        step.require(regular.value > 0.0, Failure.SINGULAR_INNOVATION)
        after = row_sizes(result.root, result.weights)
        driven = row_sizes(noise.Qh.matrix, noise.Q_weights)
        for i in span(0, step.run.n):
            level = rounding_level(step.run.n) * reach(inputs.F.matrix, i, driven[i])
            residue = (after[i] <= level) & negate(driven[i] > 0.0)
            with when(residue):
                for j in span(0, i + 1):
                    result.root[i, j] = select(residue, 0.0, result.root[i, j])
