"""Matrix algebra for block rows.

Every term knows which inputs it comes from, and is recomputed only in steps where one of them
changes. A row can therefore be written as in the paper and still cost nothing for a constant model.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from sqrtkf_kernels.linalg import multiply, set_identity
from sqrtkf_kernels.staging import Matrix, Size, span, strips, target

Sources = frozenset[str] | None
"""The inputs that a term depends on; None for one that changes in every step."""


def combined(parts: list[Sources]) -> Sources:
    """The sources of a term that is made from terms with these."""
    names: frozenset[str] = frozenset()
    for part in parts:
        if part is None:
            return None
        names |= part
    return names


class Clock(Protocol):
    """A step of a loop, which knows when a term must be computed again."""

    def if_changed(self, sources: Sources) -> AbstractContextManager[Any]: ...


class _Zero:
    """A zero block of any shape."""

    sources: Sources = frozenset()

    def __matmul__(self, other: Any) -> _Zero:
        return self

    __rmatmul__ = __matmul__

    def __add__(self, other: Any) -> Any:
        return other

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return -other

    def __neg__(self) -> _Zero:
        return self

    @property
    def h(self) -> _Zero:
        return self

    def write_to(self, block: Matrix) -> None:
        block.fill(0.0)


class _Identity:
    """An identity block of any size, or its negative."""

    sources: Sources = frozenset()

    def __init__(self, sign: float) -> None:
        self._sign = sign

    def __matmul__(self, other: Any) -> Any:
        return other if self._sign > 0 else -other

    __rmatmul__ = __matmul__

    def __neg__(self) -> _Identity:
        return _MINUS_IDENTITY if self._sign > 0 else IDENTITY

    @property
    def h(self) -> _Identity:
        return self

    def write_to(self, block: Matrix) -> None:
        set_identity(block, self._sign)


ZERO: Any = _Zero()
IDENTITY: Any = _Identity(1.0)
_MINUS_IDENTITY = _Identity(-1.0)


@dataclass(frozen=True, eq=False)
class Term:
    """A staged matrix with the operators `@`, `+`, `-` and `.h`, which knows its sources."""

    clock: Clock
    matrix: Matrix
    sources: Sources = None

    @classmethod
    def computed(
        cls,
        clock: Clock,
        sources: Sources,
        rows: Size,
        columns: Size,
        fill: Callable[[Matrix], Any],
    ) -> Term:
        """A new matrix, which `fill` writes in the steps where its sources change."""
        matrix = Matrix.new(rows, columns, cold=sources is not None)
        with clock.if_changed(sources):
            fill(matrix)
        return cls(clock, matrix, sources)

    def derive(
        self, rows: Size, columns: Size, fill: Callable[[Matrix], Any], *others: Term
    ) -> Term:
        """A term that `fill` computes from this one and the others."""
        sources = combined([term.sources for term in (self, *others)])
        return Term.computed(self.clock, sources, rows, columns, fill)

    def viewing(self, matrix: Matrix) -> Term:
        """The term for a view of this one's matrix."""
        return Term(self.clock, matrix, self.sources)

    @property
    def h(self) -> Term:
        return self.viewing(self.matrix.h)

    def write_to(self, block: Matrix) -> None:
        block.assign(self.matrix)

    def _entrywise(self, value: Callable[[Any, Size], Any], *others: Term) -> Term:
        """The term of this shape whose entries are `value(i, j)`."""
        by_vectors = all(_suits_vectors(term.matrix) for term in (self, *others))

        def fill(out: Matrix) -> None:
            for j in span(0, out.columns):
                for i in strips(0, out.rows, most=1) if by_vectors else span(0, out.rows):
                    out[i, j] = value(i, j)

        return self.derive(self.matrix.rows, self.matrix.columns, fill, *others)

    def __neg__(self) -> Term:
        return self._entrywise(lambda i, j: -self.matrix[i, j])

    def __add__(self, other: Any) -> Term:
        if other is ZERO:
            return self
        return self._entrywise(lambda i, j: self.matrix[i, j] + other.matrix[i, j], other)

    def __sub__(self, other: Any) -> Term:
        if other is ZERO:
            return self
        return self._entrywise(lambda i, j: self.matrix[i, j] - other.matrix[i, j], other)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Term):
            return NotImplemented
        A, B = self.matrix, other.matrix
        if not A.by_columns or A.conjugated:  # `multiply` loads whole vectors of A as they lie
            A = self.derive(A.rows, A.columns, self.write_to).matrix
        return self.derive(A.rows, B.columns, lambda out: multiply(out, A, B), other)


def _suits_vectors(M: Matrix) -> bool:
    """A vector that straddles two fresh stores has to wait for both to reach the cache."""
    return M.by_columns and (M.padded or not target().unrolled)


@dataclass(frozen=True, eq=False)
class Scaled:
    """`coefficient @ root` for a factor of the state, put off so that rows can share a product."""

    coefficient: Any
    root: Term
    sources: Sources = None

    def __rmatmul__(self, left: Any) -> Scaled:
        return Scaled(left @ self.coefficient, self.root)

    def __neg__(self) -> Scaled:
        return Scaled(-self.coefficient, self.root)

    def write_to(self, block: Matrix) -> None:
        (self.coefficient @ self.root).write_to(block)
