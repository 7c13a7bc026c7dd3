"""The finite prior that the gradient's filter runs on in place of a diffuse one.

A finite variance adds nothing to an infinite one, and keeps exact measurements regular. Far too
much or too little of it costs digits, so each direction is to show in y about as the noise does.
"""

from __future__ import annotations

import numpy as np

from .._base.numbers import Array
from .._base.triangularize import lower_factor
from .._model.covariances import side_by_side
from .._model.units import largest_over_steps, passed_on, reciprocal
from .._run.runner import Runner
from .._run.system import Prior


def stand_in(runner: Runner, flat: Array) -> tuple[Prior, Array]:
    """The prior, and the deviation (series or 1, d) that it gives to each `flat` direction."""
    inputs = runner.system.inputs
    F = largest_over_steps(inputs["F"])
    H = largest_over_steps(inputs["H"])
    # How far a unit of each state moves y, in units of its noise: at once, or later by way of F.
    visibility = H.swapaxes(2, 3) @ reciprocal(_output_noise(runner, F, H))
    visibility = passed_on(visibility, F.swapaxes(2, 3))
    deviations = reciprocal(visibility.swapaxes(2, 3) @ abs(flat))

    prior = runner.prior
    if runner.plan.form.has_directions:
        root = lower_factor(side_by_side(prior.root, flat * deviations))
    else:  # the directions are states, so this fills their places on the diagonal
        root = prior.root + (flat * deviations) @ flat.swapaxes(2, 3)
    return Prior(prior.mean, root, flat=None), deviations[:, 0, 0]


def _output_noise(runner: Runner, F: Array, H: Array) -> Array:
    """A column with the rough deviation that the noises give each output."""
    inputs = runner.system.inputs
    if runner.plan.form.correlated:  # the input R is then the joint factor
        p = H.shape[2]
        joint = _row_sizes(inputs["R"])
        sensor, process = joint[:, :, :p], joint[:, :, p:]
    else:
        sensor = _row_sizes(inputs["R"])
        process = _row_sizes(inputs["Q"])
    driven = H @ process
    if not driven.all():  # the process noise may take some steps to reach an output
        driven = H @ passed_on(process, F)
    noise: Array = sensor + driven
    if noise.all():
        return noise
    # An output that no noise reaches has only its values to give it a size.
    values = np.fmax.reduce(abs(runner.y), axis=1, initial=0.0)[:, None, :, None]
    return np.where(noise > 0, noise, np.where(values > 0, values, 1.0))


def _row_sizes(factor: Array) -> Array:
    """A column with the rough deviation of each of a factor's rows, in its largest step."""
    return largest_over_steps(factor).sum(3, keepdims=True)
