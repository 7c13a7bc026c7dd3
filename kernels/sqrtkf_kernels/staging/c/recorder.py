"""Takes a kernel's instructions as LLVM's builder does, and keeps them as statements."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn

from .. import ir
from ..targets import Target
from ..trace import Trace, tracing
from .naming import Namer
from .tree import (
    Array,
    Compound,
    Constant,
    Entry,
    Expression,
    If,
    Kind,
    Let,
    Loop,
    Operation,
    Remark,
    Return,
    Section,
    Statement,
    Store,
    Variable,
)

_OPERATORS = {
    "fadd": "+", "fsub": "-", "fmul": "*", "fdiv": "/",
    "add": "+", "sub": "-", "mul": "*", "udiv": "/", "urem": "%",
    "and": "&", "or": "|", "shl": "<<", "lshr": ">>",
}  # fmt: skip
_LOGICAL = {"and": "&&", "or": "||"}


class Unprintable(Exception):
    """The kernel uses something that plain C lacks here, such as a vector or an address."""


def record(source: Callable[[], None], target: Target) -> list[Statement]:
    with tracing(_Trace(target)) as trace:
        source()
        trace.leave(ir.I64(0))
    assert isinstance(trace.builder, _Recorder)
    return trace.builder.statements


class _Trace(Trace):
    def __init__(self, target: Target) -> None:
        super().__init__(ir.Function(ir.Module(), "unused", ir.I64, [ir.POINTER]), target)
        self.setup = self.pointers = self.builder = self._recorder = _Recorder(self.builder.block)
        self.checks_bounds = False

    def leave(self, status: ir.Value) -> None:
        self._recorder.add(Return(_expression(status)))


class _Pointer(ir.Value):
    def __init__(self, entry: Entry) -> None:
        super().__init__(ir.POINTER, name="")
        self.entry = entry


def _kind_of(llvm_type: ir.Type) -> Kind:
    if llvm_type in (ir.FLOAT, ir.DOUBLE):
        return Kind.REAL
    return Kind.TRUTH if llvm_type is ir.I1 else Kind.INTEGER


def _expression(value: ir.Value) -> Expression:
    if isinstance(value, Variable):
        return value
    kind = _kind_of(value.type)
    if kind is Kind.REAL:  # LLVM's constants are the bits of a double
        (number,) = struct.unpack(">d", bytes.fromhex(value.name.removeprefix("0x")))
        return Constant(number, kind)
    return Constant(int(value.name), kind)


def _entry(pointer: ir.Value) -> Entry:
    if isinstance(pointer, Array):
        return Entry(pointer, Constant(0, Kind.INTEGER))
    assert isinstance(pointer, _Pointer)
    return pointer.entry


class _Recorder(ir.Builder):
    def __init__(self, block: ir.Block) -> None:
        super().__init__(block)
        self.statements: list[Statement] = []
        self._namer = Namer()

    def _result(self, kind: ir.Type, instruction: str) -> NoReturn:
        """Only the instructions that are not overridden come here."""
        raise Unprintable(f"it uses LLVM's instruction {instruction.split()[0]!r}")

    def add(self, statement: Statement) -> None:
        self._namer.look_at_callers()
        self.statements.append(statement)

    def _let(self, llvm_type: ir.Type, value: Expression) -> ir.Value:
        variable = Variable(llvm_type, value.kind)
        self.add(Let(variable, value))
        return variable

    def _apply(self, llvm_type: ir.Type, name: str, *values: ir.Value) -> ir.Value:
        operands = tuple(map(_expression, values))
        kind = _kind_of(llvm_type)
        is_pattern = name == "bitcast" or any(each.kind is Kind.BITS for each in operands)
        if kind is Kind.INTEGER and is_pattern:
            kind = Kind.BITS
        return self._let(llvm_type, Operation(name, operands, kind))

    # Arithmetic

    def integer(self, operation: str, a: ir.Value, b: ir.Value) -> ir.Value:
        if a.type is not ir.I1:
            return self._apply(a.type, _OPERATORS[operation], a, b)
        if operation == "xor":  # with true, which is LLVM's only way to say "not"
            return self._apply(ir.I1, "!", a)
        return self._apply(ir.I1, _LOGICAL[operation], a, b)

    def floating(self, operation: str, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._apply(a.type, _OPERATORS[operation], a, b)

    def fneg(self, a: ir.Value) -> ir.Value:
        return self._apply(a.type, "negate", a)

    def convert(self, operation: str, a: ir.Value, kind: ir.Type) -> ir.Value:
        if ir.POINTER in (a.type, kind):
            raise Unprintable("it works with addresses")
        return self._apply(kind, "bitcast" if operation == "bitcast" else "convert", a)

    def icmp(self, relation: str, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._apply(ir.I1, relation, a, b)

    fcmp = icmp

    def is_nan(self, a: ir.Value) -> ir.Value:
        return self._apply(ir.I1, "isnan", a)

    def select(self, condition: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
        return self._apply(then.type, "select", condition, then, otherwise)

    def call_external(self, name: str, result: ir.Type, arguments: Sequence[ir.Value]) -> ir.Value:
        """By its name for doubles in the C library."""
        if name.startswith("llvm."):
            _, name, _ = name.split(".")
        elif result is ir.FLOAT:
            name = name[:-1]
        return self._apply(result, name, *arguments)

    # Memory

    def alloca(self, kind: ir.Type) -> ir.Value:
        return Array((), _kind_of(kind))

    def gep(
        self, pointer: ir.Value, index: ir.Value, element: ir.Type, inbounds: bool = False
    ) -> ir.Value:
        if not isinstance(pointer, Array):
            raise Unprintable("it works with addresses")
        return _Pointer(Entry(pointer, _expression(index)))

    def load(self, pointer: ir.Value, kind: ir.Type, align: int = 0) -> ir.Value:
        return self._let(kind, _entry(pointer))

    def store(self, value: ir.Value, pointer: ir.Value, align: int = 0) -> None:
        self.add(Store(_entry(pointer), _expression(value)))

    # Control

    @contextmanager
    def _inside(self, statement: Compound) -> Iterator[None]:
        self.add(statement)
        outer = self.statements
        self.statements = statement.body
        yield
        self.statements = outer

    def if_then(self, condition: ir.Value, is_rare: bool = False) -> Any:
        return self._inside(If(_expression(condition), []))

    @contextmanager
    def loop(
        self, start: ir.Value, stop: ir.Value, step: int, hints: Callable[[ir.Block], str]
    ) -> Iterator[ir.Value]:
        index = Variable(ir.I64, Kind.INTEGER)
        with self._inside(Loop(index, _expression(start), _expression(stop), step, [])):
            yield index

    def remark(self, text: str) -> None:
        self.add(Remark(text))

    def section(self, name: str, purpose: str) -> AbstractContextManager[None]:
        return self._inside(Section(name, purpose, []))
