"""The forward pass. Series with the same model and gaps share one covariance recursion."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np

from ._job import Job, Segment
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


def forward(job: Job, names: Collection[str], records: bool = True) -> tuple[State, dict[str, Array]]:
    """The final state, and these outputs. One that all series share has a single series."""
    can_share = job.count > 1 and _has_one_covariance_model(job)
    if names:
        check_room(job, names, shared=can_share)
    labels = _gap_labels(job.y, job.count) if can_share else None
    shared = labels is not None and not job.d and not labels.any() and _is_worth(job, job.count)
    if names and can_share and not shared:
        check_room(job, names, shared=False)
    outputs = {
        name: job.allocate(name, _series(job, name, shared), job.steps, job.d) for name in names
    }
    state = job.new_state()
    with job.workers() as workers:
        for segment in job.segments(state, workers):
            part = {name: segment.of(output) for name, output in outputs.items()}
            if labels is not None and not segment.diffuse:
                segment = _advance_groups(job, segment, labels, state, part, workers, records)
            if len(segment.members):
                job.advance(segment, state, part, workers, records=records)
    return state, outputs


def check_room(job: Job, names: Iterable[str], shared: bool = False) -> None:
    size = job.y.size * job.dtype.itemsize
    if job.count * job.steps * (job.model.n + job.model.p) ** 2 > 1 << 16:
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


def _is_worth(job: Job, members: int) -> bool:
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
        for role, some in (("filter", group[:1]), ("follow", group[1:])):
            code = job.engine.forward(role, records or role == "filter", sized)
            job.launch(code, segment._replace(members=some), {**state, **own, **common}, workers)
        for name in outputs.keys() - own.keys():
            outputs[name][group if len(outputs[name]) > 1 else 0] = common[name][0]
        for name in ("root", "weights"):
            state[name][group] = state[name][group[0]]
    return segment._replace(members=members[~_is_worth(job, sizes[labels[members]])])
