"""A family's arithmetic, from free numbers to whatever a kernel needs, as a table.

The table takes the scale of the data to be 1.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from sqrtkf_kernels.programs import Table, tabled

from ..._base.numbers import Array
from ..._nonlinear.recording.graph import Graph
from ..._nonlinear.recording.pruning import program_of
from ...models import Family
from ...models._family import by_part

Found = TypeVar("Found")

_MOST_STRUCTURES = 1024
"""That are remembered. A choice of orders goes through a few hundred."""


def by_structure(compute: Callable[..., Found]) -> Callable[..., Found]:
    """Keep a function's results for all families whose parts have the same settings."""
    known: dict[Any, Found] = {}

    @wraps(compute)
    def cached(family: Family, *others: Hashable) -> Found:
        key = *others, *[(type(part), part.settings) for part in family.parts]
        try:
            return known[key]
        except KeyError:
            found = compute(family, *others)
        if len(known) >= _MOST_STRUCTURES:
            known.clear()
        known[key] = found
        return found

    return cached


class Recording:
    """Arithmetic on its `params` is recorded. Too much of it raises `Unrecordable`."""

    def __init__(self, family: Family, outputs: int) -> None:
        self._graph = Graph()
        free = np.empty(len(family.names), object)
        free[:] = [self._graph.node(("x", k)) for k in range(len(free))]
        scale = np.ones(outputs)
        params = [part.constrained(own, scale) for part, own in by_part(family, free)]
        self.params: Array = np.concatenate(params)

    def table(self, results: Sequence[Any]) -> Table:
        program = program_of([self._graph.as_node(result) for result in results])
        return tabled(program, self._graph.constants, inputs=len(self.params))
