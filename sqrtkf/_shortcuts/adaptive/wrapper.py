"""When a run is recursive least squares with forgetting."""

from __future__ import annotations

from functools import lru_cache

from ..._base.rotators import ROTATORS
from ..._model.parts import Parts, has_constant_state
from ..._run.algorithms import ALGORITHMS
from ..._run.launcher import LaunchWrapper
from ..._run.plan import Plan
from ..._run.setup import Setup
from .staged import AdaptivePhase, StairArray

_BUILDER = ALGORITHMS["srcf_split"]
_ROTATOR = ROTATORS["ud"]
"""Bierman's sweep has two multiplications for each entry, and weights that take the forgetting."""
_FEWEST_ROWS = 11
"""Specialised code writes a smaller array out in full."""


def offer_adaptive(setup: Setup) -> None:
    if not setup.plan.form.forgets:
        return
    plan = _adaptive_plan(setup.plan)
    # Measurements without noise leave residue, which only the plain step clears.
    if plan is not None and _is_constant(setup.parts) and not setup.system.exact:
        setup.plan = plan
        setup.wrappers.append(_Adaptive())


def _is_constant(parts: Parts) -> bool:
    """The model keeps the answer for the next call."""
    if _Adaptive not in parts.cache:
        parts.cache[_Adaptive] = has_constant_state(parts.stacks)
    return bool(parts.cache[_Adaptive])


@lru_cache(256)
def _adaptive_plan(plain: Plan) -> Plan | None:
    n, p = plain.form.n, plain.form.p
    if n + p < _FEWEST_ROWS or plain.collapsed or plain.form.correlated:
        return None
    plan = plain.adapted(
        phase=AdaptivePhase,
        array=StairArray,
        builder=_BUILDER,
        rotator=_ROTATOR,
        step_seconds=_step_seconds(n, p),
    )
    return plan if plan.builder == _BUILDER else None


def _step_seconds(n: int, p: int) -> float:
    """Roughly, for a step that stores its factors."""
    size = n + p
    return 1e-9 * (200 + p * (20 * size + 0.5 * size**2))


class _Adaptive(LaunchWrapper):
    """The kernels need nothing more, so this only names the shortcut."""

    shortcut = "adaptive"
