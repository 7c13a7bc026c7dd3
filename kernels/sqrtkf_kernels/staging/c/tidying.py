"""Removes what has no effect, and joins single instructions into expressions."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from dataclasses import replace

from .tree import (
    Array,
    Compound,
    Entry,
    Expression,
    If,
    Kind,
    Let,
    Operation,
    Remark,
    Return,
    Statement,
    Store,
    Sum,
    Variable,
    expressions_of,
    mentions,
    names_in,
    rewritten,
    walk,
    written_by,
)

_MOST_OPERATIONS = 7
"""In an expression that joins another. A longer one keeps a line of its own."""


def pruned(statements: list[Statement]) -> list[Statement]:
    """With only what bears on an argument or on the status."""
    needed: set[Variable | Array] = set()
    while True:
        count = len(needed)
        kept = _needed_of(statements, needed)
        if len(needed) == count:
            return kept


def _needed_of(statements: list[Statement], needed: set[Variable | Array]) -> list[Statement]:
    """It goes backward, and adds to `needed` all that the statements which stay mention."""
    kept: list[Statement] = []
    for statement in reversed(statements):
        if isinstance(statement, Compound):
            statement = replace(statement, body=_needed_of(statement.body, needed))
        if isinstance(statement, Remark):
            if kept and not isinstance(kept[-1], Remark):
                kept.append(statement)
        elif _has_effect(statement, needed):
            kept.append(statement)
            for expression in expressions_of(statement):
                needed.update(names_in(expression))
    return kept[::-1]


def _has_effect(statement: Statement, needed: set[Variable | Array]) -> bool:
    match statement:
        case Let(variable):
            return variable in needed
        case Store(entry, value):
            return value != entry and (entry.array.is_argument or entry.array in needed)
    return isinstance(statement, Return) or bool(isinstance(statement, Compound) and statement.body)


def joined(statements: list[Statement]) -> list[Statement]:
    """A variable gives way to its value where that is short, and is not computed twice."""
    # A `Sum` holds only variables.
    in_sums = {
        variable
        for statement in walk(statements)
        for expression in expressions_of(statement)
        for variable in _summed_in(expression)
    }
    return _Joiner(in_sums).block(statements)


def _summed_in(expression: Expression) -> list[Variable | Array]:
    if isinstance(expression, Operation):
        return [name for operand in expression.operands for name in _summed_in(operand)]
    if isinstance(expression, Entry):
        return list(names_in(expression.index))
    return list(names_in(expression)) if isinstance(expression, Sum) else []


class _Joiner:
    def __init__(self, kept: set[Variable | Array]) -> None:
        self._kept = kept
        self._values: dict[Variable, Expression] = {}

    def block(self, statements: list[Statement]) -> list[Statement]:
        timeline = _Timeline(statements)
        result: list[Statement] = []
        for place, original in enumerate(statements):
            statement = rewritten(original, self._substituted)
            if isinstance(statement, Compound):
                statement = replace(statement, body=self.block(statement.body))
            is_free = isinstance(statement, Let) and statement.variable not in self._kept
            if is_free and timeline.may_join(statement, place):
                self._values[statement.variable] = statement.value
            else:
                result.append(statement)
        return result

    def _substituted(self, expression: Expression) -> Expression:
        if isinstance(expression, Variable):
            return self._values.get(expression, expression)
        if isinstance(expression, Operation):
            return replace(expression, operands=tuple(map(self._substituted, expression.operands)))
        return expression


class _Timeline:
    """When a block reads and writes. Statement k reads at 2 k, and writes at 2 k + 1.

    What its body reads counts as read after those writes, which a loop may repeat.
    """

    def __init__(self, statements: list[Statement]) -> None:
        self._reads: dict[Variable | Array, list[int]] = defaultdict(list)
        self._writes: dict[Variable | Array, list[int]] = defaultdict(list)
        for place, statement in enumerate(statements):
            own = [name for each in expressions_of(statement) for name in names_in(each)]
            inner = list(mentions(statement.body)) if isinstance(statement, Compound) else []
            if not isinstance(statement, Let | Store | Return | If):  # a loop tests its bound again
                own, inner = [], own + inner
            for name in own:
                self._reads[name].append(2 * place)
            for name in inner:
                self._reads[name].append(2 * place + 1)
            for array in written_by([statement]):
                self._writes[array].append(2 * place + 1)

    def may_join(self, let: Let, place: int) -> bool:
        reads = self._reads[let.variable]
        if any(self._changes(name, 2 * place, reads[-1]) for name in names_in(let.value)):
            return False
        if isinstance(let.value, Entry) and not (let.value.array.shape and let.variable.name):
            is_in_body = any(time % 2 for time in reads)
            return not is_in_body or not let.value.array.shape
        is_read_once = len(reads) == 1 and reads[0] % 2 == 0
        is_telling = (
            bool(let.variable.name) and let.value.kind is Kind.REAL and _size(let.value) > 1
        )
        return is_read_once and not is_telling and _size(let.value) <= _MOST_OPERATIONS

    def _changes(self, name: Variable | Array, after: int, until: int) -> bool:
        writes = self._writes[name]
        return bisect_right(writes, after) < bisect_right(writes, until)


def _size(expression: Expression) -> int:
    if isinstance(expression, Operation):
        return 1 + sum(map(_size, expression.operands))
    return 0
