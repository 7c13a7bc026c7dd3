"""Straight-line arithmetic that was recorded elsewhere, as staged code.

`run_program` compiles it. An `Interpreter` reads it from a table, and so needs no compiling.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .staging import Matrix, Number, Record, Size, Stream, as_real, select, span, when

Operation: TypeAlias = tuple[Any, ...]
"""A name and the places of earlier results; or a source of numbers and a place in that."""
Program: TypeAlias = tuple[tuple[Operation, ...], tuple[int, ...]]
"""Operations, and the places of the results that are its outputs."""


def _if_less(a: Number, b: Number, then: Number, otherwise: Number) -> Number:
    """If neither a < b nor a >= b holds, one of them is NaN, and so is their sum."""
    return select(a < b, then, select(a >= b, otherwise, a + b))


def _select(condition: Number, then: Number, otherwise: Number) -> Number:
    return select(condition == 0.0, otherwise, then)


_OPERATIONS: dict[str, Callable[..., Number]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": lambda a, b: (a * b).unfused(),
    "div": operator.truediv,
    "sqrt": lambda a: a.sqrt(),
    "floor": lambda a: a.floor(),
    "if_less": _if_less,
    "less": lambda a, b: select(a < b, 1.0, 0.0),
    "less_equal": lambda a, b: select(a <= b, 1.0, 0.0),
    "equal": lambda a, b: select(a == b, 1.0, 0.0),
    "is_finite": lambda a: select(a.is_finite(), 1.0, 0.0),
    "select": _select,
    "select_truth": _select,
}
"""As in NumPy, each product is rounded, and "if_less" passes NaN on. A truth value is 1 or 0.

Any other name is the C library's.
"""


_TABLED = {
    **dict.fromkeys(("mul", "add", "sub", "div"), 2),
    **dict.fromkeys(("sinh", "sin", "tanh", "cos", "sqrt"), 1),
}
"""The operations that a table can hold, with their numbers of operands."""


def _applied(name: str, *operands: Number) -> Number:
    if name in _OPERATIONS:
        return _OPERATIONS[name](*operands)
    first, *rest = operands
    return first.elementary(name, *rest)


def run_program(program: Program, sources: Mapping[str, Callable[[int], Number]]) -> list[Number]:
    """The outputs. `sources` give the inputs, and ("whole", k) stands for the whole number k."""
    operations, outputs = program
    results: list[Number] = []
    for name, *places in operations:
        if name == "whole":
            results.append(as_real(places[0]))
        elif name in sources:
            results.append(sources[name](*places))
        else:
            results.append(_applied(name, *(results[place] for place in places)))
    return [results[place] for place in outputs]


def zero_outputs(program: Program) -> set[int]:
    """The indices of the outputs that are the constant 0."""
    operations, outputs = program
    return {k for k, place in enumerate(outputs) if operations[place] == ("whole", 0)}


class Table(NamedTuple):
    """A program on registers, which hold its inputs x, its constants, and each result in turn."""

    constants: Any
    """(1, 1, count)"""
    operations: Any
    """(1, count, 3): each one's place in `_TABLED`, and the registers of its operands."""
    outputs: list[int]
    """Their registers."""


def tabled(program: Program, constants: Sequence[float], inputs: int) -> Table:
    """For a program whose sources are "x" and "constant"."""
    operations, outputs = program
    values = {
        place: float(k if name == "whole" else constants[k])
        for place, (name, k, *_) in enumerate(operations)
        if name in ("whole", "constant")
    }
    registers = {place: inputs + k for k, place in enumerate(values)}
    rows: list[tuple[int, int, int]] = []
    for place, (name, *operands) in enumerate(operations):
        if name == "x":
            registers[place] = operands[0]
        elif place not in values:
            registers[place] = inputs + len(values) + len(rows)
            rows.append(
                (list(_TABLED).index(name), registers[operands[0]], registers[operands[-1]])
            )
    return Table(
        constants=np.array(list(values.values()), float, ndmin=3),
        operations=np.array(rows, np.int64).reshape(1, -1, 3),
        outputs=[registers[place] for place in outputs],
    )


class Interpreter:
    """Inside a kernel: runs a `Table`, from the streams of its two arrays."""

    def __init__(self, constants: Stream, operations: Stream, inputs: Size) -> None:
        self._operations = operations
        self._inputs = inputs
        count = constants.length(2)
        self._first_result = inputs + count
        self.registers = Matrix.new(self._first_result + operations.length(1))
        self.registers[inputs : self._first_result].assign(constants.at(0, 0, count))

    def run(self, x: Record) -> None:
        registers = self.registers
        registers[: self._inputs].assign(x)
        for k in span(0, self._operations.length(1)):
            row = self._operations.at(0, k, 3)
            operands = registers[row[1]], registers[row[2]]
            for code, (name, count) in enumerate(_TABLED.items()):
                with when(row[0] == code):
                    registers[self._first_result + k] = _applied(name, *operands[:count])
