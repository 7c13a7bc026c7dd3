"""Random draws from a nonlinear model."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import NumericalError, place
from .._base.numbers import Array, all_finite
from .._run.simulation import simulate_linear
from .controls import Controls
from .model import NonlinearModel, prior_moments
from .trials import first_estimate
from .user_function import UserFunction


def simulate_nonlinear(
    model: NonlinearModel, steps: int, rng: Any, inputs: Any
) -> tuple[Array, Array]:
    """With F and H zero, the linear part draws x[0] and the noises. The functions add the rest."""
    controls = None if inputs is None else Controls.read(inputs)
    mean, _ = first_estimate(*prior_moments(model))
    f, h = model.functions(mean, controls.at(0, 0) if controls else None, with_slopes=False)

    x, y = simulate_linear(model.linear_part(h.size), steps, rng)
    x, y = x.astype(float), y.astype(float)
    is_batch = x.ndim == 3
    if controls:
        controls.check_length(len(x) if is_batch else 1, steps)
    if is_batch:
        for series in range(len(x)):
            _add_functions(f, h, x[series], y[series], controls, series)
    else:
        _add_functions(f, h, x, y, controls, series=None)
    return x, y


def _add_functions(
    f: UserFunction,
    h: UserFunction,
    x: Array,
    y: Array,
    controls: Controls | None,
    series: int | None,
) -> None:
    """Turn the noises of one series into its states and outputs, in place."""

    def add(g: UserFunction, t: int, u: Any, out: Array) -> None:
        try:
            out += g.value(x[t], u)
        except Exception as error:
            raise g.failure(error, t, series) from error
        if all_finite(out) or (g is h and _is_unmeasured(out, u)):
            return
        message = f"{g.name} failed{place(t, series)}: its value is NaN or infinite"
        raise NumericalError(message, t, series)

    for t in range(len(x)):
        u = controls.at(series or 0, t) if controls else None
        add(h, t, u, out=y[t])  # y[t] = h(x[t]) + v[t]
        if t + 1 < len(x):
            add(f, t, u, out=x[t + 1])  # x[t+1] = f(x[t]) + G w[t]


def _is_unmeasured(y: Array, u: Any) -> bool:
    """Whether all that is not finite in y may be the gap that a NaN in u leaves."""
    return bool(u is not None and np.isnan(u).any() and not np.isinf(y).any())
