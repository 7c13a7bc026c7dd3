"""Refuses at once what could only end in swapping or a killed process."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from sqrtkf_kernels.host import memory_limit

from .errors import TooLargeError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Advice, for the errors.
ASK_FOR_LESS = 'ask for less with keep="means" or loglik(), or pass fewer series or steps at a time'
INDEX_FIRST = "index the estimate first, as in out.filtered[-1]"

_ALWAYS_FITS = 1 << 24
"""In bytes. A smaller request is not worth reading the limits for."""


def require_memory(size: int, what: str, advice: str) -> None:
    if size <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if size > limit:
        raise TooLargeError(
            f"{what} would take {size / 2**30:,.1f} GiB of memory, "
            f"and there are {limit / 2**30:,.1f} GiB; {advice}"
        )


def ran_out(what: str, error: MemoryError) -> MemoryError:
    """The error for a request that passed `require_memory`, but met memory already in use."""
    if isinstance(error, TooLargeError):
        return error
    detail = f" ({error})" if str(error) else ""
    return TooLargeError(f"memory ran out in {what}{detail}; {INDEX_FIRST}, or {ASK_FOR_LESS}")


def within_memory(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a function so that running out of memory is a `TooLargeError`, with advice."""

    @wraps(function)
    def guarded(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            raise ran_out(function.__name__, error) from None

    return guarded
