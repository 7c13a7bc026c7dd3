"""When outputs are collapsed, and the launch that does it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sqrtkf_kernels.rotator import Rotator

from ..._base.numbers import Array
from ..._run.data import may_have_gaps
from ..._run.engine import LoopCode
from ..._run.launcher import Launch, LaunchWrapper
from ..._run.plan import Plan
from ..._run.segment import Arrays
from ..._run.setup import Setup
from .collapse import collapse
from .sensors import collapsed_system, sensors_of

_MOST_ENTRIES_PER_BLOCK = 1 << 25
"""Of H over a block's steps, which keeps a call short enough for Ctrl-C."""


def offer_wide(setup: Setup) -> None:
    plan, form = setup.plan, setup.plan.form
    if not form.is_wide or plan.extended:
        return
    kept = sensors_of(setup.parts, plan.dtype).kept
    is_constant = form.extent.steps.keys().isdisjoint("HR") and not may_have_gaps(setup.y)
    setup.plan = plan = _collapsed_plan(plan, form.n + len(kept), is_constant)
    setup.system = collapsed_system(setup.parts, plan.dtype, plan.reduced, plan.steps)
    diffuse = setup.prior.flat is not None
    setup.wrappers.append(_Collapse(plan.rotator, kept, is_constant=is_constant, diffuse=diffuse))


@lru_cache(64)
def _collapsed_plan(plan: Plan, outputs: int, is_constant: bool) -> Plan:
    longest = _MOST_ENTRIES_PER_BLOCK // (plan.form.n * plan.form.p) + 1
    return plan.adapted(p=outputs, H_varies=not is_constant, longest_block=longest)


@lru_cache(64)
def _no_offset(outputs: int, dtype: np.dtype) -> Array:
    return np.zeros((1, 1, outputs), dtype)


class _Collapse(LaunchWrapper):
    shortcut = "collapsed"

    def __init__(self, rotator: Rotator, kept: Array, *, is_constant: bool, diffuse: bool) -> None:
        self._rotator, self._kept = rotator, kept
        self._is_constant, self._diffuse = is_constant, diffuse

    def forward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        count = len(arrays["loglik"])
        y, H, rest = collapse(
            arrays,
            count,
            self._rotator,
            self._kept,
            is_constant=self._is_constant,
            diffuse=self._diffuse,
            optimised=code.choices.sized,  # most of the work is here, so it needs the speed as much
        )
        few = {**arrays, "y": y, "H": H, "d": _no_offset(y.shape[2], y.dtype)}
        del few["scales"], few["logs"]
        proceed(code, few, start)
        if "logliks" in arrays:
            members = arrays["members"][:, 0]
            arrays["logliks"][members] += rest[members]
