"""How a kernel reaches its rotator.

With constant sizes the rotator is expanded in place. Otherwise it is compiled once for each type
and called through its address, so compile time adds up over rotators and callers instead of
multiplying.
"""

from __future__ import annotations

from dataclasses import dataclass

from .rotator import PlaneRotator, Rotator
from .sparse import Lists, SparseSweep
from .staging import Int, Matrix, Recipe, Size, Target, integer_argument, larger, recipe, target
from .staging.arguments import argument
from .staging.functions import borrow_workspace, call
from .staging.matrix import element_bytes, reserve_shared
from .staging.trace import POINTER
from .sweep import Sweep
from .weights import UNIT, Weights, new_weights


@dataclass(frozen=True)
class Link:
    """What a calling kernel is compiled for: the rotator itself, or only its kind."""

    weighted: bool
    rotator: Rotator | None

    @classmethod
    def to(cls, rotator: Rotator, layout: Target) -> Link:
        return cls(rotator.weighted, rotator if layout.sized else None)


def address_of(rotator: Rotator, layout: Target, sparse: bool = False) -> int:
    """The argument that a calling kernel hands to `Rotate`."""
    return 0 if layout.sized else rotator_recipe(rotator, layout, sparse).kernel.address


def rotator_recipe(rotator: Rotator, layout: Target, sparse: bool = False) -> Recipe:
    return recipe(_rotator_function, layout, rotator, sparse)


class Rotate:
    """Inside a kernel: carries out sweeps with the linked rotator. Sparse ones have their own."""

    def __init__(self, link: Link, address: Int) -> None:
        self._link, self.address = link, address
        self.is_weighted = link.weighted

    def weights(self, length: Size, cold: bool = False) -> Weights:
        return new_weights(self._link.weighted, length, cold)

    def __call__(self, sweep: Sweep) -> None:
        if self._link.rotator is not None:
            _run(self._link.rotator, sweep)
            return
        A, w = sweep.A, sweep.w
        # Enough for two copies of the array, a panel of reflectors and a table of rotations.
        entries = (2 * A.column_step + 128) * (larger(A.columns, 16) + 8)
        size = entries * (element_bytes() * (2 if target().is_complex else 1))
        words = [A.address(), A.rows, A.columns, A.column_step, 0 if A.plane is None else A.plane]
        words += [w.address() if isinstance(w, Matrix) else 0]
        words += [sweep.row, sweep.count, sweep.pivot, sweep.first, sweep.last]
        words += [sweep.lists.address if isinstance(sweep, SparseSweep) else sweep.resume]
        call(self.address, [*words, reserve_shared(size), size])


def _run(rotator: Rotator, sweep: Sweep) -> None:
    def invert_weights() -> None:
        if rotator.reciprocal:
            for _, j in sweep.columns():
                sweep.w[j] = 1.0 / sweep.w[j]

    invert_weights()
    if isinstance(sweep, SparseSweep):
        PlaneRotator.triangularize(rotator, sweep)  # type: ignore[arg-type]
    else:
        rotator.triangularize(sweep)
    invert_weights()


def _rotator_function(rotator: Rotator, sparse: bool) -> None:
    rows, columns, step, plane = map(integer_argument, range(1, 5))
    A = Matrix(argument(0, POINTER), rows, columns, step, plane if target().is_complex else None)
    w = Matrix(argument(5, POINTER), columns, 1, 0, None) if rotator.weighted else UNIT
    sweep = Sweep(A, w, *map(integer_argument, range(6, 12)))
    if sparse:
        sweep = SparseSweep.of(A, w, sweep.row, sweep.count, Lists(integer_argument(11)))
    borrow_workspace(12, lambda: _run(rotator, sweep))
