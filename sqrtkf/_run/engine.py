"""The compiled code for a shape of problem: its vector layout and specialisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from types import MethodType
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call, Kernel, Recipe, Target, recipe

from .._base.numbers import Array
from .._base.schedule import step_seconds
from .._loop.backward import BACKWARD_LOOP, backward_loop
from .._loop.block_array import BlockArray
from .._loop.diffuse.phase import DiffusePhase
from .._loop.driver import time_loop
from .._loop.proper import ProperPhase
from .._loop.signature import Signature
from .._loop.variant import ArrayKind, Feature, PhaseKind, Role, Sizes, Variant
from ..arrays import C2, Builder

_MOST_ROWS_IN_LANES = 32
"""A larger array fills the vectors with its own columns."""
_MOST_ROWS_WORTH_SPECIALISING = 48
"""Beyond this the loops are long enough to hide what general code spends on them."""
_SECONDS_THAT_REPAY_COMPILING = 2.0
_COST_OF_EXTENDED = 8
"""Roughly, in steps of double precision."""
_GAIN_OF_LANES = 2
"""Roughly, for each series, in general code."""


class Problem(NamedTuple):
    """All that the kernels of an engine depend on."""

    builder: Builder
    rotator: Rotator
    dtype: np.dtype
    sizes: Sizes
    features: int
    correlated: bool
    reduced: bool
    extended: bool
    forgets: bool = False
    batched: bool = False
    teamed: bool = False
    """Threads share each dense step."""
    phase: PhaseKind = ProperPhase
    array: ArrayKind = BlockArray
    """This and the phase are for the steps after any diffuse start."""


class Choices(NamedTuple):
    """Which of an engine's loops is meant."""

    role: Role
    records: bool
    sized: bool
    """It is specialised for the problem's sizes and features."""
    diffuse: bool


class Code:
    """A kernel whose `scalars` are settled. Its arrays go by name, and are absent unless given."""

    def __init__(self, source: Recipe, signature: Signature, **scalars: Kernel | int) -> None:
        layout = source.target
        self.lanes, self.height, self.teamed = layout.lanes, layout.height, layout.teamed
        self.blank = signature.bind(source.kernel, scalars, layout.extended)
        self._places = source.kernel.places_of(signature.names(layout.extended))
        self.bind = self.fixing({})

    def rebind(self, call: Call, arrays: Mapping[str, Array]) -> Call:
        """A call of this code, with some other arrays."""
        return call.replacing(self._places, arrays)

    def place_of(self, name: str) -> int:
        """Where a call's words hold this argument, or -1 if the kernel takes none of that name."""
        return self._places[name][0] if name in self._places else -1

    def fixing(self, arrays: Mapping[str, Array]) -> Callable[[Mapping[str, Array]], Call]:
        """A `bind` that has these arrays already."""
        # A bound method is quicker to call than a partial, which short series notice.
        return MethodType(self.blank.replacing(self._places, arrays).replacing, self._places)


class LoopCode(Code):
    """A forward or backward time loop, which knows where its relatives are to be had."""

    def __init__(
        self,
        engine: Engine,
        choices: Choices,
        source: Recipe,
        signature: Signature,
        **scalars: Kernel | int,
    ) -> None:
        rotator = rotator_argument(engine.problem.rotator, source.target)
        super().__init__(source, signature, rotator=rotator, **scalars)
        self.engine, self.choices = engine, choices
        n, p, _ = engine.problem.sizes
        self.blank.expecting((n + p) ** 3)  # of one step


class Engine:
    """The kernels for one `Problem`, each loaded when it is first wanted."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        n, p, m = problem.sizes
        self._rows = p + n if problem.reduced else p + n + m
        self.is_large = self._rows > _MOST_ROWS_IN_LANES
        self._in_lanes = problem.batched and problem.rotator.is_staged and not self.is_large
        self.lanes = self.layout(sized=False).lanes
        self.step_seconds = step_seconds(n, p) * (_COST_OF_EXTENDED if problem.extended else 1)
        self._forward: dict[tuple[Role, bool, bool, bool], LoopCode] = {}
        self._backward: dict[tuple[bool, bool], LoopCode] = {}
        self._seconds_seen: dict[tuple[Role, bool], float] = {}

    def note_work(self, role: Role, records: bool, steps: int) -> bool:
        """Count these steps, and say whether all so far have taken as long as compiling would."""
        if self._rows > _MOST_ROWS_WORTH_SPECIALISING:
            return False
        seconds = self._seconds_seen.get((role, records))
        if seconds is None:
            is_stored = self.recipe(Choices(role, records, sized=True, diffuse=False)).is_ready()
            seconds = _SECONDS_THAT_REPAY_COMPILING if is_stored else 0.0
        if seconds < _SECONDS_THAT_REPAY_COMPILING:
            seconds += steps * self.step_seconds / (_GAIN_OF_LANES if self._in_lanes else 1)
        self._seconds_seen[role, records] = seconds
        return seconds >= _SECONDS_THAT_REPAY_COMPILING

    def forward(self, role: Role, records: bool, sized: bool, diffuse: bool = False) -> LoopCode:
        key = role, records, sized, diffuse
        code = self._forward.get(key)
        if code is None:
            code = self._forward[key] = self._load(Choices(*key), self.problem.features)
        return code

    def warming(self) -> LoopCode:
        """For an information filter that does not yet have an estimate."""
        choices = Choices(Role.FILTER, records=True, sized=False, diffuse=False)
        return self._load(choices, self.problem.features | Feature.WARMING.value)

    def backward(self, sized: bool, diffuse: bool) -> LoopCode:
        if (sized, diffuse) not in self._backward:
            layout = self._layout(sized, diffuse, is_dense=True)
            size = self.problem.sizes.n if layout.sized else None
            link = Link.to(self.problem.rotator, layout)
            source = recipe(backward_loop, layout, link, diffuse, size)
            choices = Choices(Role.SMOOTH, records=True, sized=sized, diffuse=diffuse)
            self._backward[sized, diffuse] = LoopCode(self, choices, source, BACKWARD_LOOP)
        return self._backward[sized, diffuse]

    def recipe(self, choices: Choices) -> Recipe:
        return recipe(time_loop, *self._compiled_for(choices))

    def layout(self, sized: bool) -> Target:
        """Of the forward loop after any diffuse start."""
        return self._layout(sized, diffuse=False, is_dense=self.problem.array.is_dense)

    def _layout(self, sized: bool, diffuse: bool, is_dense: bool) -> Target:
        dtype, extended = self.problem.dtype.name, self.problem.extended
        if self.problem.teamed and is_dense:
            return replace(Target.general(dtype, extended=extended), teamed=True)
        if diffuse:  # series differ in which branches they take, so each runs alone
            return Target.general(dtype, extended=extended)
        if sized:
            return Target.for_rows(dtype, self._rows, self._in_lanes, extended)
        return Target.general(dtype, self._in_lanes, extended)

    def _compiled_for(self, choices: Choices) -> tuple[Target, Variant]:
        problem = self.problem
        phase: PhaseKind = DiffusePhase if choices.diffuse else problem.phase
        array: ArrayKind = BlockArray if choices.diffuse else problem.array
        layout = self._layout(choices.sized, choices.diffuse, array.is_dense)
        # Wind-up shows in Ph, which a pure information filter works out only when it records.
        needs_root = problem.forgets and not problem.builder.uses(C2)
        variant = Variant(
            builder=problem.builder,
            link=Link.to(problem.rotator, layout),
            phase=phase,
            array=array,
            role=choices.role,
            records=choices.records or needs_root,
            correlated=problem.correlated,
            forgets=problem.forgets,
            reduced=problem.reduced,
            sizes=problem.sizes if layout.sized else None,
            features=problem.features if layout.sized else None,
        )
        return layout, variant

    def _load(self, choices: Choices, features: int) -> LoopCode:
        layout, variant = self._compiled_for(choices)
        callees = variant.array.callees(self.problem.rotator, layout)
        source = recipe(time_loop, layout, variant)
        return LoopCode(self, choices, source, variant.signature, features=features, **callees)


# mypy cannot tell that a phase's class is hashable.
engine_for: Callable[[Problem], Engine] = cache(Engine)  # type: ignore[assignment]
