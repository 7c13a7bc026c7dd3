"""The forward pass. Series with the same model and gaps share one covariance recursion."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from ._job import ONE_SERIES, Job, Segment, in_working_type
from ._memory import require_memory
from ._numbers import Array
from ._schedule import Workers
from ._state import State

_FEWEST_TO_SHARE = 2
"""In vectors of series."""
_OWN_OUTPUTS = ("predicted_mean", "filtered_mean", "innovations", "whitened", "logliks")
_FOLLOWED = ("innovation_root", "innovation_weights", "predictor_root", "gain_root")
_ENTRIES_PER_SCAN = 1 << 20
LESS = 'ask for less with keep="means" or loglik(), or pass fewer series or steps at a time'


def forward(
    job: Job, names: Collection[str], records: bool = True
) -> tuple[State, dict[str, Array]]:
    """The final state, and these outputs. One that all series share has a single series."""
    if job.is_one_call:
        key = job.is_sized("filter", records), records, *names
        call = job.calls.get(key) or job.calls.setdefault(key, _OneCall(job, names, records))
        return call.run(job)
    labels, shared = None, False
    if job.count > 1 and _has_one_covariance_model(job):
        check_room(job, names, shared=True)
        labels = _gap_labels(job.y, job.count)
        shared = not job.d and not labels.any() and _is_worth(job, job.count)
    check_room(job, names, shared)
    d, state = job.d, job.new_state()
    outputs = {name: job.allocate(name, _series(job, name, shared), job.steps, d) for name in names}
    with job.workers() as workers:
        for segment in job.segments(state, workers):
            part = {name: segment.of(output) for name, output in outputs.items()}
            if labels is not None and not segment.diffuse:
                segment = _advance_groups(job, segment, labels, state, part, workers, records)
            if len(segment.members):
                job.advance(segment, state, part, workers, records=records)
    return state, outputs


class _OneCall:
    """A short series costs less than planning its run, so the plan is kept with the model."""

    def __init__(self, job: Job, names: Collection[str], records: bool) -> None:
        self._code = job.engine.forward("filter", records, job.is_sized("filter", records))
        self._call = self._code.bind({**job.system.inputs, "members": ONE_SERIES[:, None]})
        self._start = job.new_state()
        self._makers: dict[str, Any] = {name: job.maker(name, 1, job.steps) for name in names}

    def run(self, job: Job) -> tuple[State, dict[str, Array]]:
        state, outputs = self._start.copy(), self._makers.copy()
        for name, values in state.items():
            state[name] = values.copy()
        for name, make in outputs.items():
            outputs[name] = make()
        y = in_working_type(job.y, job.dtype)
        call = self._call.replacing(self._code.places, {**state, **outputs, "y": y})
        if status := call():
            raise job.error(status, call)
        return state, outputs


def check_room(job: Job, names: Collection[str], shared: bool = False) -> None:
    if names and not job.is_small:
        size = job.y.size * job.dtype.itemsize
        for name in names:
            shape, dtype = job.output_type(name, job.d)
            size += _series(job, name, shared) * job.steps * math.prod(shape) * dtype.itemsize
        require_memory(size, "the outputs", LESS)


def _series(job: Job, name: str, shared: bool) -> int:
    return 1 if shared and name not in _OWN_OUTPUTS else job.count


def _has_one_covariance_model(job: Job) -> bool:
    arrays = [job.prior.root, *(job.system.inputs[name] for name in "FGHRQ")]
    if job.prior.flat is not None:
        arrays.append(job.prior.flat)
    return job.builder.correlation == "factor" and all(len(a) == 1 for a in arrays)


def _is_worth(job: Job, members: Any) -> Any:
    return members >= _FEWEST_TO_SHARE * job.engine.lanes**2


def _gap_labels(y: Array, count: int) -> Array:
    """Equal numbers for series with equal gaps."""
    labels = np.zeros(count, np.int64)
    steps = _ENTRIES_PER_SCAN // (len(y) * y.shape[2]) + 1
    for start in range(0, y.shape[1] if len(y) > 1 else 0, steps):
        gaps = np.isnan(y[:, start : start + steps]).reshape(count, -1)
        if (gaps != gaps[0]).any():
            keys = np.hstack([labels[:, None].view(np.uint8), np.packbits(gaps, 1)])
            rows = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
            labels = np.unique(rows, return_inverse=True)[1].astype(np.int64)
    return labels


def _advance_groups(
    job: Job,
    segment: Segment,
    labels: Array,
    state: State,
    outputs: dict[str, Array],
    workers: Workers,
    records: bool,
) -> Segment:
    """Let the first series of each large group lead the others. Gives the series left over."""
    members, steps = segment.members, segment.stop - segment.start
    own = {name: output for name, output in outputs.items() if name in _OWN_OUTPUTS}
    common = {name: job.allocate(name, 1, steps, job.d) for name in {*_FOLLOWED, *outputs} - {*own}}
    sizes = np.bincount(labels[members])
    sized = job.is_sized("filter", records)
    for label in np.flatnonzero(_is_worth(job, sizes)):
        group = members[labels[members] == label]
        leader = job.engine.forward("filter", True, sized)
        followers = job.engine.forward("follow", records, sized)
        for code, some in ((leader, group[:1]), (followers, group[1:])):
            job.launch(code, segment._replace(members=some), {**state, **own, **common}, workers)
        for name in outputs.keys() - own.keys():
            outputs[name][group if len(outputs[name]) > 1 else 0] = common[name][0]
        for name in ("root", "weights"):
            state[name][group] = state[name][group[0]]
    return segment._replace(members=members[~_is_worth(job, sizes[labels[members]])])
