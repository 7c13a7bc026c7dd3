"""How a kernel reaches its rotator.

With constant sizes the rotator is expanded in place. Otherwise it is compiled once for each type
and called through its address, so compile time adds up over rotators and callers instead of
multiplying.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from .rotator import PlaneRotator, Rotator
from .sparse import Lists, SparseSweep
from .staging import (
    Int,
    Kernel,
    Matrix,
    Recipe,
    Size,
    Target,
    integer_argument,
    larger,
    recipe,
    target,
)
from .staging.arguments import argument
from .staging.functions import borrow_workspace, call, code_of
from .staging.matrix import element_bytes, reserve_shared
from .staging.trace import POINTER
from .sweep import Sweep
from .weights import UNIT, Weights, new_weights


class _Word(IntEnum):
    """The arguments by which a `Sweep` reaches a rotator that is compiled on its own."""

    ENTRIES = 0
    ROWS = 1
    COLUMNS = 2
    COLUMN_STEP = 3
    PLANE = 4
    WEIGHTS = 5
    ROW = 6
    COUNT = 7
    PIVOT = 8
    FIRST = 9
    LAST = 10
    RESUME_OR_LISTS = 11
    """A dense sweep's `resume`, or the address of a sparse one's `lists`."""
    WORKSPACE = 12
    WORKSPACE_BYTES = 13


@dataclass(frozen=True)
class Link:
    """What a calling kernel is compiled for: the rotator itself, or only its kind."""

    weighted: bool
    rotator: Rotator | None

    @classmethod
    def to(cls, rotator: Rotator, layout: Target) -> Link:
        return cls(rotator.weighted, rotator if layout.sized else None)


def rotator_argument(rotator: Rotator, layout: Target, sparse: bool = False) -> Kernel | int:
    """What a calling kernel is bound to, and hands to `Rotate` as an address."""
    return 0 if layout.sized else rotator_recipe(rotator, layout, sparse).kernel


def rotator_recipe(rotator: Rotator, layout: Target, sparse: bool = False) -> Recipe:
    return recipe(_rotator_function, layout, rotator, sparse)


class Rotate:
    """Inside a kernel: carries out sweeps with the linked rotator.

    Sparse sweeps need a `Rotate` of their own, with the address of the rotator's sparse code.
    """

    def __init__(self, link: Link, address: Int) -> None:
        self._link = link
        self.address = address
        self.is_weighted = link.weighted

    def weights(self, length: Size, cold: bool = False) -> Weights:
        return new_weights(self._link.weighted, length, cold)

    def __call__(self, sweep: Sweep) -> None:
        if self._link.rotator is not None:
            _run(self._link.rotator, sweep)
            return
        A, w = sweep.A, sweep.w
        workspace_bytes = _workspace_bytes(A)
        resume_or_lists = sweep.lists.address if isinstance(sweep, SparseSweep) else sweep.resume
        words = {
            _Word.ENTRIES: A.address(),
            _Word.ROWS: A.rows,
            _Word.COLUMNS: A.columns,
            _Word.COLUMN_STEP: A.column_step,
            _Word.PLANE: 0 if A.plane is None else A.plane,
            _Word.WEIGHTS: w.address() if isinstance(w, Matrix) else 0,
            _Word.ROW: sweep.row,
            _Word.COUNT: sweep.count,
            _Word.PIVOT: sweep.pivot,
            _Word.FIRST: sweep.first,
            _Word.LAST: sweep.last,
            _Word.RESUME_OR_LISTS: resume_or_lists,
            _Word.WORKSPACE: reserve_shared(workspace_bytes),
            _Word.WORKSPACE_BYTES: workspace_bytes,
        }
        call(code_of(self.address), [words[place] for place in _Word])


def _workspace_bytes(A: Matrix) -> Size:
    """Enough for two copies of the array, a panel of reflectors and a row's rotations."""
    rows = 2 * A.column_step + 128
    columns = larger(A.columns, 16) + 8
    entry_bytes = 2 * element_bytes() if target().is_complex else element_bytes()
    return rows * columns * entry_bytes


def _run(rotator: Rotator, sweep: Sweep) -> None:
    def invert_weights() -> None:
        if rotator.reciprocal:
            for _, j in sweep.columns():
                sweep.w[j] = 1.0 / sweep.w[j]

    invert_weights()
    if isinstance(sweep, SparseSweep):
        # A plane rotator's own `triangularize`, such as that of U-D, assumes a dense block.
        PlaneRotator.triangularize(rotator, sweep)  # type: ignore[arg-type]
    else:
        rotator.triangularize(sweep)
    invert_weights()


def _rotator_function(rotator: Rotator, sparse: bool) -> None:
    """The source of a rotator that is compiled on its own."""
    rows = integer_argument(_Word.ROWS)
    columns = integer_argument(_Word.COLUMNS)
    column_step = integer_argument(_Word.COLUMN_STEP)
    plane = integer_argument(_Word.PLANE)
    entries = argument(_Word.ENTRIES, POINTER)
    A = Matrix(entries, rows, columns, column_step, plane=plane if target().is_complex else None)
    w: Weights = UNIT
    if rotator.weighted:
        weights = argument(_Word.WEIGHTS, POINTER)
        w = Matrix(weights, rows=columns, columns=1, column_step=0, plane=None)
    sweep = Sweep(
        A,
        w,
        row=integer_argument(_Word.ROW),
        count=integer_argument(_Word.COUNT),
        pivot=integer_argument(_Word.PIVOT),
        first=integer_argument(_Word.FIRST),
        last=integer_argument(_Word.LAST),
        resume=integer_argument(_Word.RESUME_OR_LISTS),
    )
    if sparse:
        lists = Lists(integer_argument(_Word.RESUME_OR_LISTS))
        sweep = SparseSweep.of(A, w, sweep.row, sweep.count, lists)
    borrow_workspace(_Word.WORKSPACE, lambda: _run(rotator, sweep))
