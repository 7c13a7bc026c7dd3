"""The exceptions and warnings of sqrtkf, and the checks and words that many of them share."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Collection
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np

_OUR_MODULES = ("sqrtkf.", "sqrtkf_kernels.")


class ModelError(ValueError):
    """An argument is malformed, or the model breaks an assumption of the chosen algorithm."""

    series: int | None = None
    """The series of a batch in which the filter met the fault, if it was one series."""


class NumericalError(np.linalg.LinAlgError):
    """The recursion cannot go on at `step`; `series` is None outside a batch."""

    def __init__(self, message: str, step: int | None = None, series: int | None = None) -> None:
        super().__init__(message)
        self.step = step
        self.series = series


class TooLargeError(ModelError, MemoryError):
    """The outputs asked for cannot fit in memory."""


class ConvergenceWarning(UserWarning):
    """`fit` stopped short of a maximum."""


class AccuracyWarning(UserWarning):
    """A result rests on numbers that are little more than rounding error."""


class InputWarning(UserWarning):
    """An argument is valid, but may not mean what it is taken to mean."""


class SpeedWarning(UserWarning):
    """A function cannot be compiled and is called through Python, or code cannot be kept."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the line that called the library."""
    level = 1
    frame = sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OUR_MODULES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not (isinstance(value, str | Integral | np.bool_) and value in choices):
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(name: str, value: Any, least: int = 0) -> int:
    if type(value) is int and value >= least:  # quicker to tell than an `Integral`
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)


def place(step: int | None, series: int | None) -> str:
    """Words such as " at step 3 of series 7"."""
    if step is None:
        return "" if series is None else f" in series {series}"
    return f" at step {step}" if series is None else f" at step {step} of series {series}"


def optional_module(name: str, extra: str | None = None) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        also = f", or sqrtkf with its [{extra}] extra" if extra else ""
        raise ImportError(f"this needs {package}; install it{also}") from error
