"""Random draws from a linear model."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqrtkf_kernels.stacks import run_recurrence

from .._base.errors import ModelError, NumericalError, check_count, place
from .._base.memory import require_memory
from .._base.numbers import Array, all_finite, converted, real_type, working_type
from .._model.model import Model, parts_of, refuse_forgetting
from .._model.parts import Parts
from .system import System, pack, system_of

COPIES_OF_DRAWS = 4
"""About how many arrays of the result's size are alive at once."""


def simulate_linear(model: Model, steps: int, rng: Any) -> tuple[Array, Array]:
    """The states and the data."""
    parts = parts_of(model)
    steps = check_count("steps", steps)
    rng = read_generator(rng)
    refuse_forgetting(model, "simulate")
    if model.diffuse.any():
        raise ModelError("a diffuse state has no distribution to draw from; give it a P0")
    parts.form.extent.check_steps(steps, "the simulation")
    series = parts.form.extent.batch_size(None, "")
    count = 1 if series is None else series
    dtype = working_type(parts.form.number_type)
    size = count * steps * (model.n + model.p) * dtype.itemsize
    require_memory(COPIES_OF_DRAWS * size, "the draws", "ask for fewer steps")

    x, y = _draw(parts, rng, count, steps, dtype)
    require_finite(np.concatenate([x, y], -1), batched=series is not None)
    for gaps in parts.undefined_outputs.values():
        y = np.where(gaps, np.nan, y)
    return (x[0], y[0]) if series is None else (x, y)


def _draw(parts: Parts, rng: Any, count: int, steps: int, dtype: np.dtype) -> tuple[Array, Array]:
    n, p = parts.form.n, parts.form.p
    packed = pack if parts.form.is_wide else system_of  # a wide R is not written out
    system = packed(parts, dtype, reduced=True, steps=steps)
    inputs, prior = system.inputs, system.prior
    start = prior.mean[..., None] + prior.root @ standard_normal(rng, (count, 1, n, 1), dtype)
    v, Gu = _noises(parts, system, standard_normal(rng, (count, steps, p + n, 1), dtype))
    # x[t+1] = F x[t] + (c + G u[t]), in place
    x = np.concatenate([start, Gu + inputs["c"][..., None]], 1)[:, :steps]
    run_recurrence(inputs["F"], x[:, 1:], start)
    with np.errstate(all="ignore"):
        y = (inputs["H"] @ x + v)[..., 0] + inputs["d"]
    return x[..., 0], y


def _noises(parts: Parts, system: System, white: Array) -> tuple[Array, Array]:
    """v and G u, as columns."""
    p, inputs = parts.form.p, system.inputs
    if parts.form.correlated:
        both = inputs["R"] @ white
        return both[..., :p, :], both[..., p:, :]
    if parts.form.is_wide:
        std = converted("R", parts.stacks["std"], real_type(white.dtype))
        v = std[..., None] * white[..., :p, :]
    else:
        v = inputs["R"] @ white[..., :p, :]
    return v, inputs["Q"] @ white[..., p:, :]


def read_generator(rng: Any) -> Any:
    try:
        return rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(f"rng must be a NumPy generator, a seed or None; got {rng!r}") from None


def standard_normal(rng: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """A complex number has half of its unit variance in each part."""
    if dtype.kind == "c":
        return (rng.standard_normal((*shape, 2)) * 0.5**0.5).view(complex)[..., 0].astype(dtype)
    return rng.standard_normal(shape).astype(dtype, copy=False)


def require_finite(draws: Array, batched: bool) -> None:
    """For draws of shape (series, steps, ...)."""
    if not all_finite(draws):
        series, step = map(int, np.argwhere(~np.isfinite(draws))[0][:2])
        where = step, series if batched else None
        raise NumericalError(f"a draw overflows{place(*where)}", *where)
