"""Room for what the kernels write at each step."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels import pages
from sqrtkf_kernels.double_double import LOW

from .._base.memory import ASK_FOR_LESS, require_memory
from .._base.numbers import Array, real_type
from .._loop.arguments import OUTPUTS
from .plan import Plan


class _Entry(NamedTuple):
    """One step of an output."""

    shape: tuple[int, ...]
    """In memory, where it is transposed if it goes by columns."""
    dtype: np.dtype
    by_columns: bool


class OutputShapes:
    """For n states, p outputs and d diffuse directions."""

    def __init__(self, n: int, p: int, d: int, dtype: np.dtype) -> None:
        sizes = {"n": n, "p": p, "d": d, "q": n + d}
        self._entries: dict[str, _Entry] = {}
        for name, (axes, argument) in OUTPUTS.items():
            shape = tuple(sizes[axis] for axis in axes)
            self._entries[name] = self._entries[name + LOW] = _Entry(
                shape=shape[::-1] if argument.by_columns else shape,
                dtype=real_type(dtype) if argument.number == "real" else dtype,
                by_columns=argument.by_columns,
            )

    def allocate(self, name: str, series: int, steps: int) -> Array:
        shape, dtype, by_columns = self._entries[name]
        if "flat" in name:  # only the diffuse phase writes these
            return np.zeros((series, steps, *shape), dtype)
        output = pages.empty((series, steps, *shape), dtype)
        return output.swapaxes(2, 3) if by_columns else output

    def step_bytes(self, names: Iterable[str]) -> int:
        """What these outputs take for one step of one series."""
        entries = (self._entries[name] for name in names)
        return sum(math.prod(entry.shape) * entry.dtype.itemsize for entry in entries)


@lru_cache(256)
def output_shapes(plan: Plan, d: int = 0) -> OutputShapes:
    return OutputShapes(plan.form.n, plan.form.p, d, plan.dtype)


def with_low_names(names: Iterable[str], extended: bool) -> list[str]:
    """These arrays, each followed by its low part if there are any."""
    suffixes = ["", LOW] if extended else [""]
    return [name + suffix for name in names for suffix in suffixes]


def check_room(
    plan: Plan, names: Collection[str], steps: int, d: int, shared: Collection[str] = ()
) -> None:
    """Refuse outputs that cannot fit beside a copy of y. All series have one of each `shared`."""
    if not names or plan.is_small:
        return
    shapes = output_shapes(plan, d)
    own_bytes = shapes.step_bytes({*names} - {*shared})
    shared_bytes = shapes.step_bytes({*names} & {*shared})
    y_bytes = plan.count * plan.steps * plan.form.p * plan.dtype.itemsize
    require_memory(
        steps * (plan.count * own_bytes + shared_bytes) + y_bytes, "the outputs", ASK_FOR_LESS
    )
