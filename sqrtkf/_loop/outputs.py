"""Outputs that are stored alike in the diffuse phase and after it."""

from __future__ import annotations

from collections.abc import Callable

from sqrtkf_kernels.staging import Matrix, Number

from .block_array import BlockArray
from .context import Step
from .inputs import Inputs
from .state import State
from .variant import Role


def store_innovations(step: Step, inputs: Inputs, state: State) -> None:
    def innovations() -> Matrix:
        expected = (inputs.H @ step.term(state.mean)).matrix
        return inputs.where_observed(lambda k: inputs.y.matrix[k] - expected[k])

    step.output("innovations", innovations)


def store_prediction(step: Step, state: State) -> None:
    step.output("predicted_mean", state.mean)
    if step.variant.role is not Role.FOLLOW:
        step.output("predicted_root", state.root)
        step.output("predicted_weights", state.weights, rows=step.run.n)


def store_loglik(step: Step, loglik: Callable[[], Number]) -> None:
    def as_matrix() -> Matrix:
        value = Matrix.new(1, real=True)
        value[0] = loglik().to_working()
        return value

    step.output("logliks", as_matrix)


def store_latent(array: BlockArray, means: Matrix) -> None:
    """The error is root · η. Store a, B and C of η = a + B η+ + C ν; no data sees ν."""
    step = array.step
    B, C, weights = array.latent_blocks()
    step.output("latent_shift", array.latent_rows(means))
    step.output("latent_carry", B)
    step.output("latent_root", C)
    step.output("latent_weights", weights, rows=C.columns)
