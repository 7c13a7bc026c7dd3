"""Staged matrices: views of the kernel's workspace, stored by padded columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

from . import ir
from .c import tree
from .flow import Rows, check_bounds, span, strips
from .integers import (
    Int,
    Size,
    if_less,
    is_constant,
    is_fixed,
    larger,
    opaque,
    round_up,
    vector_of,
    widen,
    word,
)
from .ir import I8, I64, POINTER
from .numbers import Complex, Strip, as_complex, as_real, real_of
from .reals import Number, Real, real_type
from .trace import current, target

ALIGNMENT = 64
"""Bytes in a line of the cache, and in the widest vector."""

_FEWEST_STAGGERED_VECTORS = 8
"""Shorter columns lie too close together for a row to crowd one set of the cache."""


def reserve(size: Size) -> ir.Value:
    """A pointer to `size` bytes of the workspace."""
    if not is_fixed(size):
        raise ValueError("the size of a staged matrix cannot depend on a loop index")
    trace = current()
    offset = trace.workspace_bytes
    trace.workspace_bytes = opaque(offset + round_up(size, ALIGNMENT))
    # Written at the top of the function, so that the pointer is valid in every branch.
    return trace.pointers.gep(trace.workspace, word(offset), I8, inbounds=True)


def reserve_shared(size: Size) -> Int:
    """The address of `size` bytes past the workspace, for a callee to use until it returns."""
    trace = current()
    trace.shared_bytes = larger(trace.shared_bytes, size)
    return Int(trace.builder.ptrtoint(trace.builder.load(trace.shared_slot, POINTER)))


def element_bytes() -> int:
    return target().real_bytes * target().lanes * target().pieces


def line_length() -> int:
    """The entries in a line of the cache."""
    return max(ALIGNMENT // element_bytes(), 1)


def _column_step(rows: Size) -> Size:
    """The entries from the start of one column to that of the next."""
    height = target().height
    step = round_up(rows, height)
    if height == 1:
        return step
    # An odd count of vectors keeps a long row out of a single cache set. Where threads share the
    # rows, the count is of whole lines.
    unit = max(height, line_length()) if target().teamed else height
    odd_step = round_up(step, unit) // (2 * unit) * (2 * unit) + unit
    return if_less(step, _FEWEST_STAGGERED_VECTORS * height, then=step, otherwise=odd_step)


def _element() -> ir.Type:
    """An entry's real part in all lanes. An extended one has its low pieces after the high."""
    return vector_of(real_type(), target().lanes * target().pieces)


def _pieces_at(pointer: ir.Value, width: int) -> list[ir.Value]:
    """Pointers to the vectors that hold `width` numbers: two if they are extended, or else one."""
    kind = vector_of(real_type(), width)
    if not target().extended:
        return [pointer]
    return [pointer, current().builder.gep(pointer, I64(1), kind)]


def _is_interleaved(width: int) -> bool:
    """Whether the numbers lie as high, low, high, low, as those down an extended column do."""
    return target().extended and width > target().lanes


def _load(pointer: ir.Value, width: int) -> Real:
    kind = vector_of(real_type(), width)
    align = target().real_bytes
    refs = [current().builder.load(p, kind, align=align) for p in _pieces_at(pointer, width)]
    if _is_interleaved(width):
        shuffled = current().builder.shuffle_vector
        first, second = refs
        high = shuffled(first, second, list(range(0, 2 * width, 2)))
        low = shuffled(first, second, list(range(1, 2 * width, 2)))
        refs = [high, low]
    return real_of(*refs)


def _store(value: Real, pointer: ir.Value, width: int) -> None:
    refs = [widen(ref, width) for ref in value.refs]
    if _is_interleaved(width):
        shuffled = current().builder.shuffle_vector
        high, low = refs
        places = [place for k in range(width) for place in (k, width + k)]
        refs = [shuffled(high, low, places[:width]), shuffled(high, low, places[width:])]
    for ref, place in zip(refs, _pieces_at(pointer, width), strict=True):
        current().builder.store(ref, place, align=target().real_bytes)


@dataclass(frozen=True, eq=False)
class Matrix:
    """`A[i, j]` is an entry, `A[rows, j]` a strip of a column and `A[a:b, c:d]` a view.

    A vector is a matrix of one column and takes one index. Imaginary parts lie `plane` entries
    after the real parts.
    """

    pointer: ir.Value
    rows: Size
    columns: Size
    column_step: Size
    plane: Size | None
    offset: Size = 0
    row_step: Size = 1
    conjugated: bool = False
    padded: bool = True
    """The view starts on a vector boundary and may overwrite the rest of its last vector."""
    lower: int = 0
    """Entries above the diagonal, in square blocks of this size, are zero; products skip them.

    True or 1 marks a plain lower triangle, and 0 promises nothing.
    """

    @classmethod
    def new(cls, rows: Size, columns: Size = 1, real: bool = False, cold: bool = False) -> Matrix:
        """A matrix of undefined content; a `cold` one is seldom written and starts as zeros."""
        if target().printed:
            assert isinstance(rows, int)
            assert isinstance(columns, int)
            return cls.of_array(tree.Array((rows,) if columns == 1 else (rows, columns)))
        step = _column_step(rows)
        is_complex = target().is_complex and not real
        parts = 2 if is_complex else 1
        entries = step * columns
        if target().in_registers and not cold and isinstance(entries, int):
            pointer = current().setup.alloca(ir.array_type(_element(), entries * parts))
        else:
            pointer = reserve(entries * (parts * element_bytes()) + ALIGNMENT)
        return cls(pointer, rows, columns, step, plane=entries if is_complex else None)

    @classmethod
    def of_array(cls, array: tree.Array) -> Self:
        """The whole of an array of printed code."""
        rows, columns, *_ = *array.shape, 1, 1
        return cls(array, rows, columns, tree.COLUMN, plane=None)

    @property
    def is_real(self) -> bool:
        return self.plane is None

    @property
    def by_columns(self) -> bool:
        return is_constant(self.row_step, 1)

    @property
    def h(self) -> Matrix:
        """The conjugate transpose, as a view."""
        return replace(
            self,
            rows=self.columns,
            columns=self.rows,
            row_step=self.column_step,
            column_step=self.row_step,
            conjugated=not self.conjugated and not self.is_real,
            padded=False,
            lower=0,
        )

    def flipped(self, rows: bool, columns: bool) -> Matrix:
        """A view with the order of its rows, its columns or both reversed."""
        view = self
        if rows:
            last = view.offset + (view.rows - 1) * view.row_step
            view = replace(view, offset=last, row_step=-view.row_step, padded=False, lower=0)
        if columns:
            last = view.offset + (view.columns - 1) * view.column_step
            view = replace(view, offset=last, column_step=-view.column_step, lower=0)
        return view

    def shifted(self, rows: Size) -> Matrix:
        """The view of this size that starts so many rows lower, in a matrix that has room."""
        return replace(self, offset=self.offset + rows * self.row_step, padded=False, lower=0)

    def row(self, i: Size) -> Matrix:
        return replace(self[i : i + 1], rows=1)

    def column(self, j: Size) -> Matrix:
        return replace(self[:, j : j + 1], columns=1)

    def marked(self, **properties: Any) -> Matrix:
        """The same view, with the caller's word on `lower` or `padded`."""
        return replace(self, **properties)

    def address(self) -> Int:
        return Int(current().builder.ptrtoint(self._pointer_to(self.offset)))

    def _pointer_to(self, entry: Size) -> ir.Value:
        builder = current().builder
        return builder.gep(self.pointer, word(entry), _element(), inbounds=True)

    def _view(self, rows: slice, columns: slice) -> Matrix:
        top, bottom = _bounds(rows, self.rows)
        left, right = _bounds(columns, self.columns)
        check_bounds(
            lambda: (top >= 0) & (bottom <= self.rows) & (left >= 0) & (right <= self.columns)
        )
        return replace(
            self,
            offset=self.offset + top * self.row_step + left * self.column_step,
            rows=bottom - top,
            columns=right - left,
            padded=self.padded and rows.start is None and rows.stop is None,
            lower=0,
        )

    def _locate(self, index: Any) -> tuple[list[ir.Value], int]:
        """Pointers to the real and imaginary parts, and how many reals each points to."""
        row, column = row_and_column(index)
        count = 1
        limit = self.rows
        if isinstance(row, Rows):
            if row.count > 1 and not self.by_columns:
                raise ValueError("strips need a matrix whose columns are contiguous")
            count = row.count
            limit += target().height - 1  # a strip may reach into the padding
            row = row.start
        check_bounds(
            lambda: (row >= 0) & (row + count <= limit) & (column >= 0) & (column < self.columns)
        )
        entry = self.offset + row * self.row_step + column * self.column_step
        entries = [entry] if self.plane is None else [entry, entry + self.plane]
        return [self._pointer_to(each) for each in entries], count * target().lanes

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._view(index, slice(None))
        if isinstance(index, tuple) and isinstance(index[0], slice):
            return self._view(*index)
        if vectors := _vectors_of(index):
            return Strip(self[each] for each in vectors)
        pointers, width = self._locate(index)
        parts = [_load(pointer, width) for pointer in pointers]
        value = parts[0] if self.is_real else Complex(*parts)
        return value.conj() if self.conjugated else value

    def __setitem__(self, index: Any, value: Number) -> None:
        if vectors := _vectors_of(index):
            for each, part in zip(vectors, value.parts, strict=True):
                self[each] = part
            return
        pointers, width = self._locate(index)
        if self.is_real:
            parts = [as_real(value)]
        else:
            value = as_complex(value).conj() if self.conjugated else as_complex(value)
            parts = [value.real, value.imag]
        for pointer, part in zip(pointers, parts, strict=True):
            _store(part, pointer, width)

    def fill(self, value: Number) -> None:
        for j in span(0, self.columns):
            for i in strips(0, self.rows, most=1) if self.padded else span(0, self.rows):
                self[i, j] = value

    def assign(self, source: Any) -> None:
        """Copy a matrix of the same shape, or anything else that is indexed like one."""
        in_strips = self.padded and isinstance(source, Matrix) and source.by_columns
        for j in span(0, self.columns):
            for i in strips(0, self.rows, most=1) if in_strips else span(0, self.rows):
                self[i, j] = source[i, j]

    def assign_lower(self, source: Matrix) -> None:
        """`assign` between lower triangles, whose zeros are in place already."""
        for j in span(0, self.columns):
            for i in strips(j, self.rows, most=1):
                self[i, j] = source[i, j]

    def copy(self) -> Matrix:
        result = Matrix.new(self.rows, self.columns, self.is_real)
        result.assign(self)
        return result.marked(lower=self.lower)


def row_and_column(index: Any) -> tuple[Any, Any]:
    """A single index is for a vector, which is a matrix of one column."""
    return index if isinstance(index, tuple) else (index, 0)


def _vectors_of(index: Any) -> list[tuple[Rows, Size]]:
    """The index of each vector of a strip that has several."""
    rows, column = row_and_column(index)
    several = isinstance(rows, Rows) and rows.vectors > 1
    return [(each, column) for each in rows.split()] if several else []


def _bounds(part: slice, length: Size) -> tuple[Size, Size]:
    start = 0 if part.start is None else part.start
    stop = length if part.stop is None else part.stop
    return start, stop


class TupleArray:
    """Tuples of numbers that one loop computes and a later loop looks up by the same index."""

    def __init__(self, length: Size) -> None:
        self._length = length
        self._known: dict[int, tuple[Number, ...]] = {}
        """In code that is written out, the numbers themselves are kept and need no memory."""
        self.vectors: list[Matrix] = []
        """In a loop, there is a vector for each place in the tuples."""

    def __setitem__(self, index: Size, values: tuple[Number, ...]) -> None:
        if isinstance(index, int) and current().unrolling:
            self._known[index] = values
            return
        if not self.vectors:
            self.vectors = [Matrix.new(self._length, real=isinstance(v, Real)) for v in values]
        for vector, value in zip(self.vectors, values, strict=True):
            vector[index] = value

    def __getitem__(self, index: Size) -> tuple[Number, ...]:
        if isinstance(index, int) and index in self._known:
            return self._known[index]
        return tuple(vector[index] for vector in self.vectors)
