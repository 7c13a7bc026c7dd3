"""Random draws: from the model, and from the posterior."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from sqrtkf_kernels.double_double import rounded
from sqrtkf_kernels.stacks import run_recurrence

from .._base.errors import NumericalError, check_count, place
from .._base.memory import require_memory, within_memory
from .._base.numbers import Array
from .._loop.backward import TAPE
from .._model.model import Model
from .._nonlinear.model import NonlinearModel
from .._run.backward import taped_forward, undetermined
from .._run.options import OptionArguments
from .._run.outputs import check_room
from .._run.simulation import COPIES_OF_DRAWS, read_generator, require_finite, standard_normal
from .kinds import kind_of, runner_for


@within_memory
def simulate(
    model: Model | NonlinearModel, steps: int, rng: Any = None, *, inputs: Any = None
) -> tuple[Array, Array]:
    """Draw states x (T, n) and data y (T, p); a per-series model adds a leading axis.

    `rng` is a NumPy generator or a seed. `inputs` are for a nonlinear model.
    """
    return kind_of(model).simulate(model, steps, rng, inputs)


@within_memory
def sample(
    model: Model, y: Any, draws: int, rng: Any = None, **options: Unpack[OptionArguments]
) -> Array:
    """Draw whole paths of the state given y: (draws, T, n), or (draws, B, T, n) for a batch."""
    draws, rng = check_count("draws", draws), read_generator(rng)
    runner = runner_for(model, y, options).with_srcf()
    plan = runner.plan
    n, shape = model.n, (plan.count, plan.steps, model.n, draws)
    check_room(plan, TAPE, plan.steps, runner.d)
    require_memory(
        COPIES_OF_DRAWS * int(np.prod(shape, dtype=float)) * plan.dtype.itemsize,
        "the draws",
        "ask for fewer",
    )
    paths = np.empty(shape, plan.dtype)
    with runner.workers() as workers:
        final, tape = taped_forward(runner, workers)
    if plan.steps and (unseen := undetermined(runner, final)) is not None:
        series = int(np.argwhere(rounded(unseen))[0][0]) if plan.batched else None
        message = f"y leaves a diffuse state undetermined{place(0, series)}, so it cannot be drawn"
        raise NumericalError(message, 0, series)
    latent = np.zeros((plan.count, 1, n + runner.d, draws), plan.dtype)
    white = standard_normal(rng, (plan.count, 1, n, draws), plan.dtype)
    latent[..., :n, :] = np.sqrt(final["weights"])[..., None] * white
    for segment, arrays in tape.backwards():
        members = segment.members
        mean, root, flat, shift, B, C, weights = (arrays[name][members] for name in TAPE)
        q = shift.shape[-1]
        if plan.rotator.weighted:
            C = C * np.sqrt(weights)[..., None, :]
        eta = shift[..., None] + C @ standard_normal(rng, (*shift.shape, draws), plan.dtype)
        B, eta, later = map(np.ascontiguousarray, (B, eta, latent[members, :, :q]))
        run_recurrence(B[:, ::-1], eta[:, ::-1], later)
        latent[members, :, :q] = eta[:, :1]
        basis = np.concatenate([root, flat], -1)
        paths[members, segment.start : segment.stop] = mean[..., None] + basis @ eta
    require_finite(paths, plan.batched)
    return np.ascontiguousarray(np.moveaxis(paths if plan.batched else paths[0], -1, 0))
