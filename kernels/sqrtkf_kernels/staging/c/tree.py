"""The expressions and statements of a function that will be printed as C."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, TypeAlias

from .. import ir

COLUMN = 1 << 20
"""The `column_step` of every matrix. It is so large that an index tells its row from its column."""


class Kind(StrEnum):
    """C's types, by the names that the printed file gives them."""

    REAL = "real"
    INTEGER = "int"
    TRUTH = "bool"
    BITS = "bits"


class Variable(ir.Value):
    """It is set once, by a `Let` or as the index of a `Loop`. Its name is only a wish."""

    def __init__(self, llvm_type: ir.Type, kind: Kind) -> None:
        super().__init__(llvm_type, name="")
        self.kind = kind


class Array(ir.Value):
    """Memory with up to two axes. It is the function's own unless it is an argument or a table."""

    def __init__(
        self,
        shape: tuple[int, ...],
        kind: Kind = Kind.REAL,
        name: str = "",
        is_argument: bool = False,
        table: Any = None,
    ) -> None:
        super().__init__(ir.POINTER, name)
        self.shape = shape
        self.kind = kind
        self.is_argument = is_argument
        self.table = table
        """The NumPy array of a constant."""

    @property
    def is_local(self) -> bool:
        return not self.is_argument and self.table is None


def row_and_column_of(index: int) -> tuple[int, int]:
    """Either may be negative, in one term of a `Sum`."""
    column = round(index / COLUMN)
    return index - column * COLUMN, column


@dataclass(frozen=True)
class Constant:
    value: Any
    kind: Kind


@dataclass(frozen=True)
class Sum:
    """offset + Σ multiple · variable, of integers."""

    terms: tuple[tuple[Variable, int], ...]
    offset: int
    kind = Kind.INTEGER


@dataclass(frozen=True)
class Entry:
    array: Array
    index: Expression

    @property
    def kind(self) -> Kind:
        return self.array.kind


@dataclass(frozen=True)
class Operation:
    """One of C's operators, a function of its library, or "negate", "select" or "convert"."""

    name: str
    operands: tuple[Expression, ...]
    kind: Kind


Expression: TypeAlias = Variable | Constant | Sum | Entry | Operation


@dataclass(frozen=True)
class Let:
    variable: Variable
    value: Expression


@dataclass(frozen=True)
class Store:
    entry: Entry
    value: Expression


@dataclass(frozen=True)
class Return:
    status: Expression


@dataclass(frozen=True)
class Remark:
    text: str


@dataclass(frozen=True)
class If:
    condition: Expression
    body: list[Statement]


@dataclass(frozen=True)
class Loop:
    index: Variable
    start: Expression
    stop: Expression
    step: int
    body: list[Statement]


@dataclass(frozen=True)
class Section:
    """It becomes a function of its own, so it may not return, and no `Variable` outlives it."""

    name: str
    purpose: str
    body: list[Statement]


Compound: TypeAlias = If | Loop | Section
Statement: TypeAlias = Let | Store | Return | Remark | Compound
_EXPRESSIONS = {
    Let: ("value",),
    Store: ("entry", "value"),
    Return: ("status",),
    If: ("condition",),
    Loop: ("start", "stop"),
}


def expressions_of(statement: Statement) -> list[Expression]:
    """Its own, and not those of its body."""
    return [getattr(statement, field) for field in _EXPRESSIONS.get(type(statement), ())]


def rewritten(statement: Any, change: Callable[[Expression], Expression]) -> Any:
    """With each of its own expressions changed."""
    fields = _EXPRESSIONS.get(type(statement), ())
    return replace(statement, **{field: change(getattr(statement, field)) for field in fields})


def walk(statements: Iterable[Statement]) -> Iterator[Statement]:
    """These, and all that are inside them."""
    for statement in statements:
        yield statement
        if isinstance(statement, Compound):
            yield from walk(statement.body)


def as_sum(integer: Expression) -> Sum:
    if isinstance(integer, Constant):
        return Sum((), integer.value)
    if isinstance(integer, Variable):
        return Sum(((integer, 1),), 0)
    assert isinstance(integer, Sum)
    return integer


def names_in(expression: Expression) -> Iterator[Variable | Array]:
    """Once for each mention."""
    match expression:
        case Variable():
            yield expression
        case Sum(terms):
            yield from (variable for variable, _ in terms)
        case Entry(array, index):
            yield array
            yield from names_in(index)
        case Operation(_, operands):
            for operand in operands:
                yield from names_in(operand)


def mentions(statements: Iterable[Statement]) -> Iterator[Variable | Array]:
    for statement in walk(statements):
        for expression in expressions_of(statement):
            yield from names_in(expression)


def written_by(statements: Iterable[Statement]) -> set[Array]:
    return {each.entry.array for each in walk(statements) if isinstance(each, Store)}
