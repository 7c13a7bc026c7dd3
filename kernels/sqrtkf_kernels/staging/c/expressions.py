"""The text of C's expressions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from .tree import (
    Array,
    Constant,
    Entry,
    Expression,
    Kind,
    Operation,
    Sum,
    Variable,
    as_sum,
    row_and_column_of,
)


class _Binding(IntEnum):
    """How tightly an expression holds together."""

    CHOICE = auto()
    BITWISE = auto()
    LOGICAL = auto()
    RELATION = auto()
    SUM = auto()
    PRODUCT = auto()
    PREFIX = auto()
    ATOM = auto()


_INFIX = {
    **dict.fromkeys(("&", "|", "<<", ">>"), _Binding.BITWISE),
    **dict.fromkeys(("&&", "||"), _Binding.LOGICAL),
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _Binding.RELATION),
    **dict.fromkeys(("+", "-"), _Binding.SUM),
    **dict.fromkeys(("*", "/", "%"), _Binding.PRODUCT),
}
BITCASTS = {Kind.BITS: "bits_of", Kind.REAL: "real_of"}
"""The file's own functions, by the kind that they give."""


class _Text(NamedTuple):
    text: str
    binding: _Binding = _Binding.ATOM

    def within(self, least: int) -> str:
        return self.text if self.binding >= least else f"({self.text})"


def literal(number: float, dtype: str) -> str:
    """The shortest that gives the same number."""
    if math.isnan(number):
        return "(real)NAN"
    if math.isinf(number):
        return "(real)INFINITY" if number > 0 else "-(real)INFINITY"
    return f"{np.float32(number)!s}f" if dtype == "float32" else repr(float(number))


class Expressions:
    def __init__(self, dtype: str, names: Mapping[Variable | Array, str]) -> None:
        self._dtype = dtype
        self._names = names

    def __call__(self, expression: Expression) -> str:
        return self._text(expression).text

    def _text(self, expression: Expression) -> _Text:
        match expression:
            case Variable():
                return _Text(self._names[expression])
            case Constant():
                return self._constant(expression)
            case Sum(terms, offset):
                return _Text(self._sum(list(terms), offset), _Binding.SUM)
            case Entry():
                return _Text(self._entry(expression))
        return self._operation(expression)

    def _constant(self, constant: Constant) -> _Text:
        if constant.kind is Kind.TRUTH:
            return _Text("true" if constant.value else "false")
        if constant.kind is Kind.REAL:
            return _Text(literal(constant.value, self._dtype), _Binding.PREFIX)
        return _Text(str(constant.value), _Binding.PREFIX)

    def _sum(self, terms: list[tuple[Variable, int]], offset: int) -> str:
        parts = [
            (
                multiple,
                self._names[each] if abs(multiple) == 1 else f"{abs(multiple)} * {self(each)}",
            )
            for each, multiple in terms
            if multiple
        ]
        if offset or not parts:
            parts.append((offset, str(abs(offset))))
        parts.sort(key=lambda part: part[0] < 0)
        text = " ".join(f"{'-' if sign < 0 else '+'} {part}" for sign, part in parts)
        return text.removeprefix("+ ")

    def _entry(self, entry: Entry) -> str:
        index = as_sum(entry.index)
        text = self._names[entry.array]
        for axis in range(len(entry.array.shape)):
            terms = [(each, row_and_column_of(multiple)[axis]) for each, multiple in index.terms]
            text += f"[{self._sum(terms, row_and_column_of(index.offset)[axis])}]"
        return text

    def _operation(self, operation: Operation) -> _Text:
        name = operation.name
        operands = [self._text(operand) for operand in operation.operands]
        if name in _INFIX:
            return _infix(name, *operands)
        if name == "select":
            condition, then, otherwise = (each.within(_Binding.LOGICAL) for each in operands)
            return _Text(f"{condition} ? {then} : {otherwise}", _Binding.CHOICE)
        match operation:
            case Operation("!", (Operation("!", (truth,)),)):
                return self._text(truth)
            case Operation("!", (Operation("==", sides),)):
                return self._text(Operation("!=", sides, Kind.TRUTH))
        prefixes = {"negate": "-", "!": "!", "convert": f"({operation.kind})"}
        if name in prefixes:
            return _Text(prefixes[name] + operands[0].within(_Binding.ATOM), _Binding.PREFIX)
        if name == "bitcast":
            name = BITCASTS[operation.kind]
        elif self._dtype == "float32" and name != "isnan":
            name += "f"
        return _Text(f"{name}({', '.join(operand.text for operand in operands)})")


def _infix(name: str, left: _Text, right: _Text) -> _Text:
    """It keeps the order of evaluation, and has the brackets that compilers advise."""
    binding = _INFIX[name]
    if binding is _Binding.BITWISE:
        least = _Binding.PREFIX, _Binding.PREFIX
    elif binding in (_Binding.SUM, _Binding.PRODUCT):
        least = binding, _Binding(binding + 1)
    else:
        least = _Binding(binding + 1), _Binding(binding + 1)
    return _Text(f"{left.within(least[0])} {name} {right.within(least[1])}", binding)
