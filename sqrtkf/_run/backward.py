"""The smoother's two passes. The mathematics is in `_loop/backward.py`."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import LOW, with_low_part

from .._base.errors import NumericalError, place
from .._base.numbers import Array, all_finite, no_data
from .._base.schedule import Workers
from .._loop.backward import TAPE
from .._loop.variant import Role
from .._model.flat import with_infinite_part, without_residue
from .algorithms import SRCF
from .diffuse import unseen_basis
from .forward import forward
from .outputs import check_room, output_shapes, with_low_names
from .runner import Runner
from .segment import Arrays, Segment
from .state import StateArrays, copy_of
from .system import Prior
from .tape import Tape


def smoothed(
    runner: Runner, names: Collection[str], window: range | None = None
) -> tuple[StateArrays, dict[str, Array]]:
    """The filter's final state, and these outputs for all steps or a `window` of whole blocks."""
    plan = runner.plan
    window = window or range(plan.steps)
    is_whole = len(window) == plan.steps
    # A tape of every step would dwarf these outputs.
    checkpoints = [*names] == ["smoothed_mean"] or not is_whole
    outputs = _allocate(runner, names, len(window), beside_tape=not checkpoints)
    written = {name: output for name, output in outputs.items() if name != "smoothed_flat"}
    room = _room_for_predictions(outputs) if is_whole else {}

    with runner.workers(passes=3 if checkpoints else 2) as workers:
        final, tape = taped_forward(runner, workers, checkpoints, room)
        posterior = backward_start(final, runner.d)
        for segment, arrays in tape.backwards(window.start):
            arrays |= segment.within(written, window)
            _smooth_segment(runner, segment, arrays, posterior, workers)

    unseen = undetermined(runner, final)
    if unseen is not None:
        _add_infinite_parts(runner, unseen, window, outputs)
    return final, outputs


def smoothed_moments(runner: Runner) -> tuple[Array, Array, Array | None]:
    """The means of all steps, their factors, and the factors' weights if the rotator has any."""
    names = ["smoothed_mean", "smoothed_root"]
    if runner.plan.rotator.weighted:
        names.append("smoothed_weights")
    _, outputs = smoothed(runner, names)
    return outputs["smoothed_mean"], outputs["smoothed_root"], outputs.get("smoothed_weights")


def _allocate(
    runner: Runner, names: Collection[str], steps: int, beside_tape: bool
) -> dict[str, Array]:
    plan = runner.plan
    taped = with_low_names(TAPE + runner.more_on_tape, plan.extended) if beside_tape else []
    check_room(plan, [*names, *taped], steps, runner.d)
    shapes = output_shapes(plan, runner.d)
    return {name: shapes.allocate(name, plan.count, steps) for name in names}


def _room_for_predictions(outputs: Arrays) -> Arrays:
    """The backward pass turns each prediction into its smoothed estimate, in place."""
    places = {"predicted_mean": "smoothed_mean", "predicted_root": "smoothed_root"}
    return {taped: outputs[name] for taped, name in places.items() if name in outputs}


def taped_forward(
    runner: Runner, workers: Workers, checkpoints: bool = False, room: Arrays | None = None
) -> tuple[StateArrays, Tape]:
    """The forward pass of `srcf`. Arrays in `room`, which cover all steps, hold their outputs."""
    record = partial(_record, runner, workers, room or {})
    tape = Tape(record)
    state = runner.new_state()
    for segment in runner.segments(state, workers):
        if checkpoints:
            tape.keep_checkpoint(segment, state)
            runner.advance(segment, state, {}, workers, Role.SMOOTH)
        else:
            tape.keep_outputs(segment, record(segment, state))
    return state, tape


def _record(
    runner: Runner, workers: Workers, room: Arrays, segment: Segment, state: StateArrays
) -> dict[str, Array]:
    plan = runner.plan
    shapes = output_shapes(plan, runner.d if segment.diffuse else 0)
    outputs = {name: segment.of(whole) for name, whole in room.items()}
    for name in with_low_names(TAPE + runner.more_on_tape, plan.extended):
        if name not in room:
            outputs[name] = shapes.allocate(name, plan.count, segment.steps)
    runner.advance(segment, state, outputs, workers, Role.SMOOTH)
    return outputs


def backward_start(final: StateArrays, d: int) -> dict[str, Array]:
    """After the last step the latent variables have only their prior. Flat ones add nothing."""
    count, _, n = final["mean"].shape
    q = n + d
    shapes = {"mu": (q,), "M": (q, q), "later": (n, q)}
    dtype = final["mean"].dtype
    posterior = {name: np.zeros((count, 1, *shape), dtype) for name, shape in shapes.items()}
    posterior["M_weights"] = np.ones((count, 1, q), final["weights"].dtype)
    if "mean" + LOW in final:
        posterior |= {name + LOW: np.zeros_like(values) for name, values in posterior.items()}
    posterior["M"][..., :n, :n] = np.eye(n)
    with_low_part(posterior, "M_weights")[..., :n] = with_low_part(final, "weights")
    return posterior


def _smooth_segment(
    runner: Runner, segment: Segment, arrays: Arrays, posterior: Arrays, workers: Workers
) -> None:
    code = runner.engine.backward(runner.is_sized(Role.SMOOTH, records=True), segment.diffuse)
    # Outside the diffuse phase only the first n latent variables take part.
    size = runner.model.n + runner.d if segment.diffuse else runner.model.n
    corners = {name: _corner(values, size) for name, values in posterior.items()}
    contiguous = copy_of(corners)
    taken = {name: values for name, values in arrays.items() if name not in runner.more_on_tape}

    def work(members: Array) -> None:
        given = {**taken, **contiguous, "members": members[:, None]}
        runner.launcher.backward(code, given, segment.start)

    workers.run(work, segment.members, segment.steps, code.lanes, runner.engine.step_seconds)
    for name, corner in corners.items():
        corner[segment.members] = values = contiguous[name][segment.members]
        if not all_finite(values):
            first = np.argwhere(~np.isfinite(values))[0][0]
            where = segment.start, int(segment.members[first]) if runner.plan.batched else None
            raise NumericalError(f"the smoothed estimate overflows{place(*where)}", *where)
    if "smoothed_mean" in arrays:
        runner.finish_states(arrays["smoothed_mean"], arrays)


def _corner(stack: Array, size: int) -> Array:
    """The first entries of each vector, or the top left of each matrix."""
    return stack[..., :size] if stack.ndim == 3 else stack[..., :size, :size]


def undetermined(runner: Runner, final: StateArrays) -> Any:
    """The directions of x[0], as (B, 1, n, d), that no measurement ever sees, or None."""
    if runner.prior.flat is None or not unseen_basis(final["flat"]).any():
        return None
    return runner.prior.flat @ unseen_basis(with_low_part(final, "flat"))


def _add_infinite_parts(
    runner: Runner, unseen: Array, window: range, outputs: dict[str, Array]
) -> None:
    if runner.plan.steps:
        unseen = without_residue(unseen, runner.system.inputs["F"], runner.system.inputs["H"])
    flat = _carried_forward(runner, unseen, window)
    if "smoothed_flat" in outputs:
        outputs["smoothed_flat"] = flat
    if "lag_one_cov" in outputs:
        finite = outputs["lag_one_cov"][:, :-1]
        finite[...] = with_infinite_part(finite, flat[:, 1:], flat[:, :-1])


def _carried_forward(runner: Runner, directions: Array, window: range) -> Array:
    """Where F takes these directions of x[0], step by step: a filter without noise or data."""
    plan = runner.plan
    noiseless = runner.model.replace(Q=0, S=None, c=None)
    lead = (plan.count, plan.steps) if plan.batched else (plan.steps,)
    nothing = no_data((*lead, noiseless.p), plan.dtype)
    prior = Prior(np.zeros_like(runner.prior.mean), np.zeros_like(runner.prior.root), directions)
    again = runner.related(noiseless, nothing, plan.options._replace(algorithm=SRCF), prior)
    _, outputs = forward(again, ["predicted_flat"], window=window)
    return outputs["predicted_flat"]
