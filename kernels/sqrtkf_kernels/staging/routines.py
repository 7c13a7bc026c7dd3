"""Functions that general-size kernels share, so that each is compiled once and not for each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import wraps
from itertools import count
from typing import Any, ParamSpec

from .arguments import argument, integer_argument
from .compiler import recipe
from .flow import rarely, stop
from .functions import call
from .integers import Size
from .matrix import Matrix
from .trace import I64, POINTER, current, target

Parameters = ParamSpec("Parameters")


def _flatten(value: Any) -> tuple[Any, list[Size]]:
    """Split an argument into what selects the code and what is passed at run time."""
    if isinstance(value, Matrix):
        form = (value.is_real, value.by_columns, value.conjugated, value.padded, int(value.lower))
        sizes = [value.rows, value.columns, value.column_step, value.row_step]
        return form, [value.address(), *sizes, 0 if value.plane is None else value.plane]
    if value is None or isinstance(value, bool):
        return value, []
    return "size", [value]


def _restore(form: Any, indices: Iterator[int]) -> Any:
    if form == "size":
        return integer_argument(next(indices))
    if not isinstance(form, tuple):
        return form
    real, by_columns, conjugated, padded, lower = form
    pointer = argument(next(indices), POINTER)
    rows, columns, across, down, plane = (integer_argument(next(indices)) for _ in range(5))
    steps = across, None if real else plane, 0, 1 if by_columns else down
    return Matrix(pointer, rows, columns, *steps, conjugated, padded, lower)


def routine(body: Callable[Parameters, None]) -> Callable[Parameters, None]:
    """In general-size code, call this function of matrices, sizes and flags; else expand it."""

    @wraps(body)
    def standalone(*forms: Any) -> None:
        indices = count()
        body(*(_restore(form, indices) for form in forms))  # type: ignore[call-arg]

    @wraps(body)
    def expand_or_call(*arguments: Any) -> None:
        if target().sized:
            return body(*arguments)  # type: ignore[call-arg]
        forms, words = zip(*map(_flatten, arguments), strict=True)
        trace, name = current(), recipe(standalone, target(), *forms).kernel.name
        trace.callees.add(name)
        status = call(trace.declare(name, I64, POINTER), [x for group in words for x in group])
        with rarely(status != 0):  # it found no working memory
            stop(status)
        return None

    return expand_or_call  # type: ignore[return-value]
