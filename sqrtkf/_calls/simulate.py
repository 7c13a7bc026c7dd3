"""Random draws: from the model, and from the posterior."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from sqrtkf_kernels.double_double import rounded
from sqrtkf_kernels.stacks import run_recurrence

from .._base.errors import ModelError, NumericalError, check_count, place
from .._base.memory import require_memory, within_memory
from .._base.numbers import Array, all_finite, working_type
from .._loop.backward import TAPE
from .._model.model import Model, parts_of
from .._nonlinear.controls import Controls
from .._nonlinear.model import NonlinearModel, first_estimate, prior_moments
from .._nonlinear.runner import runner_for
from .._run.backward import Tape
from .._run.options import OptionArguments
from .._run.outputs import check_room
from .._run.system import system_of


@within_memory
def simulate(
    model: Model | NonlinearModel, steps: int, rng: Any = None, *, inputs: Any = None
) -> tuple[Array, Array]:
    """Draw states x (T, n) and data y (T, p); a per-series model adds a leading axis.

    `rng` is a NumPy generator or a seed. `inputs` are for a nonlinear model.
    """
    if isinstance(model, NonlinearModel):
        return _simulate_nonlinear(model, steps, rng, inputs)
    if inputs is not None:
        raise ModelError("inputs are for a NonlinearModel; a Model takes them as c and d")
    parts = parts_of(model)
    steps, rng = check_count("steps", steps), _generator(rng)
    if model.diffuse.any():
        raise ModelError("a diffuse state has no distribution to draw from; give it a P0")
    parts.form.extent.check_steps(steps, "the simulation")
    series, dtype = parts.form.extent.batch_size(None, ""), working_type(parts.form.kind)
    count, n, p = 1 if series is None else series, model.n, model.p
    require_memory(4 * count * steps * (n + p) * dtype.itemsize, "the draws", "ask for fewer steps")
    system = system_of(parts, dtype, True, steps, parts.form.collapsed > 0)
    F, H, R, Q, c, d = (system.inputs[name] for name in "FHRQcd")
    start = system.prior.mean[..., None] + system.prior.root @ _normal(rng, (count, 1, n, 1), dtype)
    white = _normal(rng, (count, steps, p + n, 1), dtype)
    if parts.form.correlated:
        v, u = np.split(R @ white, [p], -2)
    elif system.sensors:
        v, u = system.sensors.std[..., None] * white[..., :p, :], Q @ white[..., p:, :]
    else:
        v, u = R @ white[..., :p, :], Q @ white[..., p:, :]
    x = np.concatenate([start, u + c[..., None]], 1)[:, :steps]
    run_recurrence(F, x[:, 1:], start)
    with np.errstate(all="ignore"):
        y = (H @ x + v)[..., 0] + d
    _require_finite(np.concatenate([x[..., 0], y], -1), series is not None)
    for unknown in parts.unknown.values():
        y = np.where(unknown, np.nan, y)
    return (x[0, ..., 0], y[0]) if series is None else (x[..., 0], y)


def _simulate_nonlinear(
    model: NonlinearModel, steps: int, rng: Any, inputs: Any
) -> tuple[Array, Array]:
    """With F and H zero, the linear part draws x[0] and the noises. The functions add the rest."""
    u = None if inputs is None else Controls.read(inputs)
    mean, _ = first_estimate(*prior_moments(model))
    f, h = model.functions(mean, u and u.at(0, 0), with_slopes=False)
    x, y = (a.astype(float) for a in simulate(model.linear_part(h.size), steps, rng))
    xs, ys = (a if a.ndim == 3 else a[None] for a in (x, y))
    if u:
        u.check_length(len(xs), steps)
    for series, t in np.ndindex(xs.shape[:2]):
        given: Any = u.at(series, t) if u else None
        for g, out in [(h, ys[series, t]), *((f, each) for each in xs[series, t + 1 : t + 2])]:
            where = t, series if x.ndim == 3 else None
            try:
                out += g.value(xs[series, t], given)
            except Exception as error:
                raise g.failure(error, *where) from error
            is_unmeasured = g is h and u and np.isnan(given).any() and not np.isinf(out).any()
            if not all_finite(out) and not is_unmeasured:
                raise NumericalError(
                    f"{g.name} failed{place(*where)}: its value is NaN or infinite", *where
                )
    return x, y


@within_memory
def sample(
    model: Model, y: Any, draws: int, rng: Any = None, **options: Unpack[OptionArguments]
) -> Array:
    """Draw whole paths of the state given y: (draws, T, n), or (draws, B, T, n) for a batch."""
    draws, rng = check_count("draws", draws), _generator(rng)
    runner = runner_for(model, y, options).with_srcf()
    plan = runner.plan
    n, shape = model.n, (plan.count, plan.steps, model.n, draws)
    check_room(plan, TAPE, plan.steps, runner.d)
    require_memory(
        4 * int(np.prod(shape, dtype=float)) * plan.dtype.itemsize, "the draws", "ask for fewer"
    )
    paths = np.empty(shape, plan.dtype)
    with runner.workers() as workers:
        tape = Tape(runner, workers)
    if plan.steps and (unseen := tape.undetermined()) is not None:
        series = int(np.argwhere(rounded(unseen))[0][0]) if plan.batched else None
        message = f"y leaves a diffuse state undetermined{place(0, series)}, so it cannot be drawn"
        raise NumericalError(message, 0, series)
    latent = np.zeros((plan.count, 1, n + runner.d, draws), plan.dtype)
    white = _normal(rng, (plan.count, 1, n, draws), plan.dtype)
    latent[..., :n, :] = np.sqrt(tape.state["weights"])[..., None] * white
    for segment, arrays in tape.backwards():
        members = segment.members
        mean, root, flat, shift, B, C, weights = (arrays[name][members] for name in TAPE)
        q = shift.shape[-1]
        if plan.rotator.weighted:
            C = C * np.sqrt(weights)[..., None, :]
        eta = shift[..., None] + C @ _normal(rng, (*shift.shape, draws), plan.dtype)
        B, eta, later = map(np.ascontiguousarray, (B, eta, latent[members, :, :q]))
        run_recurrence(B[:, ::-1], eta[:, ::-1], later)
        latent[members, :, :q] = eta[:, :1]
        basis = np.concatenate([root, flat], -1)
        paths[members, segment.start : segment.stop] = mean[..., None] + basis @ eta
    _require_finite(paths, plan.batched)
    return np.ascontiguousarray(np.moveaxis(paths if plan.batched else paths[0], -1, 0))


def _generator(rng: Any) -> Any:
    try:
        return rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(f"rng must be a NumPy generator, a seed or None; got {rng!r}") from None


def _normal(rng: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype.kind == "c":
        return (rng.standard_normal((*shape, 2)) * 0.5**0.5).view(complex)[..., 0].astype(dtype)
    return rng.standard_normal(shape).astype(dtype, copy=False)


def _require_finite(draws: Array, batched: bool) -> None:
    if not all_finite(draws):
        series, step = map(int, np.argwhere(~np.isfinite(draws))[0][:2])
        where = step, series if batched else None
        raise NumericalError(f"a draw overflows{place(*where)}", *where)
