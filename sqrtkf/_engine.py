"""Chooses the compiled code for a shape of problem: rotator, vector layout and specialisation."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, address_of
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call, Kernel, Recipe, Target, recipe

from ._loop.backward import BACKWARD_ARGUMENTS, backward_loop
from ._loop.driver import time_loop
from ._loop.plan import ARGUMENTS, Feature, Plan, Role
from ._model import Model
from ._numbers import Array
from ._registry import ALGORITHMS, ROTATORS
from ._schedule import step_seconds
from ._system import FACTORS_VARY, System, is_regular
from .arrays import C2, I1, I2, Builder, D, I2q

SRCF = ALGORITHMS["srcf"]
_MOST_ROWS_IN_LANES = 32
_MOST_ROWS_WORTH_SPECIALISING = 48
_FEWEST_STATES_TO_SPLIT = 64
_SECONDS_THAT_REPAY_COMPILING = 4.0


class Traits(NamedTuple):
    """What the Python side needs to know of a builder."""

    reduced: bool
    has_root: bool
    has_inverse: bool
    has_data: bool


@cache
def traits_of(builder: Builder) -> Traits:
    uses = builder.uses
    return Traits(not (uses(I2) or uses(I2q)), uses(C2), uses(I1), uses(D))


_ABSENT = np.empty((0, 0, 0, 0))


class Code:
    """A kernel whose array arguments go by name, and are absent unless given."""

    def __init__(self, kernel: Kernel, names: tuple[str, ...], lanes: int, **integers: int) -> None:
        self.lanes = lanes
        self._blank = kernel.bind(*(integers.get(name, _ABSENT) for name in names))
        self.places = {name: place for place, name in enumerate(names)}

    def bind(self, arrays: Mapping[str, Array]) -> Call:
        return self._blank.replacing(self.places, arrays)


class Engine:
    """The kernels for one builder, rotator, type and size."""

    def __init__(
        self,
        builder: Builder,
        rotator: Rotator | None,
        dtype: np.dtype,
        sizes: tuple[int, int, int],
        features: int,
        correlated: bool,
        reduced: bool,
        batched: bool,
        steady: bool,
    ) -> None:
        n, p, m = sizes
        self.builder, self.traits = builder, traits_of(builder)
        self._dtype, self._sizes = dtype, sizes
        self._form = correlated, reduced
        self._rows = p + n if reduced else p + n + m
        self._in_lanes = batched and self._rows <= _MOST_ROWS_IN_LANES
        self.rotator = rotator or _best_rotator(builder, n + p)
        self._in_lanes &= self.rotator.is_staged
        self.lanes = self._layout(False, False).lanes
        self.step_seconds = step_seconds(n, p)
        settles = steady and not features & FACTORS_VARY
        self._features = features | (int(Feature.STEADY) if settles else 0)
        self._code: dict[tuple[str, bool, bool, bool], Code] = {}
        self._seconds_seen: dict[tuple[Role, bool], float] = {}

    def specializes(self, choice: bool | str, role: Role, records: bool, steps: int) -> bool:
        """Under "auto": once general code has run for as long as compiling would take."""
        if choice != "auto" or self._rows > _MOST_ROWS_WORTH_SPECIALISING:
            return choice != "auto" and bool(choice)
        seen = self._seconds_seen.get((role, records))
        if seen is None:
            on_disk = self._recipe(role, records, False, True).is_ready()
            seen = _SECONDS_THAT_REPAY_COMPILING if on_disk else 0.0
        seen += steps * self.step_seconds / (2 if self._in_lanes else 1)
        self._seconds_seen[role, records] = seen
        return seen >= _SECONDS_THAT_REPAY_COMPILING

    def forward(self, role: Role, records: bool, sized: bool, diffuse: bool = False) -> Code:
        key = role, records, sized, diffuse
        if key not in self._code:
            source = self._recipe(role, records, diffuse, sized)
            self._code[key] = self._load(source, ARGUMENTS, self._features)
        return self._code[key]

    def warming(self) -> Code:
        """For an information filter that does not yet have an estimate."""
        source = self._recipe("filter", True, False, False)
        return self._load(source, ARGUMENTS, self._features | Feature.WARMING.value)

    def backward(self, sized: bool, diffuse: bool) -> Code:
        key = "backward", True, sized, diffuse
        if key not in self._code:
            layout = self._layout(sized, diffuse)
            size = self._sizes[0] if layout.sized else None
            source = recipe(backward_loop, layout, Link.to(self.rotator, layout), diffuse, size)
            self._code[key] = self._load(source, BACKWARD_ARGUMENTS)
        return self._code[key]

    def _layout(self, sized: bool, diffuse: bool) -> Target:
        if diffuse:
            return Target.general(self._dtype.name)
        if sized:
            return Target.for_rows(self._dtype.name, self._rows, self._in_lanes)
        return Target.general(self._dtype.name, self._in_lanes)

    def _recipe(self, role: Role, records: bool, diffuse: bool, sized: bool) -> Recipe:
        layout = self._layout(sized, diffuse)
        known = (self._sizes, self._features) if layout.sized else (None, None)
        link = Link.to(self.rotator, layout)
        plan = Plan(self.builder, link, *self._form, records, role, diffuse, *known)
        return recipe(time_loop, layout, plan)

    def _load(self, source: Recipe, names: tuple[str, ...], features: int = 0) -> Code:
        address = address_of(self.rotator, source.target)
        return Code(source.kernel, names, source.target.lanes, features=features, rotator=address)


_engine = cache(Engine)


def engine_for(
    system: System, builder: Builder, rotator: Rotator | None, batched: bool, steady: bool
) -> Engine:
    form = system.features, system.correlated, system.reduced
    return _engine(builder, rotator, system.dtype, system.sizes, *form, batched, steady)


def best_builder(model: Model, filters_one_series: bool) -> Builder:
    """`srcf`, with the two exceptions that docs/choosing.md explains."""
    if _is_flat_least_squares(model):
        return ALGORITHMS["srif"]
    splits = filters_one_series and model.n >= _FEWEST_STATES_TO_SPLIT
    return ALGORITHMS["srcf_split"] if splits and "joint" not in model._stacks else SRCF


def _is_flat_least_squares(model: Model) -> bool:
    stacks = model._stacks
    return bool(
        model._flat_count
        and not np.count_nonzero(stacks["Q"])
        and (stacks["F"] == np.eye(model.n)).all()
        and is_regular(stacks["R"]).all()
        and is_regular(stacks["P0"])[..., ~model.diffuse].all()
    )


def _best_rotator(builder: Builder, rows: int) -> Rotator:
    """The fastest accurate one, by the measurements in docs/choosing.md.

    The smallest arrays wait on their square roots. Under covariance pivots, row D needs rotations
    that keep the factor triangular.
    """
    is_delicate = builder.uses(D) and builder.stages[0].family == "covariance"
    return ROTATORS["sqrt_free" if rows <= 4 or is_delicate else "householder"]
