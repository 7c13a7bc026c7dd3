"""When a run or a live filter is recursive least squares."""

from __future__ import annotations

from functools import lru_cache

from ..._base.rotators import ROTATORS
from ..._model.parts import Parts, has_constant_state
from ..._run.algorithms import ALGORITHMS
from ..._run.launcher import LaunchWrapper
from ..._run.options import Options
from ..._run.plan import Plan, Purpose
from ..._run.setup import Setup
from .staged import AdaptivePhase, StairArray

BUILDER = ALGORITHMS["srcf_split"]
ROTATOR = ROTATORS["ud"]
"""Bierman's sweep has two multiplications for each entry, and weights that take the forgetting."""
_FEWEST_ROWS = 11
"""Specialised code writes a smaller array out in full."""


def offer_adaptive(setup: Setup) -> None:
    plan = setup.plan
    form = plan.form
    if form.n + form.p < _FEWEST_ROWS or plan.collapsed:
        return
    if not (form.forgets or _is_plain_filter(plan)):
        return
    # Measurements without noise leave residue, which only the plain step clears.
    if _runs_in_place(setup.parts, plan.options) and not setup.system.exact:
        setup.plan = _adaptive_plan(plan)
        setup.wrappers.append(_Adaptive())


def is_adaptive(parts: Parts, options: Options, p: int) -> bool:
    """Whether a live filter with forgetting may step in place, given p noisy outputs or more."""
    form = parts.form
    may_pay = form.forgets and options.shortcuts and form.n + p >= _FEWEST_ROWS
    return may_pay and _runs_in_place(parts, options)


def _is_plain_filter(plan: Plan) -> bool:
    """Without forgetting, a smoother or a batch wants `srcf`, and a flat start `srif`."""
    is_forward = plan.purpose in (Purpose.FILTER, Purpose.LIKELIHOOD)
    return is_forward and not (plan.batched or plan.form.is_least_squares)


def _runs_in_place(parts: Parts, options: Options) -> bool:
    suits = options.algorithm in (None, BUILDER) and not parts.form.correlated
    return suits and _is_constant(parts)


def _is_constant(parts: Parts) -> bool:
    """The model keeps the answer for the next call."""
    if _Adaptive not in parts.cache:
        parts.cache[_Adaptive] = has_constant_state(parts.stacks)
    return bool(parts.cache[_Adaptive])


@lru_cache(256)
def _adaptive_plan(plain: Plan) -> Plan:
    return plain.adapted(
        phase=AdaptivePhase,
        array=StairArray,
        builder=BUILDER,
        rotator=ROTATOR,
        step_seconds=_step_seconds(plain.form.n, plain.form.p),
    )


def _step_seconds(n: int, p: int) -> float:
    """Roughly, for a step that stores its factors."""
    size = n + p
    return 1e-9 * (200 + p * (20 * size + 0.5 * size**2))


class _Adaptive(LaunchWrapper):
    """The kernels need nothing more, so this only names the shortcut."""

    shortcut = "adaptive"
