"""A kernel's NumPy arguments, read and written in place."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

from . import ir
from .arguments import argument, fixed_field, fixed_word, load_at, store_at
from .cpython import ARRAY_DATA, ARRAY_SHAPE, ARRAY_STRIDES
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
    word,
    zero_like,
)
from .ir import I32, I64, POINTER
from .matrix import ALIGNMENT, Matrix, reserve, row_and_column
from .numbers import Complex, as_complex, as_real, real_of, select
from .reals import DOUBLE, Number, Real, real_type
from .trace import current, target

FIRST_LOW = 64
"""In extended code, each array's low part comes this many arguments after it, or is absent."""

NumberKind: TypeAlias = Literal["working", "real", "double", "integer"]
"""What an array holds: the target's type, that type's real part, float64 or int64."""


class NumberFormat:
    """How NumPy stores one number. A complex one has two parts, and any other has one."""

    def __init__(self, kind: NumberKind) -> None:
        self.is_integer = kind == "integer"
        self.is_complex = kind == "working" and target().is_complex
        if kind in ("working", "real"):
            self.part_type = real_type()
            self.part_bytes = target().real_bytes
            self.dtype = target().dtype if kind == "working" else target().limits.dtype.name
        else:
            self.part_type = I64 if self.is_integer else DOUBLE
            self.part_bytes = 8
            self.dtype = "int64" if self.is_integer else "float64"
        self.bytes = 2 * self.part_bytes if self.is_complex else self.part_bytes


class Stream:
    """A NumPy argument of shape (series, steps, ...): one matrix for each series and step.

    A leading axis of length 1 serves every index. Each matrix is contiguous, by rows or
    `by_columns`, except that a `strided` stream holds vectors of any stride. A stream without
    series is not `present`, and must not be read or written.

    Where extended code is given no low part, it reads exact numbers and writes rounded ones.
    """

    def __init__(
        self,
        index: int,
        kind: NumberKind = "working",
        strided: bool = False,
        by_columns: bool = False,
    ) -> None:
        array = argument(index, POINTER)
        self._shape = fixed_field(array, ARRAY_SHAPE, POINTER)
        self._strides = fixed_field(array, ARRAY_STRIDES, POINTER)
        self.data = Int(fixed_field(array, ARRAY_DATA), fixed=True)
        self._format = NumberFormat(kind)
        current().array_types[index] = self._format.dtype
        self._strided = strided
        self._by_columns = by_columns
        is_low_part = index >= FIRST_LOW
        has_low = target().extended and kind != "integer" and not strided and not is_low_part
        self._low = Stream(index + FIRST_LOW, kind) if has_low else None

    def length(self, axis: int) -> Int:
        return Int(fixed_word(self._shape, axis), fixed=True)

    def stride(self, axis: int) -> Size:
        """In bytes. It is 0 for an axis of length 1, which thus serves every index."""
        length = self.length(axis)
        stride = Int(fixed_word(self._strides, axis), fixed=True)
        return if_less(1, length, then=stride, otherwise=0)

    @property
    def present(self) -> Condition:
        return self.length(0) > 0

    def address(self, series: Size, step: Size) -> Size:
        return self.data + series * self.stride(0) + step * self.stride(1)

    def at(self, series: Size, step: Size, rows: Size, columns: Size = 1) -> Record:
        """The matrix of one series and step, whose shape the caller knows."""
        check_bounds(lambda: self._holds(series, step, rows, columns))
        row_bytes: Size
        column_bytes: Size
        if self._by_columns:
            row_bytes = self._format.bytes
            column_bytes = rows * self._format.bytes
        else:
            row_bytes = columns * self._format.bytes
            column_bytes = self._format.bytes
        address = self.address(series, step)
        if self._strided:
            row_bytes = self.stride(2)
        record = Record(
            self._format, address, rows, columns, row_bytes=row_bytes, column_bytes=column_bytes
        )
        if self._low is None:
            return record
        low_address = select(self._low.present, self._low.address(series, step), address)
        return replace(record, low_address=low_address, has_low=self._low.present)

    def prefetch(self, series: Size, step: Size, entries: int, part: Size, parts: int) -> None:
        """Ask the cache for one of so many `parts` of a step's entries. The step need not exist."""
        lines = -(-entries * self._format.bytes // (ALIGNMENT * parts))
        first = self.address(series, step) + part * (lines * ALIGNMENT)
        for offset in range(0, lines * ALIGNMENT, ALIGNMENT):
            pointer = current().builder.inttoptr(word(first + offset))
            # For reading, into the second-level cache, of data.
            current().call("llvm.prefetch.p0", ir.VOID, pointer, I32(0), I32(2), I32(1))

    def _holds(self, series: Size, step: Size, rows: Size, columns: Size) -> Condition:
        """Whether the array has this series and step, and its matrices have this size."""
        is_inside: Condition = True
        for axis, index in enumerate((series, step)):
            length = self.length(axis)
            is_inside &= (index >= 0) & ((index < length) | (length == 1))
        if self._strided:
            return is_inside & (self.length(2) == rows)
        step_bytes = larger(self.stride(1), -self.stride(1))
        matrix_bytes = rows * columns * self._format.bytes
        return is_inside & ((step_bytes == matrix_bytes) | (self.length(1) == 1))


@dataclass(frozen=True, eq=False)
class Record:
    """One matrix of a stream, indexed like a `Matrix`."""

    format: NumberFormat
    address: Size
    rows: Size
    columns: Size
    row_bytes: Size
    """The distance from one row to the next."""
    column_bytes: Size
    low_address: Size | None = None
    """Without a low part this is `address`, so that reading and writing need no branch."""
    has_low: Condition = False

    def _locate(self, index: Any) -> tuple[list[Size], ir.Type]:
        """The offset of each part of the number, real and imaginary, and the type of a part."""
        i, j = row_and_column(index)
        count = 1
        if isinstance(i, Rows):
            count = i.count
            i = i.start
        check_bounds(lambda: (i >= 0) & (i + count <= self.rows) & (j >= 0) & (j < self.columns))
        offset = i * self.row_bytes + j * self.column_bytes
        offsets = [offset, offset + self.format.part_bytes] if self.format.is_complex else [offset]
        return offsets, vector_of(self.format.part_type, count)

    def __getitem__(self, index: Any) -> Any:
        offsets, kind = self._locate(index)
        if self.format.is_integer:
            return Int(load_at(self.address, offsets[0], kind))
        parts = [self._real_at(offset, kind) for offset in offsets]
        return Complex(*parts) if self.format.is_complex else parts[0]

    def _real_at(self, offset: Size, kind: ir.Type) -> Real:
        high = load_at(self.address, offset, kind)
        if self.low_address is None:
            return real_of(high)
        low = load_at(self.low_address, offset, kind)
        return real_of(high, current().builder.select(flag(self.has_low), low, zero_like(low)))

    def __setitem__(self, index: Any, value: Number) -> None:
        parts: list[Any]
        if self.format.is_integer:
            parts = [value]
        elif self.format.is_complex:
            parts = [as_complex(value).real, as_complex(value).imag]
        else:
            parts = [as_real(value)]
        offsets, kind = self._locate(index)
        for offset, part in zip(offsets, parts, strict=True):
            # The low part goes first, so that the high one prevails if they share an address.
            if self.low_address is not None:
                _, low = part.refs
                store_at(self.low_address, offset, kind, low)
            store_at(self.address, offset, kind, part.ref)

    @property
    def by_columns(self) -> bool:
        """Whether the entries of a column are known to lie side by side."""
        return not self.format.is_integer and is_constant(self.row_bytes, self.format.part_bytes)

    def indices(self, other: Any, j: Size) -> Iterator[tuple[Any, Size]]:
        """The entries of column j, in whole vectors where the matrix `other` allows that too."""
        height = target().height
        other_is_contiguous = isinstance(other, Matrix | Record) and other.by_columns
        in_vectors = height > 1 and self.by_columns and other_is_contiguous
        first_single = self.rows // height * height if in_vectors else 0
        for i in span(0, first_single, height):
            yield Rows(i, height), j
        for i in span(first_single, self.rows):
            yield i, j

    def assign(self, source: Any) -> None:
        for j in span(0, self.columns):
            for index in self.indices(source, j):
                self[index] = source[index]

    def load(self, into: Matrix | None = None) -> Matrix:
        """A copy in the workspace."""
        result = into or Matrix.new(self.rows, self.columns, real=not self.format.is_complex)
        for j in span(0, self.columns):
            for index in self.indices(result, j):
                result[index] = self[index]
        return result


def number_at(address: Size, number_format: NumberFormat) -> Number:
    return Record(number_format, address, rows=1, columns=1, row_bytes=0, column_bytes=0)[0]


def numpy_matrix(rows: Size, columns: Size, capacity: Size) -> Record:
    """Workspace for up to `capacity` entries, laid out as a C-ordered NumPy array."""
    working = NumberFormat("working")
    address = Int(current().builder.ptrtoint(reserve(capacity * working.bytes)))
    row_bytes = columns * working.bytes
    return Record(working, address, rows, columns, row_bytes, column_bytes=working.bytes)
