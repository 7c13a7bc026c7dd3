"""The compiled code for a shape of problem: its vector layout and specialisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from types import MethodType
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import with_lows
from sqrtkf_kernels.linkage import Link, address_of
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call, Kernel, Recipe, Target, recipe
from sqrtkf_kernels.staging.calls import places_of

from .._base.numbers import Array
from .._base.schedule import step_seconds
from .._loop.backward import BACKWARD_ARGUMENTS, backward_loop
from .._loop.driver import time_loop
from .._loop.variant import ARGUMENTS, Feature, Nonlinear, Role, Variant
from ..arrays import Builder

_MOST_ROWS_IN_LANES = 32
_MOST_ROWS_WORTH_SPECIALISING = 48
_SECONDS_THAT_REPAY_COMPILING = 2.0
_COST_OF_EXTENDED = 8
_ABSENT = np.empty((0, 0, 0, 0))


class Code:
    """A kernel whose array arguments go by name, and are absent unless given."""

    def __init__(
        self, kernel: Kernel, names: tuple[str, ...], layout: Target, **integers: int
    ) -> None:
        self.lanes, self.height, self.teamed = layout.lanes, layout.height, layout.teamed
        self.choices: tuple[Any, ...] = ()
        """What an engine's `forward` was given for it."""
        names = with_lows(names) if layout.extended else names
        blank = kernel.bind(*(integers.get(name, _ABSENT) for name in names))
        self.bind: Callable[[Mapping[str, Array]], Call] = MethodType(
            blank.replacing, places_of(names)
        )


class Problem(NamedTuple):
    """All that the kernels of an engine depend on."""

    builder: Builder
    rotator: Rotator
    dtype: np.dtype
    sizes: tuple[int, int, int]
    """n, p, and the columns of the noise factor."""
    features: int
    correlated: bool
    reduced: bool
    batched: bool
    sparse: bool = False
    nonlinear: Nonlinear | None = None
    extended: bool = False
    teamed: bool = False
    """Threads share each dense step."""


class Engine:
    """The kernels for one `Problem`, each loaded when it is first wanted."""

    def __init__(self, problem: Problem) -> None:
        self.problem, (n, p, m) = problem, problem.sizes
        self._type_name = problem.dtype.name
        self._rows = p + n if problem.reduced else p + n + m
        self.is_large = self._rows > _MOST_ROWS_IN_LANES
        fits_lanes = self._rows <= _MOST_ROWS_IN_LANES and problem.rotator.is_staged
        self._in_lanes = problem.batched and fits_lanes
        self.lanes = self.layout(False, False).lanes
        self.step_seconds = step_seconds(n, p) * (_COST_OF_EXTENDED if problem.extended else 1)
        self._code: dict[tuple[str, bool, bool, bool], Code] = {}
        self._seconds_seen: dict[tuple[Role, bool], float] = {}

    def specializes(self, choice: bool | str, role: Role, records: bool, steps: int) -> bool:
        """Under "auto": once general code has run for as long as compiling would take."""
        if (
            choice == "auto"
            and self._seconds_seen.get((role, records), 0) >= _SECONDS_THAT_REPAY_COMPILING
        ):
            return True
        if choice != "auto" or self._rows > _MOST_ROWS_WORTH_SPECIALISING:
            return choice != "auto" and bool(choice)
        seen = self._seconds_seen.get((role, records))
        if seen is None:
            on_disk = self.recipe(role, records, False, True).is_ready()
            seen = _SECONDS_THAT_REPAY_COMPILING if on_disk else 0.0
        seen += steps * self.step_seconds / (2 if self._in_lanes else 1)
        self._seconds_seen[role, records] = seen
        return seen >= _SECONDS_THAT_REPAY_COMPILING

    def forward(self, role: Role, records: bool, sized: bool, diffuse: bool = False) -> Code:
        key = role, records, sized, diffuse
        if (code := self._code.get(key)) is None:
            source = self.recipe(role, records, diffuse, sized)
            code = self._code[key] = self._load(source, ARGUMENTS, self.problem.features)
            code.choices = key
        return code

    def warming(self) -> Code:
        """For an information filter that does not yet have an estimate."""
        source = self.recipe("filter", True, False, False)
        return self._load(source, ARGUMENTS, self.problem.features | Feature.WARMING.value)

    def backward(self, sized: bool, diffuse: bool) -> Code:
        key = "backward", True, sized, diffuse
        if key not in self._code:
            layout = self.layout(sized, diffuse, is_dense=True)
            size = self.problem.sizes[0] if layout.sized else None
            link = Link.to(self.problem.rotator, layout)
            source = recipe(backward_loop, layout, link, diffuse, size)
            self._code[key] = self._load(source, BACKWARD_ARGUMENTS)
        return self._code[key]

    def recipe(self, role: Role, records: bool, diffuse: bool, sized: bool) -> Recipe:
        problem, layout = self.problem, self.layout(sized, diffuse)
        known: tuple[Any, Any] = (problem.sizes, problem.features) if layout.sized else (None, None)
        link, form = Link.to(problem.rotator, layout), (problem.correlated, problem.reduced)
        sparse = problem.sparse and not diffuse
        variant = Variant(
            problem.builder, link, *form, records, role, diffuse, sparse, *known, problem.nonlinear
        )
        return recipe(time_loop, layout, variant)

    def layout(self, sized: bool, diffuse: bool, is_dense: bool = False) -> Target:
        dtype, extended = self._type_name, self.problem.extended
        if self.problem.teamed and (is_dense or diffuse or not self.problem.sparse):
            return replace(Target.general(dtype, extended=extended), teamed=True)
        if diffuse:
            return Target.general(dtype, extended=extended)
        if sized:
            return Target.for_rows(dtype, self._rows, self._in_lanes, extended)
        return Target.general(dtype, self._in_lanes, extended)

    def _load(self, source: Recipe, names: tuple[str, ...], features: int = 0) -> Code:
        rotator, layout = self.problem.rotator, source.target
        addresses = {"rotator": address_of(rotator, layout)}
        if self.problem.sparse:
            addresses["sparse_rotator"] = address_of(rotator, layout, sparse=True)
        return Code(source.kernel, names, layout, features=features, **addresses)


engine_for = cache(Engine)
