"""Every choice about a run that shapes, types and options decide. Models of one form share it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.rotator import Rotator

from .._base.numbers import NumberType, type_for
from .._base.schedule import block_length
from .._loop.arguments import INPUTS
from .._loop.block_array import BlockArray
from .._loop.proper import ProperPhase
from .._loop.variant import ArrayKind, Feature, PhaseKind, Sizes
from .._model.parts import Form
from ..arrays import Builder
from .algorithms import Traits, best_builder, best_rotator, traits_of
from .data import DataShape, data_shape
from .engine import Engine, Problem, engine_for
from .options import Options

_ROWS_PER_THREAD = 128
"""With fewer, a thread that shares a step waits for longer than it works."""
_LARGEST_TEAM = 8


class Purpose(StrEnum):
    FILTER = auto()  # to keep the filtered estimates
    SHOW = auto()  # to see the arrays as they are in the paper
    FEW = auto()  # a small batch, whose series take turns on the code for one
    LIKELIHOOD = auto()  # for that alone, so that no state is read
    OTHER = auto()


class Adaptation(NamedTuple):
    """What a shortcut changes in a plan."""

    p: int | None = None
    """The kernels see so many outputs in the place of y's."""
    H_varies: bool = False
    """The kernels' H changes from step to step, even if the model's does not."""
    longest_block: int | None = None
    step_seconds: float | None = None
    """For a step that is far quicker than a dense one, so that blocks can be longer."""
    phase: PhaseKind = ProperPhase
    array: ArrayKind = BlockArray
    builder: Builder | None = None
    rotator: Rotator | None = None
    """This and the builder are what "auto" stands for."""
    may_split: bool = True
    """Whether "auto" may choose separate measurement and time updates."""


@dataclass(frozen=True, eq=False, slots=True)
class Plan:
    form: Form
    options: Options
    purpose: Purpose
    adaptation: Adaptation
    y_shape: DataShape
    steps: int
    count: int
    batched: bool
    """The data's steps, number of series and batching, at hand."""
    dtype: np.dtype
    extended: bool
    collapsed: bool
    """The kernels see fewer outputs than y has."""
    builder: Builder
    traits: Traits
    rotator: Rotator
    reduced: bool
    """G is merged into a triangular factor of the noise."""
    engine: Engine
    exact_engine: Engine
    """For an R that is singular somewhere."""
    block_length: int
    """The most steps in one call of a kernel."""
    is_small: bool
    """One series and one block of time, which call for no scheduling."""
    team: int
    """The most threads that can share a dense step."""

    def adapted(self, **changes: Any) -> Plan:
        """With these fields of its `Adaptation` changed. It takes time, so cache the result."""
        adaptation = self.adaptation._replace(**changes)
        return _plan(self.form, self.y_shape, self.dtype, self.options, self.purpose, adaptation)


@lru_cache(256)
def plan_for(
    form: Form, shape: tuple[int, ...], number_type: NumberType, options: Options, purpose: Purpose
) -> Plan:
    """The plain plan, for a y of this shape and type."""
    data = data_shape(form, shape)
    dtype = type_for(options.precision, form.number_type, number_type)
    return _plan(form, data, dtype, options, purpose, Adaptation())


def _plan(
    form: Form,
    data: DataShape,
    dtype: np.dtype,
    options: Options,
    purpose: Purpose,
    adaptation: Adaptation,
) -> Plan:
    n, p = form.n, adaptation.p or form.p
    may_split = adaptation.may_split and purpose is Purpose.FILTER and not data.batched
    builder = options.algorithm or adaptation.builder or best_builder(form, may_split)
    rotator = options.rotator or adaptation.rotator or best_rotator(builder, n + p)
    reduced = traits_of(builder).reduced and purpose is not Purpose.SHOW
    team = min((n + p) // _ROWS_PER_THREAD, _LARGEST_TEAM)
    length = block_length(n, p, data.batched, adaptation.step_seconds)
    if adaptation.longest_block is not None:
        length = min(length, adaptation.longest_block)

    varying = _varying_inputs(form, reduced)
    if adaptation.H_varies:
        varying.add("H")
    problem = Problem(
        builder=builder,
        rotator=rotator,
        dtype=dtype,
        sizes=Sizes(n, p, m=n if reduced else form.m),
        features=_features(varying, options.steady) if data.steps > 1 else 0,
        correlated=form.correlated,
        reduced=reduced,
        extended=options.precision == "extended",
        forgets=form.forgets,
        batched=data.batched and purpose is not Purpose.FEW,
        teamed=options.shortcuts and data.series == 1 and team > 1,
        phase=adaptation.phase,
        array=adaptation.array,
    )
    exact_problem = problem._replace(features=problem.features | Feature.EXACT.value)
    return Plan(
        form=form,
        options=options,
        purpose=purpose,
        adaptation=adaptation,
        y_shape=data,
        steps=data.steps,
        count=data.series,
        batched=data.batched,
        dtype=dtype,
        extended=problem.extended,
        collapsed=adaptation.p is not None,
        builder=builder,
        traits=traits_of(builder),
        rotator=rotator,
        reduced=reduced,
        engine=engine_for(problem),
        exact_engine=engine_for(exact_problem),
        block_length=length,
        is_small=0 < data.steps <= length and data.series == 1 and not options.progress,
        team=team,
    )


def _varying_inputs(form: Form, reduced: bool) -> set[str]:
    """The kernels' inputs that change from step to step, once `system.pack` has merged some."""
    if form.correlated:
        merged_into = {"S": "R", "Q": "R", "G": "R" if reduced else "G"}
    else:
        merged_into = {"G": "Q" if reduced else "G"}
    return {merged_into.get(name, name) for name in form.extent.steps}.intersection(INPUTS)


def _features(varying: set[str], steady: bool) -> int:
    features = sum(Feature[name].value for name in varying)
    if steady and varying <= {"c", "d"}:  # offsets do not reach the covariance
        features |= Feature.STEADY.value
    return features
