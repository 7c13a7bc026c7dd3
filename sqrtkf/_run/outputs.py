"""Room for what the kernels write at each step."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from functools import lru_cache

import numpy as np

from sqrtkf_kernels import pages
from sqrtkf_kernels.double_double import LOW

from .._base.memory import LESS, require_memory
from .._base.numbers import Array, real_type
from .._loop.variant import SHAPES, is_by_columns, is_real, sizes_of
from .plan import Plan


@lru_cache(1024)
def _entry(name: str, plan: Plan, d: int) -> tuple[tuple[int, ...], np.dtype, bool]:
    """One step's shape in memory, its type, and whether that is its transpose."""
    name = name.removesuffix(LOW)
    shape = tuple(sizes_of(plan.form.n, plan.form.p, d)[axis] for axis in SHAPES[name])
    dtype, by_columns = real_type(plan.dtype) if is_real(name) else plan.dtype, is_by_columns(name)
    return shape[::-1] if by_columns else shape, dtype, by_columns


def in_full(names: Iterable[str], extended: bool) -> list[str]:
    """These outputs, with their low parts if there are any."""
    return [name + suffix for name in names for suffix in ("", LOW)[: 1 + extended]]


def allocate(plan: Plan, name: str, series: int, steps: int, d: int = 0) -> Array:
    """An output for d diffuse directions."""
    shape, dtype, by_columns = _entry(name, plan, d)
    if by_columns:
        return pages.empty((series, steps, *shape), dtype).swapaxes(2, 3)
    # Only the diffuse phase writes flat directions.
    return (np.zeros if "flat" in name else pages.empty)((series, steps, *shape), dtype)


def step_bytes(plan: Plan, names: Iterable[str], d: int) -> int:
    """What these outputs take for one step of one series."""
    entries = (_entry(name, plan, d) for name in names)
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype, _ in entries)


def check_room(
    plan: Plan, names: Collection[str], steps: int, d: int, shared: Collection[str] = ()
) -> None:
    """Refuse outputs that cannot fit beside a copy of y. All series have one of each `shared`."""
    if names and not plan.is_small:
        own = step_bytes(plan, {*names} - {*shared}, d) * plan.count
        size = steps * (own + step_bytes(plan, {*names} & {*shared}, d))
        size += plan.count * plan.steps * plan.form.p * plan.dtype.itemsize
        require_memory(size, "the outputs", LESS)
