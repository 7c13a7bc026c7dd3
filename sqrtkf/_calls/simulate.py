"""Random draws: from the model, and from the posterior."""

from __future__ import annotations

from typing import Any, NamedTuple, Unpack

import numpy as np

from sqrtkf_kernels.double_double import rounded
from sqrtkf_kernels.stacks import run_recurrence

from .._base.errors import NumericalError, check_count, place
from .._base.lazy import late_import
from .._base.memory import require_memory, within_memory
from .._base.numbers import Array
from .._estimates.factored import with_weights_folded_in
from .._loop.backward import TAPE
from .._model.model import refuse_forgetting
from .._run.backward import taped_forward, undetermined
from .._run.options import OptionArguments
from .._run.outputs import check_room
from .._run.plan import Plan
from .._run.runner import Runner
from .._run.simulation import COPIES_OF_DRAWS, read_generator, require_finite, standard_normal
from .._run.state import StateArrays
from .kinds import AnyModel, kind_of, runner_for


@within_memory
def simulate(
    model: AnyModel, steps: int, rng: Any = None, *, inputs: Any = None, times: Any = None
) -> tuple[Array, Array]:
    """Draw states x (T, n) and data y (T, p); a per-series model adds a leading axis.

    `rng` is a NumPy generator or a seed. `inputs` are for a nonlinear model, and `times` for a
    continuous one.
    """
    if times is not None:
        model = late_import("_calls.continuous").model_to_simulate(model, steps, times)
    return kind_of(model).simulate(model, steps, rng, inputs)


@within_memory
def sample(
    model: AnyModel, y: Any, draws: int, rng: Any = None, **options: Unpack[OptionArguments]
) -> Array:
    """Draw whole paths of the state given y: (draws, T, n), or (draws, B, T, n) for a batch."""
    refuse_forgetting(model, "sample")
    draws = check_count("draws", draws)
    rng = read_generator(rng)
    runner = runner_for(model, y, options).with_srcf()
    plan = runner.plan
    paths = _room_for_paths(runner, draws)
    with runner.workers() as workers:
        final, tape = taped_forward(runner, workers)
    _require_determined(runner, final)

    eta = _draw_after_last_step(runner, final, draws, rng)
    for segment, arrays in tape.backwards():
        members = segment.members
        taped = _Taped(**{name: arrays[name][members] for name in TAPE})
        q = taped.latent_shift.shape[-1]  # flat directions take part only in the diffuse phase
        etas = _draw_backwards(plan, taped, eta[members, :, :q], rng)
        eta[members, :, :q] = etas[:, :1]
        paths[members, segment.start : segment.stop] = taped.states(etas)
        runner.finish_states(np.moveaxis(paths[:, segment.start : segment.stop], -1, 0), arrays)

    require_finite(paths, plan.batched)
    return np.ascontiguousarray(np.moveaxis(paths if plan.batched else paths[0], -1, 0))


class _Taped(NamedTuple):
    """What the forward pass left for a segment. See `_loop/backward.py` for the latent η."""

    predicted_mean: Array
    predicted_root: Array
    predicted_flat: Array
    latent_shift: Array
    latent_carry: Array
    latent_root: Array
    latent_weights: Array

    def states(self, etas: Array) -> Array:
        """x = predicted mean + basis · η"""
        basis = np.concatenate([self.predicted_root, self.predicted_flat], -1)
        return self.predicted_mean[..., None] + basis @ etas


def _room_for_paths(runner: Runner, draws: int) -> Array:
    """(series, steps, n, draws), if that and the tape fit in memory."""
    plan = runner.plan
    check_room(plan, TAPE, plan.steps, runner.d)
    shape = plan.count, plan.steps, plan.form.n, draws
    path_bytes = int(np.prod(shape, dtype=float)) * plan.dtype.itemsize
    require_memory(COPIES_OF_DRAWS * path_bytes, "the draws", "ask for fewer")
    return np.empty(shape, plan.dtype)


def _require_determined(runner: Runner, final: StateArrays) -> None:
    unseen = undetermined(runner, final) if runner.plan.steps else None
    if unseen is not None:
        series = int(np.argwhere(rounded(unseen))[0][0]) if runner.plan.batched else None
        message = f"y leaves a diffuse state undetermined{place(0, series)}, so it cannot be drawn"
        raise NumericalError(message, 0, series)


def _draw_after_last_step(
    runner: Runner, final: StateArrays, draws: int, rng: np.random.Generator
) -> Array:
    """No data sees this η, so it is independent noise with the weights for its variances."""
    plan = runner.plan
    n = plan.form.n
    eta = np.zeros((plan.count, 1, n + runner.d, draws), plan.dtype)
    white = standard_normal(rng, (plan.count, 1, n, draws), plan.dtype)
    eta[..., :n, :] = np.sqrt(final["weights"])[..., None] * white
    return eta


def _draw_backwards(plan: Plan, taped: _Taped, eta_after: Array, rng: np.random.Generator) -> Array:
    """η = a + B η+ + C ν for each step of a segment, from the η of the step after it."""
    a = taped.latent_shift
    B = np.ascontiguousarray(taped.latent_carry)
    C = taped.latent_root
    if plan.rotator.weighted:
        C = with_weights_folded_in(C, taped.latent_weights)
    draws = eta_after.shape[-1]
    nu = standard_normal(rng, (*a.shape, draws), plan.dtype)
    etas = np.ascontiguousarray(a[..., None] + C @ nu)
    run_recurrence(B[:, ::-1], etas[:, ::-1], np.ascontiguousarray(eta_after))  # adds B η+
    return etas
