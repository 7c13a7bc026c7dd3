"""Straight-line arithmetic that was recorded elsewhere, as staged code."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from .staging import Number, as_real, select

Operation: TypeAlias = tuple[Any, ...]
"""A name and the places of earlier results; or a source of numbers and a place in that."""
Program: TypeAlias = tuple[tuple[Operation, ...], tuple[int, ...]]
"""Operations, and the places of the results that are its outputs."""

_OWN: dict[str, Callable[..., Number]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": lambda a, b: (a * b).unfused(),
    "div": operator.truediv,
    "sqrt": lambda a: a.sqrt(),
    "floor": lambda a: a.floor(),
    "if_less": lambda a, b, then, otherwise: select(a < b, then, select(a >= b, otherwise, a + b)),
}
"""As in NumPy, each product is rounded, and a comparison passes NaN on.

Any other name is the C library's.
"""


def run_program(program: Program, sources: Mapping[str, Callable[[int], Number]]) -> list[Number]:
    """The source "whole" gives its place itself, as a number."""
    operations, outputs = program
    results: list[Number] = []
    for name, *places in operations:
        if name == "whole":
            results.append(as_real(places[0]))
        elif name in sources:
            results.append(sources[name](*places))
        else:
            first, *rest = (results[place] for place in places)
            results.append(
                _OWN[name](first, *rest) if name in _OWN else first.elementary(name, *rest)
            )
    return [results[place] for place in outputs]


def zero_outputs(program: Program) -> set[int]:
    operations, outputs = program
    return {k for k, place in enumerate(outputs) if operations[place] == ("whole", 0)}
