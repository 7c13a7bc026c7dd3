"""The smoother's two passes."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import LOW, with_low_part

from .._base.errors import NumericalError, place
from .._base.numbers import Array, all_finite, no_data
from .._base.schedule import Workers
from .._loop.backward import TAPE
from .._model.flat import with_infinite_part, without_residue
from .algorithms import SRCF
from .forward import forward
from .outputs import allocate, check_room, in_full
from .runner import Runner, Segment
from .state import StateArrays
from .system import Prior


class Tape:
    """The forward pass of `srcf`, with what the backward pass needs of each step.

    A `frugal` tape keeps only the state at the start of each segment, and runs it again. Arrays
    in `room`, which cover all steps, are used instead of new ones.
    """

    def __init__(
        self,
        runner: Runner,
        workers: Workers,
        frugal: bool = False,
        room: dict[str, Array] | None = None,
    ) -> None:
        self._room = room or {}
        self._runner, self._workers, self._frugal = runner, workers, frugal
        self.state = runner.new_state()
        self._entries: list[tuple[Segment, dict[str, Array]]] = []
        for segment in runner.segments(self.state, workers):
            if frugal:
                self._entries.append((segment, {name: a.copy() for name, a in self.state.items()}))
                runner.advance(segment, self.state, {}, workers, "smooth")
            else:
                self._entries.append((segment, self._record(segment, self.state)))

    def _record(self, segment: Segment, state: StateArrays) -> dict[str, Array]:
        runner, steps = self._runner, segment.stop - segment.start
        d = runner.d if segment.diffuse else 0
        arrays = {name: segment.of(whole) for name, whole in self._room.items()}
        arrays |= {
            name: allocate(runner.plan, name, runner.plan.count, steps, d)
            for name in in_full(TAPE, runner.plan.extended) - arrays.keys()
        }
        runner.advance(segment, state, arrays, self._workers, "smooth")
        return arrays

    def backwards(self, first: int = 0) -> Iterator[tuple[Segment, dict[str, Array]]]:
        """The segments from the last down to the one that starts at step `first`."""
        while self._entries:
            segment, kept = self._entries.pop()
            if segment.start >= first:
                yield segment, self._record(segment, kept) if self._frugal else kept

    def undetermined(self) -> Any:
        """The directions of x[0], as (B, 1, n, d), that no measurement ever sees, or None."""
        runner, n = self._runner, self._runner.model.n
        if runner.prior.flat is None or not self.state["flat"][..., n:-1, :].any():
            return None
        return runner.prior.flat @ with_low_part(self.state, "flat")[..., n:-1, :]


def smoothed(
    runner: Runner, names: Collection[str], window: range | None = None
) -> tuple[StateArrays, dict[str, Array]]:
    """The filter's final state, and these outputs for all steps or a `window` of whole blocks."""
    plan, window = runner.plan, window or range(runner.plan.steps)
    frugal = [*names] == ["smoothed_mean"] or len(window) < plan.steps
    check_room(
        plan, names if frugal else [*names, *in_full(TAPE, plan.extended)], len(window), runner.d
    )
    outputs = {name: allocate(plan, name, plan.count, len(window), runner.d) for name in names}
    written = {name: a for name, a in outputs.items() if name != "smoothed_flat"}
    with runner.workers(passes=2 + frugal) as workers:
        # The backward pass turns each prediction into its smoothed estimate, in place.
        parts = [part for part in ("mean", "root") if f"smoothed_{part}" in outputs]
        room = {f"predicted_{part}": outputs[f"smoothed_{part}"] for part in parts}
        tape = Tape(runner, workers, frugal, room if len(window) == plan.steps else None)
        carried = backward_start(tape.state, runner.d)
        for segment, arrays in tape.backwards(window.start):
            _step_back(runner, segment, arrays | segment.within(written, window), carried, workers)
    if (unseen := tape.undetermined()) is not None:
        if plan.steps:
            unseen = without_residue(unseen, *(runner.system.inputs[name] for name in "FH"))
        flat = _carried_forward(runner, unseen, window)
        if "smoothed_flat" in outputs:
            outputs["smoothed_flat"] = flat
        if "lag_one_cov" in outputs:
            finite = outputs["lag_one_cov"][:, :-1]
            finite[...] = with_infinite_part(finite, flat[:, 1:], flat[:, :-1])
    return tape.state, outputs


def _carried_forward(runner: Runner, directions: Array, window: range) -> Array:
    """Where F takes these directions of x[0], step by step."""
    plan, (mean, root, _) = runner.plan, runner.prior
    bare = runner.model.replace(Q=0, S=None, c=None)
    nothing = no_data((*(plan.count,) * plan.batched, plan.steps, bare.p), plan.dtype)
    prior = Prior(np.zeros_like(mean), np.zeros_like(root), directions)
    again = Runner(bare, nothing, plan.options._replace(algorithm=SRCF), prior=prior)
    return forward(again, ["predicted_flat"], window=window)[1]["predicted_flat"]


def backward_start(final: StateArrays, d: int) -> dict[str, Array]:
    """After the last step the latent variables have only their prior. Flat ones add nothing."""
    lead, n, dtype = final["mean"].shape[:2], final["mean"].shape[2], final["mean"].dtype
    q = n + d
    shapes = {"mu": (q,), "M": (q, q), "later": (n, q)}
    carried = {name: np.zeros(lead + shape, dtype) for name, shape in shapes.items()}
    carried["M_weights"] = np.ones((*lead, q), final["weights"].dtype)
    if f"mean{LOW}" in final:
        carried |= {name + LOW: np.zeros_like(values) for name, values in carried.items()}
    carried["M"][..., :n, :n] = np.eye(n)
    with_low_part(carried, "M_weights")[..., :n] = with_low_part(final, "weights")
    return carried


def _step_back(
    runner: Runner,
    segment: Segment,
    arrays: dict[str, Array],
    carried: dict[str, Array],
    workers: Workers,
) -> None:
    sized = runner.is_sized("smooth", True)
    code = runner.engine.backward(sized, segment.diffuse)
    # Outside the diffuse phase only the first n latent variables take part.
    used = slice(None if segment.diffuse else runner.model.n)
    parts = {name: a[(..., *[used] * (a.ndim - 2))] for name, a in carried.items()}
    state = {name: part.copy() for name, part in parts.items()}

    def work(members: Array) -> None:
        tape = {**arrays, "members": members[:, None]}
        runner.launcher.backward(code, sized, segment.diffuse, tape, state, segment.start)

    steps = segment.stop - segment.start
    workers.run(work, segment.members, steps, code.lanes, runner.engine.step_seconds)
    for name, part in parts.items():
        part[segment.members] = values = state[name][segment.members]
        if not all_finite(values):
            first = np.argwhere(~np.isfinite(values))[0][0]
            where = segment.start, int(segment.members[first]) if runner.plan.batched else None
            raise NumericalError(f"the smoothed estimate overflows{place(*where)}", *where)
