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
    if any(form.extent.steps or form.extent.series for form in map(form_of, model.models)):
        raise ModelError(
            "simulate takes a Switching whose modes are the same for all steps and series"
        )
    if inputs is not None:
        inputs = _checked_inputs(model, inputs, steps)
    if not steps:
        return simulate(model.models[0], 0, rng)

    states: list[Array] = []
    outputs: list[Array] = []
    for place, stay in groupby(_path_of_modes(model, steps, rng)):
        its_steps = range(len(states), len(states) + len(list(stay)))
        last_state = states[-1] if states else None
        x, y = _draw_stay(model.models[place], its_steps, last_state, rng, inputs)
        states.extend(x)
        outputs.extend(y)
    return np.array(states), np.array(outputs)


def _draw_stay(
    mode: Any, steps: range, last_state: Array | None, rng: Any, inputs: Array | None
) -> tuple[Array, Array]:
    first = steps.start
    if last_state is not None:
        # The mode moves the state into its first step, so it sets out from the one before.
        known = Gaussian(last_state, np.zeros((mode.n, 1), last_state.dtype))
        mode = mode.replace(prior=known)
        first -= 1
    u = None if inputs is None or kind_of(mode).is_linear else inputs[first : steps.stop]
    x, y = simulate(mode, steps.stop - first, rng, inputs=u)
    return x[-len(steps) :], y[-len(steps) :]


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
