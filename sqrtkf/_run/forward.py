"""The forward pass. Series with the same model and gaps share one covariance recursion."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from .._base.numbers import Array
from .._base.schedule import Workers
from .algorithms import SRCF
from .outputs import allocate, check_room
from .runner import Runner, Segment
from .state import StateArrays

_FEWEST_TO_SHARE = 2
"""In vectors of series."""
_OWN_OUTPUTS = ("predicted_mean", "filtered_mean", "innovations", "whitened", "logliks")
_FOLLOWED = ("innovation_root", "innovation_weights", "predictor_root", "gain_root")
_ENTRIES_PER_SCAN = 1 << 20


def forward(
    runner: Runner, names: Collection[str], records: bool = True, window: range | None = None
) -> tuple[StateArrays, dict[str, Array]]:
    """The final state, and these outputs. One that all series share has a single series.

    Outputs cover all steps, or a `window` of whole blocks, with which the pass then ends.
    """
    plan = runner.plan
    if plan.is_small and not plan.traits.has_data and (not runner.d or plan.builder is SRCF):
        state = runner.new_state()
        outputs = (
            {name: allocate(plan, name, 1, plan.steps, runner.d) for name in names} if names else {}
        )
        runner.advance_alone(state, outputs, records)
        return state, outputs
    window, labels, shared = window or range(plan.steps), None, set()
    if (
        plan.count > 1
        and not (plan.collapsed or plan.extended)
        and _has_one_covariance_model(runner)
    ):
        labels = _gap_labels(runner.y, plan.count)
        if not runner.d and not labels.any() and _is_worth(runner, plan.count):
            shared = shareable(names)
    check_room(plan, names, len(window), runner.d, shared)
    state = runner.new_state()
    outputs = {
        name: allocate(plan, name, 1 if name in shared else plan.count, len(window), runner.d)
        for name in names
    }
    with runner.workers() as workers:
        for segment in runner.segments(state, workers):
            if segment.start >= window.stop:
                continue
            part = segment.within(outputs, window)
            if labels is not None and not segment.diffuse:
                segment = _advance_groups(runner, segment, labels, state, part, workers, records)
            if len(segment.members):
                runner.advance(segment, state, part, workers, records=records)
    return state, outputs


def shareable(names: Collection[str]) -> set[str]:
    """The outputs that do not depend on the values of y."""
    return {*names} - {*_OWN_OUTPUTS}


def _has_one_covariance_model(runner: Runner) -> bool:
    arrays = [runner.prior.root, *(runner.system.inputs[name] for name in "FGHRQ")]
    if runner.prior.flat is not None:
        arrays.append(runner.prior.flat)
    return runner.plan.builder.correlation == "factor" and all(len(a) == 1 for a in arrays)


def _is_worth(runner: Runner, members: Any) -> Any:
    return members >= _FEWEST_TO_SHARE * runner.engine.lanes**2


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
    runner: Runner,
    segment: Segment,
    labels: Array,
    state: StateArrays,
    outputs: dict[str, Array],
    workers: Workers,
    records: bool,
) -> Segment:
    """Let the first series of each large group lead the others. Gives the series left over."""
    members, steps = segment.members, segment.stop - segment.start
    own = {name: output for name, output in outputs.items() if name in _OWN_OUTPUTS}
    common = {
        name: allocate(runner.plan, name, 1, steps, runner.d)
        for name in shareable([*_FOLLOWED, *outputs])
    }
    sizes = np.bincount(labels[members])
    sized = runner.is_sized("filter", records)
    for label in np.flatnonzero(_is_worth(runner, sizes)):
        group = members[labels[members] == label]
        leader = runner.engine.forward("filter", True, sized)
        followers = runner.engine.forward("follow", records, sized)
        for code, some in ((leader, group[:1]), (followers, group[1:])):
            runner.launch(code, segment._replace(members=some), {**state, **own, **common}, workers)
        for name in outputs.keys() - own.keys():
            outputs[name][group if len(outputs[name]) > 1 else 0] = common[name][0]
        for name in ("root", "weights"):
            state[name][group] = state[name][group[0]]
    return segment._replace(members=members[~_is_worth(runner, sizes[labels[members]])])
