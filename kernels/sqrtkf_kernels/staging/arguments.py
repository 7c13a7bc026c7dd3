"""A kernel's arguments: integers, and NumPy arrays read in place."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir

from .flow import Rows, check_bounds, span
from .integers import (
    Condition,
    Int,
    Size,
    flag,
    if_less,
    is_constant,
    larger,
    vector_of,
    widen,
    width_of,
    word,
)
from .matrix import Matrix, reserve
from .numbers import Complex, as_complex, as_real, real_of, select
from .reals import Number, Real, real_type
from .trace import I8, I32, I64, POINTER, current, target

REPORT_WORDS = 2
"""The argument block starts with this many words in which a kernel can report details."""
FIRST_LOW = 64
"""In extended code, each array's low part comes this many arguments after it, or is absent."""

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


def access(base: Size, offset: Size, kind: ir.Type, value: ir.Value | None = None) -> ir.Value:
    """Load from base + offset, or store there. A vector of bases has one for each lane."""
    builder, lanes = current().builder, width_of(word(base))
    if lanes == 1:
        start = builder.inttoptr(word(base), POINTER)
        pointer = builder.gep(start, [word(offset)], source_etype=I8)
        if value is None:
            return builder.load(pointer, typ=kind, align=1)
        return builder.store(widen(value, width_of(kind(None))), pointer, align=1)
    # Gather and scatter instructions are no faster, and most processors lack them.
    result = vector_of(kind, lanes)(ir.Undefined)
    for lane in map(I32, range(lanes)):
        own = Int(builder.extract_element(word(base), lane))
        if value is None:
            result = builder.insert_element(result, access(own, offset, kind), lane)
        else:
            access(own, offset, kind, builder.extract_element(widen(value, lanes), lane))
    return result


class Entry:
    """How NumPy stores a number: of the "working" type, its "real" part, "double" or "integer"."""

    def __init__(self, kind: str) -> None:
        self.element = {"double": ir.DoubleType(), "integer": I64}.get(kind) or real_type()
        self.part_bytes = 8 if kind in ("double", "integer") else target().real_bytes
        self.is_complex = kind == "working" and target().is_complex
        self.bytes = self.part_bytes * (2 if self.is_complex else 1)


class Stream:
    """A NumPy argument of shape (series, steps, ...): one matrix for each series and step.

    A leading axis of length 1 serves every index. Each matrix is contiguous, by rows or
    `by_columns`, except that a `strided` stream holds vectors of any stride. A stream without
    series is not `present`, and must not be read or written.

    Where extended code is given no low part, it reads exact numbers and writes rounded ones.
    """

    def __init__(
        self, index: int, kind: str = "working", strided: bool = False, by_columns: bool = False
    ) -> None:
        array = argument(index, POINTER)
        self._shape, self._strides = (_read(array, at, POINTER) for at in (_SHAPE, _STRIDES))
        self.data = Int(_read(array, _DATA), fixed=True)
        self.entry = Entry(kind)
        self._strided, self._by_columns = strided, by_columns
        has_low = target().extended and kind != "integer" and not strided and index < FIRST_LOW
        self._low = Stream(index + FIRST_LOW, kind) if has_low else None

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
            held, size = larger(self.stride(1), -self.stride(1)), rows * columns * self.entry.bytes
            return verdict & ((held == size) | (self.length(1) == 1))

        check_bounds(inside)
        size = self.entry.bytes
        down, across = (size, rows * size) if self._by_columns else (columns * size, size)
        address, down = self.address(series, step), self.stride(2) if self._strided else down
        record = Record(self.entry, address, rows, columns, down, across)
        if self._low is None:
            return record
        low = select(self._low.present, self._low.address(series, step), address)
        return replace(record, low_address=low, has_low=self._low.present)

    def address(self, series: Size, step: Size) -> Size:
        return self.data + series * self.stride(0) + step * self.stride(1)


@dataclass(frozen=True, eq=False)
class Record:
    """One matrix of a stream, indexed like a `Matrix`."""

    entry: Entry
    address: Size
    rows: Size
    columns: Size
    row_bytes: Size
    column_bytes: Size
    low_address: Size | None = None
    """Without a low part this is `address`, so that reading and writing need no branch."""
    has_low: Condition = False

    def _locate(self, index: Any) -> tuple[list[Size], ir.Type]:
        i, j = index if isinstance(index, tuple) else (index, 0)
        i, count = (i.start, i.count) if isinstance(i, Rows) else (i, 1)
        check_bounds(lambda: (i >= 0) & (i + count <= self.rows) & (j >= 0) & (j < self.columns))
        offset = i * self.row_bytes + j * self.column_bytes
        offsets = [offset, offset + self.entry.part_bytes] if self.entry.is_complex else [offset]
        return offsets, vector_of(self.entry.element, count)

    def __getitem__(self, index: Any) -> Any:
        offsets, kind = self._locate(index)
        if self.entry.element == I64:
            return Int(access(self.address, offsets[0], kind))
        parts = [self._real_at(offset, kind) for offset in offsets]
        return Complex(*parts) if self.entry.is_complex else parts[0]

    def _real_at(self, offset: Size, kind: ir.Type) -> Real:
        high = access(self.address, offset, kind)
        if self.low_address is None:
            return real_of(high)
        low = access(self.low_address, offset, kind)
        return real_of(high, current().builder.select(flag(self.has_low), low, low.type(None)))

    def __setitem__(self, index: Any, value: Number) -> None:
        parts: list[Any]
        if self.entry.element == I64:
            parts = [value]
        elif self.entry.is_complex:
            parts = [as_complex(value).real, as_complex(value).imag]
        else:
            parts = [as_real(value)]
        offsets, kind = self._locate(index)
        for offset, part in zip(offsets, parts, strict=True):
            if self.low_address is not None:
                access(self.low_address, offset, kind, part.refs[1])
            access(self.address, offset, kind, part.ref)

    def indices(self, other: Any, j: Size) -> Iterator[tuple[Any, Size]]:
        """The entries of a column, in whole vectors where `other` allows that too."""
        height = target().height
        contiguous = is_constant(self.row_bytes, self.entry.part_bytes) and height > 1
        vectors = contiguous and isinstance(other, Matrix) and other.by_columns
        whole = self.rows // height * height if vectors else 0
        yield from ((Rows(i, height), j) for i in span(0, whole, height))
        yield from ((i, j) for i in span(whole, self.rows))

    def assign(self, source: Any) -> None:
        for j in span(0, self.columns):
            for index in self.indices(source, j):
                self[index] = source[index]

    def load(self, into: Matrix | None = None) -> Matrix:
        result = into or Matrix.new(self.rows, self.columns, real=not self.entry.is_complex)
        for j in span(0, self.columns):
            for index in self.indices(result, j):
                result[index] = self[index]
        return result


def numpy_matrix(rows: Size, columns: Size, capacity: Size) -> Record:
    """Workspace for up to `capacity` entries, laid out as a C-ordered NumPy array."""
    entry = Entry("working")
    address = Int(current().builder.ptrtoint(reserve(capacity * entry.bytes), I64))
    return Record(entry, address, rows, columns, columns * entry.bytes, entry.bytes)
