"""A kernel's arguments: integers, and NumPy arrays read in place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from .flow import check_bounds, span
from .integers import Condition, Int, Size, if_less, vector_of, widen, width_of, word
from .matrix import Matrix, reserve
from .numbers import Complex, Number, Real, as_complex, as_real, real_type, type_suffix
from .trace import I1, I32, I64, POINTER, current, target

REPORT_WORDS = 2
"""The argument block starts with this many words in which a kernel can report details."""

# Word positions of NumPy's public PyArrayObject fields.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + field for field in (0, 2, 3))


def _word_at(builder: ir.IRBuilder, pointer: ir.Value, index: int) -> ir.Value:
    return builder.gep(pointer, [I64(index)], source_etype=I64)


def _read(pointer: ir.Value, index: int, kind: ir.Type = I64) -> ir.Value:
    setup = current().setup
    return setup.load(_word_at(setup, pointer, index), typ=kind)


def argument(index: int, kind: ir.Type = I64) -> ir.Value:
    return _read(current().function.args[0], REPORT_WORDS + index, kind)


def integer_argument(index: int) -> Int:
    return Int(argument(index), fixed=True)


def report(*details: Size) -> None:
    """Leave integers for the Python caller."""
    builder = current().builder
    for index, detail in enumerate(details):
        builder.store(word(detail), _word_at(builder, current().function.args[0], index))


def take_count(operation: str) -> Int:
    """How often "sqrt" or "divide" has run since the last call, on a counting target."""
    builder, counter = current().builder, current().counter(operation)
    count = builder.load(counter)
    builder.store(I64(0), counter)
    return Int(count)


def _access(address: Size, element: ir.Type, value: ir.Value | None = None) -> ir.Value:
    """Load from an address, or store to it. A vector of addresses gathers or scatters."""
    trace, width = current(), width_of(word(address))
    builder, kind = trace.builder, vector_of(element, width)
    pointer = builder.inttoptr(word(address), vector_of(POINTER, width))
    if width == 1:
        return builder.load(pointer, typ=kind) if value is None else builder.store(value, pointer)
    suffix, every = f"{type_suffix(kind)}.v{width}p0", widen(I1(1), width)
    if value is None:
        return trace.call(f"llvm.masked.gather.{suffix}", kind, pointer, I32(1), every, kind(None))
    name = f"llvm.masked.scatter.{suffix}"
    return trace.call(name, ir.VoidType(), widen(value, width), pointer, I32(1), every)


class _Entry:
    """How NumPy stores a number: of the "working" type, its "real" part, "double" or "integer"."""

    def __init__(self, kind: str) -> None:
        self.element = {"double": ir.DoubleType(), "integer": I64}.get(kind) or real_type()
        self.part_bytes = 8 if kind in ("double", "integer") else target().real_bytes
        self.is_complex = kind == "working" and target().is_complex
        self.bytes = self.part_bytes * (2 if self.is_complex else 1)


class Stream:
    """A NumPy argument of shape (series, steps, ...): one matrix for each series and step.

    A leading axis of length 1 serves every index. The matrices are C-contiguous, except that a
    `strided` stream holds vectors of any stride. A stream without series is not `present`, and
    must not be read or written.
    """

    def __init__(self, index: int, kind: str = "working", strided: bool = False) -> None:
        array = argument(index, POINTER)
        self._shape, self._strides = (_read(array, at, POINTER) for at in (_SHAPE, _STRIDES))
        self.data = Int(_read(array, _DATA), fixed=True)
        self.entry = _Entry(kind)
        self._strided = strided

    def length(self, axis: int) -> Int:
        return Int(_read(self._shape, axis), fixed=True)

    def stride(self, axis: int) -> Size:
        return if_less(1, self.length(axis), Int(_read(self._strides, axis), fixed=True), 0)

    @property
    def present(self) -> Condition:
        return self.length(0) > 0

    def at(self, series: Size, step: Size, rows: Size, columns: Size = 1) -> Record:
        def inside() -> Condition:
            verdict: Condition = True
            for axis, index in enumerate((series, step)):
                length = self.length(axis)
                verdict &= (index >= 0) & ((index < length) | (length == 1))
            if self._strided:
                return verdict & (self.length(2) == rows)
            held = Int(_read(self._strides, 1), fixed=True)
            return verdict & ((held == rows * columns * self.entry.bytes) | (self.length(1) == 1))

        check_bounds(inside)
        row_bytes = self.stride(2) if self._strided else columns * self.entry.bytes
        address = self.data + series * self.stride(0) + step * self.stride(1)
        return Record(self.entry, address, rows, columns, row_bytes)


@dataclass(frozen=True, eq=False)
class Record:
    """One matrix of a stream, indexed like a `Matrix`."""

    entry: _Entry
    address: Size
    rows: Size
    columns: Size
    row_bytes: Size

    def _addresses(self, index: Any) -> list[Size]:
        i, j = index if isinstance(index, tuple) else (index, 0)
        check_bounds(lambda: (i >= 0) & (i < self.rows) & (j >= 0) & (j < self.columns))
        address = self.address + (i * self.row_bytes + j * self.entry.bytes)
        return [address, address + self.entry.part_bytes] if self.entry.is_complex else [address]

    def __getitem__(self, index: Any) -> Any:
        refs = [_access(address, self.entry.element) for address in self._addresses(index)]
        if self.entry.element == I64:
            return Int(refs[0])
        return Complex(*map(Real, refs)) if self.entry.is_complex else Real(refs[0])

    def __setitem__(self, index: Any, value: Number) -> None:
        if self.entry.is_complex:
            parts = [as_complex(value).real, as_complex(value).imag]
        else:
            parts = [as_real(value)]
        for address, part in zip(self._addresses(index), parts, strict=True):
            _access(address, self.entry.element, part.ref)

    def assign(self, source: Matrix) -> None:
        for i in span(0, self.rows):
            for j in span(0, self.columns):
                self[i, j] = source[i, j]

    def load(self) -> Matrix:
        result = Matrix.new(self.rows, self.columns, real=not self.entry.is_complex)
        result.assign(self)
        return result


def numpy_matrix(rows: Size, columns: Size, capacity: Size) -> Record:
    """Workspace for up to `capacity` entries, laid out as a C-ordered NumPy array."""
    entry = _Entry("working")
    address = Int(current().builder.ptrtoint(reserve(capacity * entry.bytes), I64))
    return Record(entry, address, rows, columns, columns * entry.bytes)
