"""When a likelihood is worth condensing the model for."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..._base.schedule import step_seconds
from ..._loop.block_array import BlockArray
from ..._run.algorithms import SRCF
from ..._run.data import may_have_gaps
from ..._run.plan import Plan, Purpose
from ..._run.setup import Setup
from .basis import condensed
from .staged import CondensedArray

_FEWEST_STATES = 10
"""Specialised code writes a smaller array out in full."""
_CALLS_IF_SPECIALISED = 4
"""Whoever asks for specialised code means to run it again, and the model keeps its new basis."""
_LIKELIHOOD = Purpose.LIKELIHOOD


def offer_condensed(setup: Setup) -> None:
    plain = setup.plan
    if plain.form.n < _FEWEST_STATES or plain.purpose is not _LIKELIHOOD:
        return
    plan = _condensed_plan(plain)
    if plan is None or setup.prior.flat is not None or setup.system.exact:
        return
    if plan.options.steady and not may_have_gaps(setup.y):
        return  # it may well settle, and then rotates no more

    key = CondensedArray, plan.dtype, plan.steps.bit_length()
    if key not in setup.parts.cache:
        with np.errstate(all="ignore"):
            setup.parts.cache[key] = condensed(setup.system, plan.steps)
    system = setup.parts.cache[key]
    if system is not None:
        setup.plan = plan
        setup.system = system


@lru_cache(256)
def _condensed_plan(plain: Plan) -> Plan | None:
    form = plain.form
    is_plain = plain.builder == SRCF and plain.adaptation.array is BlockArray
    is_special = plain.collapsed or plain.extended or form.correlated or form.forgets
    is_constant = not plain.batched and form.extent.steps.keys() <= {"d", "R"}
    if is_special or not (is_plain and is_constant and 2 * form.p <= form.n):
        return None
    calls = _CALLS_IF_SPECIALISED if plain.options.specialize is True else 1
    repays = _repays(form.n, form.p, calls * plain.steps)
    return plain.adapted(array=CondensedArray) if repays else None


def _repays(n: int, p: int, steps: int) -> bool:
    """Whether so many steps save more time than the change of basis takes, by measured figures."""
    step = step_seconds(n, p)
    share_saved = 0.03 + 0.35 * n / (n + 150)
    seconds_to_condense = 7e-4 + 1e-4 * n / p + 6 * step
    return steps * step * share_saved > seconds_to_condense
