"""Random draws from a nonlinear model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.errors import NumericalError, place
from .._base.numbers import Array, all_finite
from .._run.simulation import read_generator, simulate_linear
from .controls import Controls
from .input_noise import check_extent
from .manifold import plus
from .model import NonlinearModel, prior_moments
from .trials import first_estimate
from .user_function import UserFunction


class _Term(NamedTuple):
    """f or h, with the rotations in its value and the inputs that it gets."""

    function: UserFunction
    rotations: tuple[int, ...]
    controls: Controls | None


def simulate_nonlinear(
    model: NonlinearModel, steps: int, rng: Any, inputs: Any
) -> tuple[Array, Array]:
    """With F and H zero, the linear part draws x[0] and the noises. The functions add the rest."""
    controls = model.read_inputs(inputs)
    input_root = model.input_root(controls.form if controls else None)
    mean, _ = first_estimate(*prior_moments(model))
    f, h = model.functions(mean, controls.at(0, 0) if controls else None, with_slopes=False)

    rng = read_generator(rng)
    x, y = simulate_linear(model.linear_part(h.size), steps, rng)
    x, y = x.astype(float), y.astype(float)
    is_batch = x.ndim == 3
    count = len(x) if is_batch else 1
    if controls:
        controls.check_length(count, steps)
    _turn_first_states(model, x)

    transition = _Term(f, model.state_rotations, _with_noise(controls, input_root, count, rng))
    measurement = _Term(h, model.output_space(h.size).rotations, controls)
    if is_batch:
        for series in range(count):
            _add_functions(transition, measurement, x[series], y[series], series)
    else:
        _add_functions(transition, measurement, x, y, series=None)
    return x, y


def _turn_first_states(model: NonlinearModel, x: Array) -> None:
    """The linear part has drawn x0 + δ, and a rotation needs x0 ⊞ δ."""
    if model.state_rotations:
        x0 = model.x0[..., None, :]
        x[..., :1, :] = plus(x0, x[..., :1, :] - x0, model.state_rotations)


def _with_noise(
    controls: Controls | None, root: Array | None, count: int, rng: Any
) -> Controls | None:
    """The inputs that move the state, where `controls` are a sensor's readings of them."""
    if controls is None or root is None:
        return controls
    _, steps, size = controls.stack.shape
    check_extent(root, count, steps)
    noise = root @ rng.standard_normal((count, steps, size, 1))
    return controls._replace(stack=controls.stack + noise[..., 0])


def _add_functions(f: _Term, h: _Term, x: Array, y: Array, series: int | None) -> None:
    """Turn the noises of one series into its states and outputs, in place."""

    def add(term: _Term, t: int, out: Array) -> None:
        g, rotations, controls = term
        u = controls.at(series or 0, t) if controls else None
        try:
            value = g.value(x[t], u)
        except Exception as error:
            raise g.failure(error, t, series) from error
        out[:] = plus(value, out, rotations)
        if all_finite(out) or (term is h and _is_unmeasured(out, u)):
            return
        message = f"{g.name} failed{place(t, series)}: its value is NaN or infinite"
        raise NumericalError(message, t, series)

    for t in range(len(x)):
        add(h, t, out=y[t])  # y[t] = h(x[t]) ⊞ v[t]
        if t + 1 < len(x):
            add(f, t, out=x[t + 1])  # x[t+1] = f(x[t]) ⊞ G w[t]


def _is_unmeasured(y: Array, u: Any) -> bool:
    """Whether all that is not finite in y may be the gap that a NaN in u leaves."""
    return bool(u is not None and np.isnan(u).any() and not np.isinf(y).any())
