"""The outputs behind a result's fields: those that were kept, and the others when they are read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from sqrtkf_kernels.double_double import with_low_part

from .._base.errors import check_choice
from .._base.numbers import Array
from .._estimates.factored import FactoredCovariance
from .._run.backward import smoothed
from .._run.forward import forward
from .._run.groups import shareable
from .._run.outputs import check_room, output_shapes, with_low_names
from .._run.runner import Runner
from .._run.state import StateArrays
from .._shortcuts.wide.outputs import BY_OUTPUT, wide_outputs
from .outputs import Unrounded

Fields: TypeAlias = dict[str, tuple[str, ...]]
"""For each name that `keep` takes, the kernels' outputs that make up that field."""

_MOST_BYTES_UNASKED = 1 << 25
"""Reading part of a field computes and keeps all of it, unless that takes more than this."""


def _fields_of_estimate(name: str) -> Fields:
    return {
        name: (f"{name}_mean", f"{name}_root", f"{name}_weights", f"{name}_flat"),
        f"{name}.mean": (f"{name}_mean",),
    }


FILTER_FIELDS: Fields = {
    **_fields_of_estimate("filtered"),
    **_fields_of_estimate("predicted"),
    "innovations": ("innovations",),
    "standardized": ("whitened", "innovation_weights"),
    "gain": ("gain",),
    "logliks": ("logliks",),
}
SMOOTH_FIELDS: Fields = {
    **FILTER_FIELDS,
    **_fields_of_estimate("smoothed"),
    "lag_one_cov": ("lag_one_cov",),
}


def kept_outputs(fields: Fields, main: str, keep: str | Iterable[str] | None) -> tuple[str, ...]:
    """The outputs that `keep` asks for, each once. By default those of the `main` estimate."""
    if keep is None:
        return fields[main]
    if isinstance(keep, str) or not isinstance(keep, Iterable):
        keep = [keep]
    groups = {"all": list(fields), "means": [f"{main}.mean"]}
    chosen = []
    for name in keep:
        check_choice("keep", name, (*groups, *fields))
        chosen += groups.get(name, [name])
    return tuple(dict.fromkeys(output for field in chosen for output in fields[field]))


@cache
def _existing(names: tuple[str, ...], is_diffuse: bool, is_weighted: bool) -> tuple[str, ...]:
    """Only a diffuse start has flat directions, and only a weighted rotator has weights."""
    if not is_diffuse:
        names = tuple(name for name in names if not name.endswith("flat"))
    if not is_weighted:
        names = tuple(name for name in names if not name.endswith("weights"))
    return names


class _Window(NamedTuple):
    """Outputs that make up the covariance of a field, for some consecutive steps."""

    field: str
    steps: range
    outputs: dict[str, Array]


class Store:
    """Keeps a run's outputs, and runs it again for those that it lacks.

    Estimates hold this and not their result, which would make a reference cycle.
    """

    def __init__(self, runner: Runner, fields: Fields) -> None:
        self._runner = runner
        self._fields = fields
        self._is_diffuse = runner.d > 0
        self._is_weighted = runner.plan.rotator.weighted
        self._series = slice(None) if runner.plan.batched else 0
        """The index that leaves an axis for the series only in a batch."""
        self._last_window: _Window | None = None
        self.outputs: dict[str, Array] = {}

    def start(self, names: tuple[str, ...]) -> StateArrays:
        """Take a copy of y, and run for the first time. Gives the final state."""
        runner = self._runner
        names = _existing(names, self._is_diffuse, self._is_weighted)
        if not runner.plan.is_small:  # refuse what cannot fit before y is copied
            check_room(runner.plan, names, runner.plan.steps, runner.d, shareable(names))
        runner.own_data()
        state, self.outputs = self._run(names, is_first=True)
        return state

    # Reading.

    def get(self, field: str) -> list[Any]:
        """The outputs behind a field, with None for those that this run has no use for."""
        names = self._fields[field]
        needed = _existing(names, self._is_diffuse, self._is_weighted)
        outputs = self.outputs
        lacking = [name for name in needed if name not in outputs]
        if lacking:
            _, computed = self._run(lacking)
            outputs.update(computed)
        return [outputs[name][self._series] if name in outputs else None for name in names]

    def output(self, name: str) -> Array:
        """One output of the filter, which is not kept for later."""
        outputs = self.outputs
        if name not in outputs:
            _, outputs = self._run([name])
        return outputs[name][self._series]

    def unrounded(self, field: str) -> Unrounded | None:
        """Of an estimate, if the run is in extended precision. It is not kept for later."""
        if not self._runner.plan.extended:
            return None
        names = f"{field}_mean", f"{field}_root"
        _, outputs = self._run(with_low_names(names, extended=True))
        return Unrounded(*(with_low_part(outputs, name)[self._series] for name in names))

    def covariance(self, field: str, steps: range) -> FactoredCovariance:
        """Of some consecutive steps of an estimate."""
        root, weights, flat = f"{field}_root", f"{field}_weights", f"{field}_flat"
        names = _existing((root, weights, flat), self._is_diffuse, self._is_weighted)
        window = self._window_around(steps, field, names)
        first = window.steps.start
        part = self._series, slice(steps.start - first, steps.stop - first)
        found = {name: window.outputs[name][part] for name in names}
        return FactoredCovariance(found[root], found.get(weights), found.get(flat))

    def _window_around(self, steps: range, field: str, names: tuple[str, ...]) -> _Window:
        """All steps, which are then kept, or the blocks that hold these if all are too large."""
        plan = self._runner.plan
        blocks = _whole_blocks(steps, plan.block_length, plan.steps)
        step_bytes = output_shapes(plan, self._runner.d).step_bytes(names)
        is_small = plan.count * plan.steps * step_bytes <= _MOST_BYTES_UNASKED
        if f"{field}_root" in self.outputs or is_small or len(blocks) == plan.steps:
            self.get(field)
            return _Window(field, range(plan.steps), self.outputs)

        blocks = blocks or range(plan.block_length)  # to a pass, no steps would mean all
        window = self._last_window
        if window is None or window.field != field or window.steps != blocks:
            _, outputs = self._run(names, blocks)
            window = self._last_window = _Window(field, blocks, outputs)
        return window

    # Running. Each of these gives the final state and the outputs.

    def _run(
        self, names: Sequence[str], window: range | None = None, is_first: bool = False
    ) -> tuple[StateArrays, dict[str, Array]]:
        if self._runner.plan.collapsed and any(name in BY_OUTPUT for name in names):
            return self._run_with_wide_outputs(names, is_first)
        if self._fields is FILTER_FIELDS:
            return forward(self._runner, names, window=window)
        return self._run_with_smoother(names, window, is_first)

    def _run_with_wide_outputs(
        self, names: Sequence[str], is_first: bool
    ) -> tuple[StateArrays, dict[str, Array]]:
        """The kernels see collapsed outputs, so what has an entry for each is found apart."""
        wide = [name for name in names if name in BY_OUTPUT]
        others = [name for name in names if name not in BY_OUTPUT]
        if not others and not is_first:  # only the first run's state is read
            return {}, wide_outputs(self._runner, wide)
        state, outputs = self._run(others, is_first=is_first)
        return state, outputs | wide_outputs(self._runner, wide)

    def _run_with_smoother(
        self, names: Sequence[str], window: range | None, is_first: bool
    ) -> tuple[StateArrays, dict[str, Array]]:
        runner = self._runner
        of_smoother = [name for name in names if name.startswith(("smoothed", "lag_one"))]
        of_filter = [name for name in names if name not in of_smoother]
        if not of_smoother:
            return forward(runner, of_filter, window=window)
        smoother = runner.with_srcf()
        # If another algorithm supplies the filter's fields, its assumptions are checked at once.
        must_check = is_first and smoother is not runner
        if not of_filter and not must_check:
            return smoothed(smoother, of_smoother, window)
        state, filter_outputs = forward(runner, of_filter, window=window)
        _, smoother_outputs = smoothed(smoother, of_smoother, window)
        return state, filter_outputs | smoother_outputs


def _whole_blocks(steps: range, length: int, total: int) -> range:
    """The steps of the blocks of this length that hold `steps`, in a run of `total` steps."""
    start = steps.start // length * length
    stop = math.ceil(steps.stop / length) * length
    return range(start, min(stop, total))
