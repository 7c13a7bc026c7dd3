"""When a run follows the zeros of its model, and the launch that hands them to the kernel."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sqrtkf_kernels.rotator import PlaneRotator

from ..._base.rotators import ROTATORS
from ..._run.algorithms import SRCF
from ..._run.engine import LoopCode
from ..._run.launcher import Launch, LaunchWrapper
from ..._run.plan import Plan
from ..._run.runner import Runner
from ..._run.segment import Arrays
from ..._run.setup import Setup
from .pattern import Pattern, find_pattern
from .staged import SparseArray

_FEWEST_ROWS = 11
"""Specialised code writes a smaller array out in full, which no schedule beats."""


def offer_sparse(setup: Setup) -> None:
    form = setup.plan.form
    if form.n + form.p < _FEWEST_ROWS:
        return
    plan = _sparse_plan(setup.plan)
    if plan is None:
        return
    pattern = _pattern_in(setup)
    if pattern is not None:
        setup.plan = plan
        setup.wrappers.append(_Sparse(pattern))


def _pattern_in(setup: Setup) -> Pattern | None:
    """The model keeps it for the next call, with the system, so that no other gets that id."""
    system, cache = setup.system, setup.parts.cache
    key = Pattern, id(system)
    if key not in cache:
        cache[key] = system, find_pattern(system.inputs)
    return cache[key][1]  # type: ignore[no-any-return]


@lru_cache(256)
def _sparse_plan(plain: Plan) -> Plan | None:
    """None if no pattern could serve: the schedule is for plane rotations on `srcf`'s array."""
    if plain.collapsed or plain.form.correlated:
        return None
    plan = plain.adapted(array=SparseArray, rotator=ROTATORS["sqrt_free"], may_split=False)
    return plan if plan.builder == SRCF and isinstance(plan.rotator, PlaneRotator) else None


class _Sparse(LaunchWrapper):
    """The diffuse phase has an array of its own, which is dense."""

    shortcut = "sparse"

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def forward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        if not code.choices.diffuse:
            arrays = {**arrays, "pattern": self.pattern.table(code.height)}
        proceed(code, arrays, start)

    def backward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        if not code.choices.diffuse:
            width = max(len(self.pattern.left_over), 1)
            arrays = {**arrays, "latent_width": np.empty((width, 0))}
        proceed(code, arrays, start)


def pattern_of(runner: Runner) -> Pattern | None:
    """The one that a run follows, if any."""
    for wrapper in runner.launcher.wrappers:
        if isinstance(wrapper, _Sparse):
            return wrapper.pattern
    return None
