"""How a user's function wants to be called: with or without u, and on a vector or a column."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputWarning, ModelError, warn
from .._base.numbers import Array


class Caller(NamedTuple):
    """Calls a function on copies of x and u, and copies what it returns."""

    function: Callable[..., Any]
    takes_u: bool
    takes_column: bool = False

    def shaped(self, x: Array) -> Array:
        return x[:, None] if self.takes_column else x

    def __call__(self, x: Array, u: Any) -> Array:
        if not self.takes_u:
            return np.array(self.function(self.shaped(x).copy()))
        try:
            own_u = u.copy() if type(u) is np.ndarray else u
            return np.array(self.function(self.shaped(x).copy(), own_u))
        except Exception:
            # Whole numbers may stand for real ones, as in `u *= 0.1` with u = [1, 0].
            if np.asarray(u).dtype.kind != "f":
                with suppress(Exception):
                    return self(x, np.array(u, float)[()])
            raise


def as_vector(value: Array, size: int | None) -> Array:
    """A function's value, which may be a number, a row or a column. It keeps a float's type.

    Without a `size`, any but zero will do.
    """
    if value.dtype.kind == "c":
        raise ModelError("it gives complex numbers, and nonlinear models are real")
    if value.shape != (size,):
        is_vector = value.size == 1 or value.size in value.shape
        has_size = value.size == size if size else value.size > 0
        if not (is_vector and has_size):
            raise ModelError(f"it must give shape ({size or 'p'},); got {value.shape}")
        value = value.reshape(-1)
    return value if value.dtype.kind == "f" else value.astype(float)


def first_call(
    function: Callable[..., Any], x: Array, u: Any, size: int | None
) -> tuple[Caller, Array]:
    """The way to call it, and its value. It gets a column only if a plain vector fails."""
    caller = Caller(function, takes_u=takes_input(function, u))
    try:
        return caller, as_vector(caller(x, u), size)
    except Exception:
        caller = caller._replace(takes_column=True)
        with suppress(Exception):
            return caller, as_vector(caller(x, u), size)
        raise


def needs_column(function: Callable[..., Any], x: Array, u: Any, size: int | None) -> bool:
    """Whether it fails on a plain vector, and works on a column."""
    with suppress(Exception), np.errstate(all="ignore"):
        caller, _ = first_call(function, x, u, size)
        return caller.takes_column
    return False


def takes_input(function: Any, u: Any) -> bool:
    """Whether there is a u, and the function has a parameter for it."""
    return u is not None and _second_parameter(function) is not None


def needs_input(function: Any) -> bool:
    """Whether it cannot be called without a u."""
    parameter = _second_parameter(function)
    is_named = parameter is not None and parameter.kind is not parameter.VAR_POSITIONAL
    return parameter is not None and is_named and parameter.default is parameter.empty


def _second_parameter(function: Any) -> inspect.Parameter | None:
    """The one that u would go to. NumPy's own options, such as `out` and `ord`, do not count."""
    if isinstance(function, np.ufunc):  # older NumPy gives these no signature
        second = inspect.Parameter("x2", inspect.Parameter.POSITIONAL_ONLY)
        return second if function.nin > 1 else None
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    positional = [x for x in parameters if x.kind not in (x.KEYWORD_ONLY, x.VAR_KEYWORD)]
    for place, parameter in enumerate(positional):
        if place == 1 or parameter.kind is parameter.VAR_POSITIONAL:
            is_numpys = isinstance(function, type(np.dot))
            has_default = parameter.default is not parameter.empty
            return None if is_numpys and has_default else parameter
    return None


def warn_of_stray_inputs(functions: Mapping[str, Any]) -> None:
    """For inputs that go to all of these functions, though they may be meant for some or none."""
    parameters = {}
    for role, function in functions.items():
        parameter = _second_parameter(function)
        if parameter is not None:
            parameters[role] = parameter
    if not parameters:
        warn("the inputs are not used, since neither f nor h takes a second argument", InputWarning)
    names = {parameter.name for parameter in parameters.values()}
    if len(names) <= 1:
        return
    required = {each.name for each in parameters.values() if each.default is each.empty}
    for role, parameter in parameters.items():
        if parameter.name != "u" and parameter.name not in required:
            warn(
                f"{role} gets the inputs in place of its default for {parameter.name!r}. To keep "
                f"the default, write {role}(x, *, {parameter.name}=...); to take the inputs, call "
                "that parameter u",
                InputWarning,
            )
