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
    (mean, root, _), inputs = runner.prior, runner.system.inputs
    F, H = largest_over_steps(inputs["F"]), largest_over_steps(inputs["H"])
    shown = H.swapaxes(2, 3) @ reciprocal(_output_noise(runner, F, H))
    shown = passed_on(shown, F.swapaxes(2, 3))
    deviations = reciprocal(shown.swapaxes(2, 3) @ abs(flat))
    if runner.plan.form.has_directions:
        root = lower_factor(side_by_side(root, flat * deviations))
    else:
        root = root + (flat * deviations) @ flat.swapaxes(2, 3)
    return Prior(mean, root, None), deviations[:, 0, 0]


def _output_noise(runner: Runner, F: Array, H: Array) -> Array:
    """A column with the rough deviation that the noises give each output."""
    inputs, p = runner.system.inputs, H.shape[2]
    rows = largest_over_steps(inputs["R"]).sum(3, keepdims=True)
    if runner.plan.form.correlated:
        sensor, process = rows[:, :, :p], rows[:, :, p:]
    else:
        sensor, process = rows, largest_over_steps(inputs["Q"]).sum(3, keepdims=True)
    driven = H @ process
    if not driven.all():
        driven = H @ passed_on(process, F)
    noise: Array = sensor + driven
    if noise.all():
        return noise
    # An output that no noise reaches has only its values to give it a size.
    values = np.fmax.reduce(abs(runner.y), 1, initial=0.0)[:, None, :, None]
    return np.where(noise > 0, noise, np.where(values > 0, values, 1.0))
