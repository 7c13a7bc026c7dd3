"""Names the printed variables as the kernel's source names them, from its frames as it runs.

Names are for the reader alone: the printer makes them distinct, and invents any that is missing.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

from ..flow import Cell, Rows
from ..integers import Int, Mask
from ..matrix import Matrix, TupleArray
from ..reals import Real
from .tree import Array, Variable

_PLUMBING = __name__.rsplit(".", 2)[0]
"""Its names, such as `left` and `right`, say nothing, but for those of a row and a column."""
_VAGUE = frozenset({"", "first", "matrix", "new", "part"})


class Namer:
    """The outermost caller's name wins, since it knows best what a value stands for."""

    def __init__(self) -> None:
        self._depths: dict[Variable | Array, int] = {}

    def look_at_callers(self) -> None:
        for depth, frame in enumerate(_frames_of_source()):
            own = dict(frame.f_locals)
            attributes = getattr(own.pop("self", None), "__dict__", {})
            if frame.f_globals.get("__name__", "").startswith(_PLUMBING):
                attributes, own = {}, {index: own.get(index) for index in "ij"}
            for name, value in (*attributes.items(), *own.items()):
                for each in _held_by(value):
                    self._offer(each, name.strip("_"), depth)

    def _offer(self, value: Any, name: str, depth: int) -> None:
        is_ours = isinstance(value, Variable) or (isinstance(value, Array) and value.is_local)
        if is_ours and name not in _VAGUE and depth < self._depths.get(value, depth + 1):
            value.name = name
            self._depths[value] = depth


def _frames_of_source() -> Iterator[FrameType]:
    """From the outside in."""
    frames = []
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_qualname != "record":
        frames.append(frame)
        frame = frame.f_back
    return reversed(frames)


def _held_by(value: Any) -> list[Any]:
    """The values or arrays that a staged object stands for."""
    if isinstance(value, Real | Int | Mask):
        return [value.ref]
    if isinstance(value, Cell):
        return value.slots
    if isinstance(value, Rows):
        return _held_by(value.start)
    if isinstance(value, TupleArray):
        return [vector.pointer for vector in value.vectors]
    if isinstance(value, Matrix):
        return [value.pointer] if _is_whole(value) else []
    if isinstance(value, list) and value and isinstance(value[0], Cell):
        return [slot for cell in value for slot in cell.slots]
    matrix = getattr(value, "__dict__", {}).get("matrix")  # of a term
    return _held_by(matrix) if isinstance(matrix, Matrix) else []


def _is_whole(view: Matrix) -> bool:
    """A block should not give its name to the array."""
    assert isinstance(view.pointer, Array)
    sizes = view.rows, view.columns
    return all(isinstance(size, int) for size in sizes) and sizes == (*view.pointer.shape, 1)[:2]
