"""Column weights. The pair (A, w) stands for A · diag(w)^(1/2).

Weights are always positive; a column that counts for nothing is zero instead. Rotators without
weights get `UNIT`, so that code above them is written once.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from .staging import Condition, Matrix, Size, power_near_root, select, span, strips, target


class UnitWeights:
    """A vector of ones that costs nothing and ignores what is written to it."""

    def __getitem__(self, index: Any) -> Any:
        return self if isinstance(index, slice) else 1.0

    def __setitem__(self, index: Any, value: Any) -> None:
        pass

    def assign(self, source: Any) -> None:
        pass

    def fill(self, value: Any) -> None:
        pass

    def copy(self) -> UnitWeights:
        return self

    def flipped(self, rows: bool, columns: bool) -> UnitWeights:
        return self


UNIT = UnitWeights()
Weights: TypeAlias = Matrix | UnitWeights


def new_weights(weighted: bool, length: Size, cold: bool = False) -> Weights:
    return Matrix.new(length, real=True, cold=cold) if weighted else UNIT


def weight_limit() -> float:
    """Weights stay within this factor of 1, which leaves room for products of several."""
    return float(2.0 ** (target().limits.maxexp // 6))


def scale_column(A: Matrix, j: Size, factor: Any) -> None:
    for rows in strips(0, A.rows, most=1) if A.padded else span(0, A.rows):
        A[rows, j] *= factor


def rebalance(A: Matrix, w: Weights, j: Size, needed: Condition) -> None:
    """Move a power of two from a weight into its column, which changes no digit."""
    root, reciprocal = power_near_root(w[j])
    w[j] = select(needed, w[j] * reciprocal * reciprocal, w[j])
    scale_column(A, j, select(needed, root, 1.0))
