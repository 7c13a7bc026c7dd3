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


def _if_less(a: Number, b: Number, then: Number, otherwise: Number) -> Number:
    """If neither a < b nor a >= b holds, one of them is NaN, and so is their sum."""
    return select(a < b, then, select(a >= b, otherwise, a + b))


_OPERATIONS: dict[str, Callable[..., Number]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": lambda a, b: (a * b).unfused(),
    "div": operator.truediv,
    "sqrt": lambda a: a.sqrt(),
    "floor": lambda a: a.floor(),
    "if_less": _if_less,
}
"""As in NumPy, each product is rounded, and a comparison passes NaN on.

Any other name is the C library's.
"""


def run_program(program: Program, sources: Mapping[str, Callable[[int], Number]]) -> list[Number]:
    """The outputs. `sources` give the inputs, and ("whole", k) stands for the whole number k."""
    operations, outputs = program
    results: list[Number] = []
    for name, *places in operations:
        if name == "whole":
            results.append(as_real(places[0]))
        elif name in sources:
            results.append(sources[name](*places))
        elif name in _OPERATIONS:
            results.append(_OPERATIONS[name](*(results[place] for place in places)))
        else:
            first, *rest = (results[place] for place in places)
            results.append(first.elementary(name, *rest))
    return [results[place] for place in outputs]


def zero_outputs(program: Program) -> set[int]:
    """The indices of the outputs that are the constant 0."""
    operations, outputs = program
    return {k for k, place in enumerate(outputs) if operations[place] == ("whole", 0)}
