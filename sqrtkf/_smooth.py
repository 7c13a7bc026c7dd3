"""The smoother and its result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Unpack

import numpy as np

from ._dask import lazily
from ._engine import SRCF
from ._errors import NumericalError, place
from ._filter import FilterResult, _estimate
from ._forward import check_room, forward
from ._gaussian import Gaussian, with_infinite_part
from ._job import Job, Segment
from ._lazy import lazy
from ._loop.backward import TAPE
from ._model import Model
from ._numbers import Array, all_finite, is_dask, no_data
from ._options import OptionArguments, read_options
from ._schedule import Workers
from ._state import State
from ._system import Prior


class Tape:
    """The forward pass of `srcf`, with what the backward pass needs of each step.

    A `frugal` tape keeps only the state at the start of each segment, and runs it again. Arrays
    in `room`, which cover all steps, are used instead of new ones.
    """

    def __init__(
        self, job: Job, workers: Workers, frugal: bool = False, room: dict[str, Array] | None = None
    ) -> None:
        self._room = room or {}
        self._job, self._workers, self._frugal = job, workers, frugal
        self.state = job.new_state()
        self._entries: list[tuple[Segment, dict[str, Array]]] = []
        for segment in job.segments(self.state, workers):
            if frugal:
                self._entries.append((segment, {name: a.copy() for name, a in self.state.items()}))
                job.advance(segment, self.state, {}, workers, "smooth")
            else:
                self._entries.append((segment, self._record(segment, self.state)))

    def _record(self, segment: Segment, state: State) -> dict[str, Array]:
        job, steps = self._job, segment.stop - segment.start
        d = job.d if segment.diffuse else 0
        arrays = {name: segment.of(whole) for name, whole in self._room.items()}
        arrays |= {name: job.allocate(name, job.count, steps, d) for name in TAPE - arrays.keys()}
        job.advance(segment, state, arrays, self._workers, "smooth")
        return arrays

    def backwards(self) -> Iterator[tuple[Segment, dict[str, Array]]]:
        while self._entries:
            segment, kept = self._entries.pop()
            yield segment, self._record(segment, kept) if self._frugal else kept

    def undetermined(self) -> Array | None:
        """The directions of x[0], as (B, 1, n, d), that no measurement ever sees."""
        job, n = self._job, self._job.model.n
        if job.prior.flat is None or not (basis := self.state["flat"][..., n:-1, :]).any():
            return None
        return job.prior.flat @ basis


def _smoothed(job: Job, names: list[str]) -> tuple[State, dict[str, Array]]:
    frugal = names == ["smoothed_mean"]
    check_room(job, names if frugal else [*names, *TAPE])
    outputs = {name: job.allocate(name, job.count, job.steps, job.d) for name in names}
    with job.workers(passes=2 + frugal) as workers:
        # The backward pass turns each prediction into its smoothed estimate, in place.
        parts = [part for part in ("mean", "root") if f"smoothed_{part}" in outputs]
        room = {f"predicted_{part}": outputs[f"smoothed_{part}"] for part in parts}
        tape = Tape(job, workers, frugal, room)
        carried = _backward_start(job, tape.state)
        for segment, arrays in tape.backwards():
            arrays.update(
                {name: segment.of(outputs[name]) for name in outputs.keys() - {"smoothed_flat"}}
            )
            _step_back(job, segment, arrays, carried, workers)
    if (unseen := tape.undetermined()) is not None:
        flat = _carried_forward(job, unseen)
        if "smoothed_flat" in outputs:
            outputs["smoothed_flat"] = flat
        if "lag_one_cov" in outputs:
            finite = outputs["lag_one_cov"][:, :-1]
            finite[...] = with_infinite_part(finite, flat[:, 1:], flat[:, :-1])
    return tape.state, outputs


def _carried_forward(job: Job, directions: Array) -> Array:
    """Where F takes these directions of x[0], step by step."""
    bare = job.model.replace(Q=0, S=None, c=None, P0=0)
    lead = (job.count,) * job.batched
    again = Job(
        bare, no_data((*lead, job.steps, bare.p), job.dtype), job.options._replace(algorithm=SRCF)
    )
    again.start_from(Prior(np.zeros_like(job.prior.mean), again.prior.root, directions))
    return forward(again, ["predicted_flat"])[1]["predicted_flat"]


def _backward_start(job: Job, final: State) -> dict[str, Array]:
    """After the last step the latent variables have only their prior. Flat ones add nothing."""
    n, q, lead = job.model.n, job.model.n + job.d, (job.count, 1)
    shapes = {"mu": (q,), "M": (q, q), "later": (n, q)}
    carried = {name: np.zeros(lead + shape, job.dtype) for name, shape in shapes.items()}
    carried["M_weights"] = np.ones((*lead, q), final["weights"].dtype)
    carried["M"][..., :n, :n], carried["M_weights"][..., :n] = np.eye(n), final["weights"]
    return carried


def _step_back(
    job: Job,
    segment: Segment,
    arrays: dict[str, Array],
    carried: dict[str, Array],
    workers: Workers,
) -> None:
    code = job.engine.backward(job.is_sized("smooth", True), segment.diffuse)
    # Outside the diffuse phase only the first n latent variables take part.
    used = slice(None if segment.diffuse else job.model.n)
    parts = {name: a[(..., *[used] * (a.ndim - 2))] for name, a in carried.items()}
    state = {name: part.copy() for name, part in parts.items()}

    def work(members: Array) -> None:
        code.bind({**arrays, **state, "members": members[:, None]})()

    steps = segment.stop - segment.start
    workers.run(work, segment.members, steps, code.lanes, job.engine.step_seconds)
    for name, part in parts.items():
        part[segment.members] = values = state[name][segment.members]
        if not all_finite(values):
            first = np.argwhere(~np.isfinite(values))[0][0]
            where = segment.start, int(segment.members[first]) if job.batched else None
            raise NumericalError(f"the smoothed estimate overflows{place(*where)}", *where)


class SmoothResult(FilterResult):
    """What `smooth` gives: all of `filter`'s fields, `smoothed` and `lag_one_cov`."""

    _OWN_FIELDS: ClassVar = {**_estimate("smoothed"), "lag_one_cov": ("lag_one_cov",)}
    _FIELDS: ClassVar = {**FilterResult._FIELDS, **_OWN_FIELDS}
    _MAIN = "smoothed"

    def _run(self, names: Sequence[str]) -> State:
        own = [name for name in names if name.startswith(("smoothed", "lag_one"))]
        others = [name for name in names if name not in own]
        if not own:
            return super()._run(others)
        job = self._job.with_srcf()
        # Another algorithm supplies the filter's fields, so its assumptions are checked at once.
        filtered = super()._run(others) if others or job is not self._job else None
        state, outputs = _smoothed(job, own)
        self._outputs.update(outputs)
        return filtered or state

    @lazy
    def smoothed(self) -> Gaussian:
        """x[t] given all of y."""
        return self._gaussian("smoothed")

    @property
    def lag_one_cov(self) -> Array:
        """cov(x[t+1], x[t]) given all of y, for t up to T - 2."""
        return self._get("lag_one_cov")[0][..., :-1, :, :]


def smooth(
    model: Model,
    y: Any,
    *,
    keep: str | Iterable[str] | None = None,
    **options: Unpack[OptionArguments],
) -> SmoothResult:
    """Estimate each state from all the data. The arguments are those of `filter`.

    By default "smoothed" is kept; keep="means" keeps the smoothed means alone.
    """
    if is_dask(y):
        return lazily(smooth, model, y, options, keep=keep)
    return SmoothResult(Job(model, y, read_options(options)), keep)
