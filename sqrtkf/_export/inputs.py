"""An example of a nonlinear model's u, at which its functions are recorded."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array
from .._nonlinear.calling import first_call, needs_input
from .._nonlinear.controls import Controls, read_input
from .._nonlinear.model import NonlinearModel, stated_outputs
from .._nonlinear.staged.irregular import irregular
from .._nonlinear.trials import agree, point_near

_LONGEST_GUESS = 64


def example_inputs(
    model: NonlinearModel, x: Array, std: Array, given: Mapping[str, Any]
) -> Controls | None:
    """From the option `u` or `inputs`, or else from what the functions accept."""
    is_noisy = model.input_noise is not None
    if given.get("inputs") is not None:
        if given.get("u") is not None:
            raise ModelError("give an example of one step's u, or the inputs of a series; not both")
        return Controls.read(given["inputs"], is_noisy)
    u = given.get("u")
    if u is None:
        if not (needs_input(model.f) or needs_input(model.h) or model.input_noise is not None):
            return None
        u = _only_fitting_input(model, point_near(x, std))
    floats, form = read_input("u", u, is_noisy)
    return Controls(floats[None, None], form)


def _only_fitting_input(model: NonlinearModel, x: Array) -> Any:
    """The shortest u that f and h take, provided that they read no more of a longer one."""
    entries = irregular(np.arange(_LONGEST_GUESS)) / 4
    guesses = [entries[0], *(entries[:size] for size in range(1, _LONGEST_GUESS + 1))]
    fitting = [(u, value) for u in guesses if (value := _values(model, x, u)) is not None]
    if fitting:
        shortest, first = fitting[0]
        if all(value.shape == first.shape and agree(value, first) for _, value in fitting):
            return shortest
    raise ModelError(
        "the model takes inputs, whose shape its functions do not tell; give an example as u="
    )


def _values(model: NonlinearModel, x: Array, u: Any) -> Array | None:
    """Of f and h, unless this u does not suit the model."""
    with suppress(Exception), np.errstate(all="ignore"):
        model.input_root(read_input("u", u)[1])
        _, moved = first_call(model.f, x, u, model.n)
        _, seen = first_call(model.h, x, u, stated_outputs(model))
        return np.append(moved, seen)
    return None
