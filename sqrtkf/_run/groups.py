"""Series with the same model and the same gaps share one covariance recursion.

The first series of a group leads, and stores its gains. The others follow with their means alone.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from .._base.numbers import Array
from .._base.schedule import Workers
from .._loop.variant import Role
from .outputs import output_shapes
from .runner import Runner
from .segment import Arrays, Segment
from .state import StateArrays

_FEWEST_VECTORS = 2
"""A leader takes a whole vector for itself, so a group needs this many for each lane to gain."""
_OWN_OUTPUTS = ("predicted_mean", "filtered_mean", "innovations", "whitened", "logliks")
"""Those that depend on the values of y."""
_GAINS = ("innovation_root", "innovation_weights", "predictor_root", "gain_root")
"""What followers read of their leader's outputs."""
_ENTRIES_PER_SCAN = 1 << 20
"""Of y, which bounds the memory that the search for gaps takes."""


def shareable(names: Collection[str]) -> set[str]:
    """The outputs that do not depend on the values of y."""
    return {*names} - {*_OWN_OUTPUTS}


class Groups:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._labels = _gap_labels(runner.y, runner.plan.count)

    @classmethod
    def of(cls, runner: Runner) -> Groups | None:
        """None unless the run is a batch whose covariances differ by the gaps alone."""
        plan = runner.plan
        if plan.count <= 1 or plan.collapsed or plan.extended:
            return None
        if plan.builder.correlation != "factor":  # its gains are not among its blocks
            return None
        arrays = [runner.prior.root, *(runner.system.inputs[name] for name in "FGHRQ")]
        if plan.form.forgets:
            arrays.append(runner.system.inputs["forgetting"])
        if runner.prior.flat is not None:
            arrays.append(runner.prior.flat)
        return cls(runner) if all(len(array) == 1 for array in arrays) else None

    @property
    def are_one(self) -> bool:
        """Whether one series leads all the others, in every step."""
        runner = self._runner
        return not runner.d and not self._labels.any() and self._is_large(runner.plan.count)

    def _is_large(self, size: Any) -> Any:
        return size >= _FEWEST_VECTORS * self._runner.engine.lanes**2

    def advance(
        self, segment: Segment, state: StateArrays, outputs: Arrays, workers: Workers, records: bool
    ) -> Segment:
        """Run the large groups among the segment's series. Gives the series that are left."""
        runner = self._runner
        shapes = output_shapes(runner.plan, runner.d)
        own = {name: output for name, output in outputs.items() if name in _OWN_OUTPUTS}
        common = {
            name: shapes.allocate(name, 1, segment.steps) for name in shareable([*_GAINS, *outputs])
        }
        arrays = {**state, **own, **common}
        sized = runner.is_sized(Role.FILTER, records)

        labels = self._labels[segment.members]
        is_large = self._is_large(np.bincount(labels))
        for label in np.flatnonzero(is_large):
            group = segment.members[labels == label]
            lead = runner.engine.forward(Role.FILTER, records=True, sized=sized)
            follow = runner.engine.forward(Role.FOLLOW, records, sized)
            runner.launch(lead, segment._replace(members=group[:1]), arrays, workers)
            runner.launch(follow, segment._replace(members=group[1:]), arrays, workers)
            for name in outputs.keys() - own.keys():
                series = group if len(outputs[name]) > 1 else 0
                outputs[name][series] = common[name][0]
            for name in ("root", "weights"):
                state[name][group] = state[name][group[0]]
        return segment._replace(members=segment.members[~is_large[labels]])


def _gap_labels(y: Array, count: int) -> Array:
    """Equal numbers for series with equal gaps."""
    labels = np.zeros(count, np.int64)
    if len(y) == 1:
        return labels
    steps = _ENTRIES_PER_SCAN // (len(y) * y.shape[2]) + 1
    for start in range(0, y.shape[1], steps):
        gaps = np.isnan(y[:, start : start + steps]).reshape(count, -1)
        if (gaps != gaps[0]).any():
            # A series' label so far and its new gaps, as one opaque value that NumPy can sort.
            keys = np.hstack([labels[:, None].view(np.uint8), np.packbits(gaps, 1)])
            rows = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
            labels = np.unique(rows, return_inverse=True)[1].astype(np.int64)
    return labels
