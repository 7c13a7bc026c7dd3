"""The log-likelihood by the fast array, where that applies and keeps its digits."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call, Target, recipe

from .._base.errors import SpeedWarning, warn
from .._base.numbers import Array, number_type_of, read_numbers
from .._base.rotators import ROTATORS
from .._model.model import Model, parts_of
from .._model.parts import Parts
from .._run.data import in_working_type
from .._run.engine import Code
from .._run.options import read_options
from .._run.plan import Plan, Purpose, plan_for
from .._run.system import system_of
from .staged import FAST_LOOP, fast_loop
from .start import start_of

_MOST_AMPLIFICATION = 1e6
"""Of rounding errors, by the probe. Each step's likelihood then keeps about nine digits."""
_STEPS_FOR_PROBE = 100
"""A shorter probe may be small by chance, and is held to a lower limit."""
_WORK_PER_CALL = 1 << 27
"""Multiplications between returns to Python, which is when Ctrl-C is heard."""
_OVERHEAD_PER_STEP = 100
"""In multiplications."""
_SQRT_FREE = ROTATORS["sqrt_free"]


class _Prepared(NamedTuple):
    """What a model keeps for its next call."""

    bind: Callable[[Mapping[str, Array]], Call]
    state: Array
    work_per_step: int


def fast_loglik(model: Any, y: Any, options: Mapping[str, Any]) -> Any:
    """As `loglik`, for options without the algorithm. None leaves it to the ordinary filter."""
    obstacle = _obstacle(model)
    if obstacle:
        _decline(obstacle)
        return None
    parts = parts_of(model)
    data = read_numbers("y", y)
    chosen = read_options(options)
    plan = plan_for(parts.form, data.values.shape, number_type_of(data), chosen, Purpose.OTHER)
    is_double = plan.dtype.char in "dD" and not plan.extended
    # Other precisions would be in vain, and many outputs are better collapsed.
    if not is_double or parts.form.is_wide or not plan.steps * plan.count:
        return None

    key = "fast", plan.dtype, chosen.rotator
    if key not in parts.cache:
        parts.cache[key] = _prepared(parts, plan)
    prepared = parts.cache[key]
    if prepared is None:
        return None
    y = in_working_type(data.values[plan.y_shape.new_axes], plan.dtype)
    d = system_of(parts, plan.dtype, reduced=True, steps=plan.steps).inputs["d"]
    sums = _run(prepared, y, d, plan.count)

    if _keeps_digits(sums, plan.steps, parts.form.p):
        return sums[:, 0].copy() if plan.batched else sums.item(0)
    if np.isnan(y).any():
        _decline("y has gaps")
    return None


def _keeps_digits(sums: Array, steps: int, p: int) -> bool:
    most_squares = _MOST_AMPLIFICATION * steps * p * min(steps / _STEPS_FOR_PROBE, 1) ** 2
    return all(math.isfinite(loglik) and probe <= most_squares for loglik, probe in sums.tolist())


def _obstacle(model: Any) -> str | None:
    if not isinstance(model, Model):
        return "the model is not linear, or not in discrete time"
    parts = parts_of(model)
    if not parts.given.stationary or "flat" in parts.stacks:
        return 'the prior is not P0="stationary" for all states'
    if parts.form.forgets:
        return "the model has a forgetting factor"
    for name in parts.form.extent.steps:
        if name != "d":
            return f"{name} changes from step to step"
    if parts.undefined_outputs:
        return "H or d has gaps"
    return None


def _decline(reason: str) -> None:
    warn(f'algorithm="fast" gives way to the ordinary filter, since {reason}', SpeedWarning)


def _prepared(parts: Parts, plan: Plan) -> _Prepared | None:
    rotator = plan.options.rotator or _SQRT_FREE
    with np.errstate(all="ignore"):  # what leaves the range ends as NaN, and is not kept
        start = start_of(system_of(parts, plan.dtype, reduced=True, steps=plan.steps), rotator)
    if start is None:
        return None
    n, p = parts.form.n, parts.form.p
    code = _code(plan.dtype, rotator, p == 1, start.shift)
    products = (p + 2) * (start.inputs["pieces"][0].size + 3 * p * (p + n))
    return _Prepared(code.fixing(start.inputs), start.state, products + _OVERHEAD_PER_STEP)


@cache
def _code(dtype: np.dtype, rotator: Rotator, one_output: bool, shift: int) -> Code:
    layout = Target.general(dtype.name)
    source = recipe(fast_loop, layout, Link.to(rotator, layout), one_output)
    code = Code(source, FAST_LOOP, shift=shift, rotator=rotator_argument(rotator, layout))
    code.blank.optimised()  # like specialised code, it was asked for its speed
    return code


def _run(prepared: _Prepared, y: Array, d: Array, count: int) -> Array:
    """Each series' log-likelihood, and the whitened squares of its probe."""
    state = prepared.state.repeat(count if len(prepared.state) == 1 else 1, 0)
    sums = np.zeros((count, 2))
    work = prepared.work_per_step * count
    length = _WORK_PER_CALL // work + 1
    for first in range(0, y.shape[1], length):
        block = slice(first, first + length)
        own_d = d[:, block] if d.shape[1] > 1 else d
        prepared.bind({"y": y[:, block], "d": own_d, "state": state, "sums": sums[:, None]})()
    return sums
