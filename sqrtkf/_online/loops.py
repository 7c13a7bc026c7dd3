"""Which compiled time loop makes an update. The filters of all models of one form share that."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.rotator import Rotator

from .._loop.proper import ProperPhase
from .._loop.variant import Feature, PhaseKind, Role, Sizes
from .._run.algorithms import SRCF, traits_of
from .._run.engine import Engine, LoopCode, Problem, engine_for
from .._shortcuts.adaptive.staged import AdaptivePhase, StairArray
from ..arrays import Builder
from .blocks import blocks_code

_MOST_ROWS_SPECIALISED = 20
"""Of n + p. A larger step gains too little to repay compiling for its sizes."""


class FilterForm(NamedTuple):
    """All that the code of a live filter depends on."""

    builder: Builder
    rotator: Rotator
    dtype: np.dtype
    n: int
    p: int
    extended: bool
    forgets: bool
    specialize: bool | str
    is_adaptive: bool


class UpdateForm(NamedTuple):
    """And what that of one update depends on besides."""

    p: int
    m: int
    exact: bool = False
    correlated: bool = False
    is_given_motion: bool = False
    diffuse: bool = False
    wants_innovation: bool = False
    phase: PhaseKind = ProperPhase


class Loops:
    """The choice goes by the forms alone, so that a saved filter resumes on the same code."""

    def __init__(self, form: FilterForm) -> None:
        self._form = form
        self.traits = traits_of(form.builder)
        is_plain = form.rotator.is_staged and not (self.traits.has_information or form.extended)
        is_small = form.n + form.p <= _MOST_ROWS_SPECIALISED
        self.has_two_sizes = form.specialize == "auto" and is_plain and is_small
        """It has code for the model's p, and for a time update's p = 1, and for no others."""
        self._filtering: dict[UpdateForm, LoopCode] = {}
        self._is_prepared = False
        self.templates: dict[Any, Any] = {}
        """Kept here for templates.py."""

    def takes_blocks(self, p: int) -> bool:
        """Whether a sensor of p outputs goes in blocks of the model's size; see blocks.py."""
        return self.has_two_sizes and p != 1 and p != self._form.p

    def prepare_for_sensors(self) -> None:
        """Compile now what sensors of other sizes will need, so that none stalls the filter."""
        if self.has_two_sizes and not self._is_prepared:
            for p in (1, self._form.p):
                self.filtering(UpdateForm(p, m=1))
            blocks_code(self._form.dtype)
            self._is_prepared = True

    def filtering(self, update: UpdateForm) -> LoopCode:
        code = self._filtering.get(update)
        if code is None:
            code = self._filtering[update] = self._load(update)
        return code

    def _load(self, update: UpdateForm) -> LoopCode:
        engine = self.engine(update, SRCF if update.diffuse else self._form.builder)
        needs_whole_step = update.diffuse or update.is_given_motion or update.exact
        if self._form.is_adaptive and not needs_whole_step:
            engine = engine_for(engine.problem._replace(phase=AdaptivePhase, array=StairArray))
        # Neither is worth specialised code.
        is_general = update.diffuse or update.wants_innovation
        return engine.forward(
            Role.FILTER,
            records=is_general or self.traits.has_information,
            sized=not is_general and self._is_sized(update.p),
            diffuse=update.diffuse,
        )

    def engine(self, update: UpdateForm, builder: Builder) -> Engine:
        form = self._form
        reduced = traits_of(builder).reduced
        problem = Problem(
            builder=builder,
            rotator=form.rotator,
            dtype=form.dtype,
            sizes=Sizes(form.n, update.p, m=form.n if reduced else update.m),
            features=Feature.EXACT.value if update.exact else 0,
            correlated=update.correlated,
            reduced=reduced,
            extended=form.extended,
            forgets=form.forgets,
            phase=update.phase,
        )
        return engine_for(problem)

    def _is_sized(self, p: int) -> bool:
        if self._form.specialize != "auto":
            return bool(self._form.specialize)
        return self.has_two_sizes and not self.takes_blocks(p)


loops_for = lru_cache(256)(Loops)
