"""The outputs behind a result's fields: those that were kept, and the others when they are read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, TypeAlias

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

Fields: TypeAlias = dict[str, tuple[str, ...]]

_MOST_BYTES_UNASKED = 1 << 25
"""Reading part of a field computes and keeps all of it, unless that takes more than this."""


def _estimate(name: str) -> Fields:
    parts = tuple(f"{name}_{part}" for part in ("mean", "root", "weights", "flat"))
    return {name: parts, f"{name}.mean": parts[:1]}


FILTER_FIELDS: Fields = {
    **_estimate("filtered"),
    **_estimate("predicted"),
    "innovations": ("innovations",),
    "standardized": ("whitened", "innovation_weights"),
    "gain": ("gain",),
    "logliks": ("logliks",),
}
SMOOTH_FIELDS: Fields = {**FILTER_FIELDS, **_estimate("smoothed"), "lag_one_cov": ("lag_one_cov",)}


def kept_outputs(fields: Fields, main: str, keep: str | Iterable[str] | None) -> tuple[str, ...]:
    if keep is None:
        return fields[main]
    groups, chosen = {"all": list(fields), "means": [f"{main}.mean"]}, []
    for name in keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
        check_choice("keep", name, (*groups, *fields))
        chosen += groups.get(name, [name])
    return tuple(dict.fromkeys(output for field in chosen for output in fields[field]))


@cache
def _existing(names: tuple[str, ...], diffuse: bool, weighted: bool) -> tuple[str, ...]:
    absent = ("flat",) * (not diffuse) + ("weights",) * (not weighted)
    return tuple(name for name in names if not name.endswith(absent))


class Store:
    """Estimates hold this and not their result, which would make a cycle."""

    def __init__(self, runner: Runner, fields: Fields) -> None:
        self._runner, self._fields = runner, fields
        self._form = runner.d > 0, runner.plan.rotator.weighted
        self.outputs: dict[str, Array] = {}
        self._recent: tuple[str, range, dict[str, Array]] = "", range(0), {}

    def start(self, names: tuple[str, ...]) -> StateArrays:
        """Take a copy of y, and run for the first time."""
        runner, names = self._runner, _existing(names, *self._form)
        if not runner.plan.is_small:  # a first look, before y is read
            check_room(runner.plan, names, runner.plan.steps, runner.d, shareable(names))
        runner.own_data()
        state, self.outputs = self._run(names, first=True)
        return state

    def _run(
        self, names: Sequence[str], window: range | None = None, first: bool = False
    ) -> tuple[StateArrays, dict[str, Array]]:
        runner = self._runner
        if runner.plan.collapsed and (wide := [name for name in names if name in BY_OUTPUT]):
            rest = [name for name in names if name not in wide]
            state, outputs = self._run(rest, first=first) if rest or first else ({}, {})
            return state, outputs | wide_outputs(runner, wide)
        if self._fields is FILTER_FIELDS:
            return forward(runner, names, window=window)
        backward = [name for name in names if name.startswith(("smoothed", "lag_one"))]
        others = [name for name in names if name not in backward]
        if not backward:
            return forward(runner, others, window=window)
        smoother = runner.with_srcf()
        # Another algorithm supplies the filter's fields, so its assumptions are checked at once.
        if others or (first and smoother is not runner):
            state, outputs = forward(runner, others, window=window)
            return state, outputs | smoothed(smoother, backward, window)[1]
        return smoothed(smoother, backward, window)

    def get(self, field: str) -> list[Any]:
        """The outputs behind a field, with None for those that this run has no use for."""
        names, outputs = self._fields[field], self.outputs
        if lacking := [name for name in _existing(names, *self._form) if name not in outputs]:
            outputs.update(self._run(lacking)[1])
        series = slice(None) if self._runner.plan.batched else 0
        return [outputs[name][series] if name in outputs else None for name in names]

    def unrounded(self, field: str) -> list[Any] | None:
        """An extended run's mean and factor of an estimate, as `DoubleDouble` that are not kept."""
        if not self._runner.plan.extended:
            return None
        names = self._fields[field][:2]
        outputs, series = self._run(with_low_names(names, True))[1], self._runner.plan.batched
        return [with_low_part(outputs, name)[slice(None) if series else 0] for name in names]

    def output(self, name: str) -> Array:
        """One output of the filter, which is not kept for later."""
        values = self.outputs[name] if name in self.outputs else self._run([name])[1][name]
        return values if self._runner.plan.batched else values[0]

    def spread(self, field: str, steps: range) -> FactoredCovariance:
        """Of some consecutive steps of an estimate."""
        plan, names = self._runner.plan, self._fields[field][1:]
        needed, length = _existing(names, *self._form), plan.block_length
        window = range(plan.steps)[
            steps.start // length * length : -(-steps.stop // length) * length
        ]
        size = plan.count * plan.steps * output_shapes(plan, self._runner.d).step_bytes(needed)
        if names[0] in self.outputs or size <= _MOST_BYTES_UNASKED or len(window) == plan.steps:
            self.get(field)
            window, outputs = range(plan.steps), self.outputs
        elif (recent := self._recent)[:2] == (field, window := window or range(length)):
            outputs = recent[2]
        else:
            outputs = self._run(needed, window)[1]
            self._recent = field, window, outputs
        series = slice(None) if plan.batched else 0
        part = series, slice(steps.start - window.start, steps.stop - window.start)
        root, weights, flat = names
        found = {name: outputs[name][part] for name in needed}
        return FactoredCovariance(found[root], found.get(weights), found.get(flat))
