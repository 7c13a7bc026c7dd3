"""Works out what is known before the printed code runs, so that its reader need not."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .tree import (
    Array,
    Constant,
    Entry,
    Expression,
    If,
    Kind,
    Let,
    Loop,
    Operation,
    Return,
    Section,
    Statement,
    Store,
    Sum,
    Variable,
    as_sum,
    rewritten,
    row_and_column_of,
    written_by,
)

_Memory: TypeAlias = dict[Entry, Constant]
"""The entries that are known to hold a constant."""

_TRUE = Constant(1, Kind.TRUTH)
_FALSE = Constant(0, Kind.TRUTH)
_RELATIONS = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_EXACT: dict[str, Callable[..., Any]] = {
    **_RELATIONS,
    "+": operator.add, "-": operator.sub, "*": operator.mul, "negate": operator.neg,
    "sqrt": np.sqrt, "fabs": abs, "floor": np.floor, "isnan": np.isnan, "!": operator.not_,
    "convert": lambda number: number,
}  # fmt: skip
"""The operations that round here as they will there."""


def folded(statements: list[Statement], dtype: str) -> list[Statement]:
    with np.errstate(all="ignore"):
        return _Folder(np.dtype(dtype).type).block(statements, {})


class _Folder:
    def __init__(self, real: Any) -> None:
        self._real = real
        self._known: dict[Variable, Expression] = {}
        self._ranges: dict[Variable, tuple[float, float]] = {}
        """The least and the greatest value of each loop's index."""
        self._implied: dict[Variable, dict[Variable, Expression]] = {}
        """What else is known where a condition holds."""

    def block(self, statements: list[Statement], memory: _Memory) -> list[Statement]:
        result: list[Statement] = []
        for statement in statements:
            result += self._statement(rewritten(statement, self._substituted), memory)
            if result and isinstance(result[-1], Return):
                break
        return result

    def _statement(self, statement: Statement, memory: _Memory) -> list[Statement]:
        match statement:
            case Let(variable, value):
                value = self._value(value, memory)
                if not isinstance(value, Constant | Variable | Sum):
                    self._implied[variable] = _implied_by(value)
                    return [Let(variable, value)]
                self._known[variable] = value
                return []
            case Store(entry, value):
                _remember(memory, entry, value)
            case If():
                return self._branch(statement, memory)
            case Loop():
                return self._loop(statement, memory)
            case Section(body=body):
                return [replace(statement, body=self.block(body, memory))]
        return [statement]

    def _branch(self, branch: If, memory: _Memory) -> list[Statement]:
        condition = branch.condition
        if isinstance(condition, Constant):
            return self.block(branch.body, memory) if condition.value else []
        assert isinstance(condition, Variable)
        # Code that is written for lanes selects by the condition again.
        facts = {condition: _TRUE, **self._implied[condition]}
        self._known |= facts
        body = self.block(branch.body, dict(memory))
        for variable in facts:
            self._known.pop(variable, None)
        _forget(memory, written_by(body))
        return [If(condition, body)]

    def _loop(self, loop: Loop, memory: _Memory) -> list[Statement]:
        starts, stops = self._range_of(loop.start), self._range_of(loop.stop)
        if loop.step > 0:
            least, greatest = starts[0], stops[1] - 1
        else:
            least, greatest = stops[0] + 1, starts[1]
        if least > greatest:
            return []
        self._ranges[loop.index] = least, greatest
        _forget(memory, written_by(loop.body))
        return [replace(loop, body=self.block(loop.body, dict(memory)))]

    def _substituted(self, expression: Expression) -> Expression:
        match expression:
            case Variable():
                return self._known.get(expression, expression)
            case Sum(terms, offset):
                parts = [(self._substituted(variable), multiple) for variable, multiple in terms]
                return _combination(*parts, (Constant(offset, Kind.INTEGER), 1))
            case Entry(array, index):
                return Entry(array, self._substituted(index))
            case Operation(name, operands, kind):
                return Operation(name, tuple(map(self._substituted, operands)), kind)
        return expression

    def _value(self, expression: Expression, memory: _Memory) -> Expression:
        if isinstance(expression, Entry):
            return memory.get(expression) or _looked_up(expression)
        if not isinstance(expression, Operation):
            return expression
        has_integers = all(operand.kind is Kind.INTEGER for operand in expression.operands)
        simpler = self._of_integers(expression) if has_integers else None
        return simpler or self._computed(expression) or _by_identities(expression)

    def _computed(self, operation: Operation) -> Constant | None:
        """If all its operands are constants."""
        constants = [each for each in operation.operands if isinstance(each, Constant)]
        is_real = operation.kind is Kind.REAL
        function = operator.truediv if is_real and operation.name == "/" else None
        function = _EXACT.get(operation.name, function)
        if function is None or len(constants) < len(operation.operands):
            return None
        numbers = (self._real(c.value) if c.kind is Kind.REAL else c.value for c in constants)
        result = function(*numbers)
        return Constant(float(self._real(result)) if is_real else int(result), operation.kind)

    def _of_integers(self, operation: Operation) -> Expression | None:
        """A sum, or a comparison that the ranges of the loops settle."""
        match operation:
            case Operation("+", (a, b)):
                return _combination((a, 1), (b, 1))
            case Operation("-", (a, b)):
                return _combination((a, 1), (b, -1))
            case Operation("*", (a, Constant(multiple)) | (Constant(multiple), a)):
                return _combination((a, multiple))
            case Operation(name, (a, b)) if name in _RELATIONS:
                least, greatest = self._range_of(_combination((a, 1), (b, -1)))
                differences = least, min(max(least, 0), greatest), greatest
                verdicts = {_RELATIONS[name](difference, 0) for difference in differences}
                return Constant(int(verdicts.pop()), Kind.TRUTH) if len(verdicts) == 1 else None
        return None

    def _range_of(self, integer: Expression) -> tuple[float, float]:
        total = as_sum(integer)
        least = greatest = float(total.offset)
        for variable, multiple in total.terms:
            ends = [multiple * end for end in self._ranges.get(variable, (-math.inf, math.inf))]
            least += min(ends)
            greatest += max(ends)
        return least, greatest


def _implied_by(condition: Expression) -> dict[Variable, Expression]:
    """The index that an equation settles. Compilers warn of what only another would reach."""
    match condition:
        case Operation("==", (a, b)) if a.kind is Kind.INTEGER:
            match as_sum(_combination((a, 1), (b, -1))):
                case Sum(((index, 1 | -1 as sign),), offset):
                    return {index: Constant(-offset * sign, Kind.INTEGER)}
    return {}


def _remember(memory: _Memory, entry: Entry, value: Expression) -> None:
    if not isinstance(entry.index, Constant):
        _forget(memory, {entry.array})
    elif isinstance(value, Constant):
        memory[entry] = value
    else:
        memory.pop(entry, None)


def _forget(memory: _Memory, arrays: set[Array]) -> None:
    for entry in [entry for entry in memory if entry.array in arrays]:
        del memory[entry]


def _looked_up(entry: Entry) -> Expression:
    """A table's number, if its index is known or does not matter."""
    table = entry.array.table
    if table is None:
        return entry
    if (table == table.flat[0]).all():
        return Constant(float(table.flat[0]), Kind.REAL)
    if isinstance(entry.index, Constant):
        place = row_and_column_of(entry.index.value)[: table.ndim]
        return Constant(float(table[place]), Kind.REAL)
    return entry


def _by_identities(operation: Operation) -> Expression:
    """0 · x is not among them, since kernels test by it whether x is finite."""
    match operation:
        case Operation("select", (Constant(condition), then, otherwise)):
            return then if condition else otherwise
        case Operation("select", (_, then, otherwise)) if then == otherwise:
            return then
        case Operation("&&", (Constant(truth), other) | (other, Constant(truth))):
            return other if truth else _FALSE
        case Operation("||", (Constant(truth), other) | (other, Constant(truth))):
            return _TRUE if truth else other
        case Operation("+" | "-", (other, Constant(0))) | Operation("+", (Constant(0), other)):
            return other
        case Operation("*" | "/", (other, Constant(1))) | Operation("*", (Constant(1), other)):
            return other
    return operation


def _combination(*parts: tuple[Expression, int]) -> Expression:
    """Σ multiple · integer, in its simplest form."""
    multiples: Counter[Variable] = Counter()
    offset = 0
    for integer, multiple in parts:
        total = as_sum(integer)
        offset += multiple * total.offset
        for variable, own in total.terms:
            multiples[variable] += multiple * own
    terms = tuple(term for term in multiples.items() if term[1])
    match terms, offset:
        case (), _:
            return Constant(offset, Kind.INTEGER)
        case ((variable, 1),), 0:
            return variable
    return Sum(terms, offset)
