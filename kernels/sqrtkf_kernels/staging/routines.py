"""Functions that general-size kernels share, so that each is compiled once and not for each.

A call splits each argument into its form, for which the routine is compiled, and the words that
are passed at run time.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from itertools import count
from typing import Any, ParamSpec, TypeAlias

from .arguments import argument, integer_argument
from .compiler import recipe
from .flow import stop_unless_zero
from .functions import call, code_of
from .integers import Int, Size
from .ir import POINTER
from .matrix import Matrix
from .trace import current, target

Parameters = ParamSpec("Parameters")


@dataclass(frozen=True)
class _MatrixForm:
    is_real: bool
    by_columns: bool
    conjugated: bool
    padded: bool
    lower: int


@dataclass(frozen=True)
class _SizeForm:
    """The code is the same for every size."""


_Form: TypeAlias = _MatrixForm | _SizeForm | bool | None
"""A flag, or None, is its own form and has no words."""
_Argument: TypeAlias = Matrix | Size | bool | None


def _form_of(value: _Argument) -> _Form:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Matrix):
        return _MatrixForm(
            is_real=value.is_real,
            by_columns=value.by_columns,
            conjugated=value.conjugated,
            padded=value.padded,
            lower=int(value.lower),
        )
    return _SizeForm()


def _words_of(value: _Argument) -> list[Size]:
    if value is None or isinstance(value, bool):
        return []
    if isinstance(value, Matrix):
        plane = 0 if value.plane is None else value.plane
        return [
            value.address(),
            value.rows,
            value.columns,
            value.column_step,
            value.row_step,
            plane,
        ]
    return [value]


def _restore(form: _Form, places: Iterator[int]) -> _Argument:
    """Inside the routine: an argument, from its form and the words at the next `places`."""
    if isinstance(form, _SizeForm):
        return integer_argument(next(places))
    if not isinstance(form, _MatrixForm):
        return form
    pointer = argument(next(places), POINTER)
    rows = integer_argument(next(places))
    columns = integer_argument(next(places))
    column_step = integer_argument(next(places))
    row_step = integer_argument(next(places))
    plane = integer_argument(next(places))
    return Matrix(
        pointer,
        rows,
        columns,
        column_step,
        plane=None if form.is_real else plane,
        row_step=1 if form.by_columns else row_step,
        conjugated=form.conjugated,
        padded=form.padded,
        lower=form.lower,
    )


def routine(body: Callable[Parameters, None]) -> Callable[Parameters, None]:
    """In general-size code, call this function of matrices, sizes and flags; else expand it."""
    signature = inspect.signature(body)

    @wraps(body)
    def standalone(*forms: _Form) -> None:
        places = count()
        arguments: list[Any] = [_restore(form, places) for form in forms]
        body(*arguments)  # type: ignore[call-arg]

    @wraps(body)
    def expand_or_call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> None:
        if target().sized:
            body(*arguments, **keywords)
        else:
            given = signature.bind(*arguments, **keywords)
            given.apply_defaults()
            _call_standalone(standalone, given.args)

    return expand_or_call


def _call_standalone(source: Callable[..., None], arguments: tuple[_Argument, ...]) -> None:
    forms = [_form_of(value) for value in arguments]
    words = [each for value in arguments for each in _words_of(value)]
    name = recipe(source, target(), *forms).kernel.name
    trace = current()
    trace.callees.add(name)
    trace.delegates = True
    kernel = Int(trace.builder.ptrtoint(trace.function.module.external(name)))
    stop_unless_zero(call(code_of(kernel), words))  # it may find no working memory
