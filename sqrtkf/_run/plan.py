"""Every choice about a run that shapes, types, options and a few facts about zeros decide."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from sqrtkf_kernels.rotator import PlaneRotator, Rotator

from .._base.errors import ModelError
from .._base.numbers import NumberType, type_for
from .._base.rotators import ROTATORS
from .._base.schedule import block_length
from .._loop.variant import INPUTS, Feature
from .._model.parts import Form
from .._shortcuts.pieces.stretch import fewest_steps
from .._shortcuts.sparse.pattern import FEWEST_ROWS
from ..arrays import Builder, D
from .algorithms import ALGORITHMS, SRCF, Traits, traits_of
from .engine import Engine, Problem, engine_for
from .options import Options

_FEWEST_STATES_TO_SPLIT = 64
_ROWS_PER_THREAD, _MOST_IN_A_TEAM = 128, 8
_MOST_ENTRIES_PER_BLOCK = 1 << 25

Purpose = Literal["filter", "show", "few", "other"]
"""To "filter" is to keep filtered estimates; to "show" is to keep the arrays as in the paper.
A batch of a "few" takes turns on the code for one series."""


@dataclass(frozen=True, eq=False, slots=True)
class Plan:
    form: Form
    options: Options
    new_axes: tuple[Any, ...]
    """The index that makes y (series, steps, p)."""
    steps: int
    count: int
    batched: bool
    leads_on: bool
    """The model has a transition after the last step."""
    dtype: np.dtype
    extended: bool
    builder: Builder
    traits: Traits
    rotator: Rotator
    reduced: bool
    engines: tuple[Engine, Engine]
    """For a regular R, and for one that is singular somewhere."""
    block_length: int
    is_small: bool
    """One series and one block of time, which call for no scheduling."""
    collapsed: bool
    has_constant_rows: bool
    """The collapsed H is the same in every step."""
    may_be_sparse: bool
    may_be_cut: bool
    """One series, long enough to be run in pieces."""
    team: int
    """The most threads that can share a dense step."""


@lru_cache(256)
def plan_for(
    form: Form,
    shape: tuple[int, ...],
    kind: NumberType,
    options: Options,
    purpose: Purpose = "other",
    sparse: bool = False,
    has_gaps: bool = False,
) -> Plan:
    """The plan for data of this shape and kind.

    Whether the model is `sparse` matters only if it `may_be_sparse`, and gaps only if `collapsed`.
    """
    n, p, extent = form.n, form.p, form.extent
    new_axes = _new_axes(shape, p)
    lead = np.broadcast_to(0, shape)[new_axes].shape
    steps, leads_on = lead[1], extent.check_steps(lead[1], "y")
    series = extent.batch_size(None if new_axes[:1] == (None,) else lead[0], "y")
    batched, count = series is not None, 1 if series is None else series
    shortcuts = options.shortcuts and purpose != "show"
    extended = options.precision == "extended"
    collapsed = shortcuts and form.collapsed > 0 and not extended
    few = form.collapsed if collapsed else p
    builder = options.algorithm or _best_builder(
        form, purpose == "filter" and not (batched or sparse)
    )
    rotator = options.rotator or (
        ROTATORS["sqrt_free"] if sparse else best_rotator(builder, n + few)
    )
    traits, dtype = traits_of(builder), type_for(options.precision, form.kind, kind)
    reduced = purpose != "show" and traits.reduced
    rows_vary = collapsed and (has_gaps or not extent.steps.keys().isdisjoint("HR"))
    features = _features(form, reduced, options.steady, rows_vary) if steps > 1 else 0
    sizes, length = (n, few, n if reduced else form.m), block_length(n, few, batched)
    length = min(length, _MOST_ENTRIES_PER_BLOCK // (n * p) + 1) if collapsed else length
    facts = form.correlated, reduced, batched and purpose != "few", sparse
    teamed = shortcuts and count == 1 and n + few >= 2 * _ROWS_PER_THREAD
    problem = Problem(builder, rotator, dtype, sizes, features, *facts, None, extended, teamed)
    takes_srcf = (options.algorithm or _best_builder(form, False)) == SRCF and not form.correlated
    takes_planes = options.rotator is None or isinstance(options.rotator, PlaneRotator)
    exact = problem._replace(features=features | Feature.EXACT.value)
    return Plan(
        form=form,
        options=options,
        new_axes=new_axes,
        steps=steps,
        count=count,
        batched=batched,
        leads_on=leads_on,
        dtype=dtype,
        extended=extended,
        builder=builder,
        traits=traits,
        rotator=rotator,
        reduced=reduced,
        engines=(engine_for(problem), engine_for(exact)),
        block_length=length,
        is_small=0 < steps <= length and count == 1 and not options.progress,
        collapsed=collapsed,
        has_constant_rows=collapsed and not rows_vary,
        may_be_sparse=shortcuts
        and takes_srcf
        and takes_planes
        and n + p >= FEWEST_ROWS
        and not collapsed,
        may_be_cut=shortcuts
        and count == 1
        and steps >= fewest_steps(n + few, extended)
        and not traits.has_data,
        team=min((n + few) // _ROWS_PER_THREAD, _MOST_IN_A_TEAM),
    )


def _new_axes(shape: tuple[int, ...], p: int) -> tuple[Any, ...]:
    """An empty list stands for no steps of any p."""
    if len(shape) == 1 and (p == 1 or shape == (0,)):
        return None, slice(None), None
    if len(shape) in (2, 3) and shape[-1] == p:
        return (None,) if len(shape) == 2 else ()
    if len(shape) in (3, 4) and shape[-2:] == (p, 1):  # columns
        return (None, ..., 0) if len(shape) == 3 else (..., 0)
    hint = ". If H has a row for each step, write H[:, None]" * (shape in ((p,), (p, 1)))
    raise ModelError(
        f"y must have shape {'(T,), ' * (p == 1)}(T, {p}) or (B, T, {p}), "
        f"since H has {p} row{'s' * (p > 1)}; got {shape}{hint}"
    )


def _features(form: Form, reduced: bool, steady: bool, rows_vary: bool) -> int:
    """Which of the kernel's inputs change from step to step, once they are packed."""
    homes = {"S": "R", "Q": "R", "G": "R" if reduced else "G"}
    if not form.correlated:
        homes = {"S": "", "G": "Q" if reduced else "G"}
    varying = {homes.get(name, name) for name in form.extent.steps} | {"H" * rows_vary}
    settles = steady and varying.isdisjoint("FGHRQ")
    return sum(Feature[name] for name in INPUTS if name in varying) + settles * Feature.STEADY.value


def _best_builder(form: Form, filters_one_series: bool) -> Builder:
    """`srcf`, with the two exceptions that docs/choosing.md explains."""
    if form.is_least_squares:
        return ALGORITHMS["srif"]
    splits = filters_one_series and form.n >= _FEWEST_STATES_TO_SPLIT
    return ALGORITHMS["srcf_split"] if splits and not form.correlated else SRCF


def best_rotator(builder: Builder, rows: int) -> Rotator:
    """The fastest accurate one, by the measurements in docs/choosing.md.

    The smallest arrays wait on their square roots. Under covariance pivots, row D needs rotations
    that keep the factor triangular.
    """
    is_delicate = builder.uses(D) and builder.stages[0].family == "covariance"
    return ROTATORS["sqrt_free" if rows <= 4 or is_delicate else "householder"]
