"""Random draws from a `Switching`: a path of the Markov chain, and then each stay in one mode."""

from __future__ import annotations

from itertools import groupby
from typing import Any

import numpy as np

from ..._base.errors import ModelError, check_count
from ..._base.numbers import Array
from ..._calls.kinds import kind_of
from ..._calls.simulate import simulate
from ..._estimates.gaussian import Gaussian
from ..._nonlinear.controls import Controls
from ..._run.simulation import read_generator
from .kind import form_of
from .model import Switching


def simulate_switching(model: Switching, steps: int, rng: Any, inputs: Any) -> tuple[Array, Array]:
    steps = check_count("steps", steps)
    rng = read_generator(rng)
    extents = [form_of(mode).extent for mode in model.models]
    if any(extent.steps or extent.series for extent in extents):
        raise ModelError(
            "simulate takes a Switching whose modes are the same for all steps and series"
        )
    if inputs is not None:
        inputs = _checked_inputs(model, inputs, steps)

    def draw(mode: Any, first: int, stop: int) -> tuple[Array, Array]:
        takes_inputs = inputs is not None and not kind_of(mode).is_linear
        return simulate(
            mode, stop - first, rng, inputs=inputs[first:stop] if takes_inputs else None
        )

    stays: list[tuple[Array, Array]] = []
    start = 0
    for place, stay in groupby(_path_of_modes(model, steps, rng)):
        mode = model.models[place]
        stop = start + len(list(stay))
        if stays:
            # The new mode moves the state into its first step, so it sets out from the one before.
            last_states, _ = stays[-1]
            known = Gaussian(last_states[-1], np.zeros((model.n, 1), last_states.dtype))
            x, y = draw(mode.replace(prior=known), start - 1, stop)
            stays.append((x[1:], y[1:]))
        else:
            stays.append(draw(mode, start, stop))
        start = stop
    states, outputs = zip(*stays or [draw(model.models[0], 0, 0)], strict=True)
    return np.concatenate(states), np.concatenate(outputs)


def _checked_inputs(model: Switching, inputs: Any, steps: int) -> Array:
    if all(kind_of(mode).is_linear for mode in model.models):
        raise ModelError("inputs are for a NonlinearModel, and no mode of this Switching is one")
    controls = Controls.read(inputs)
    controls.check_length(1, steps)
    return controls.as_given()


def _path_of_modes(model: Switching, steps: int, rng: Any) -> list[int]:
    path = []
    chances = model.probabilities
    for level in rng.random(steps):
        bounds = chances.cumsum()
        path.append(int(np.searchsorted(bounds / bounds[-1], level, side="right")))
        chances = model.transitions[path[-1]]
    return path
