"""Why a function cannot be recorded, where in the user's code, and what to write instead."""

from __future__ import annotations

import dis
import inspect
import sys
from collections.abc import Iterable
from traceback import walk_tb
from types import CodeType, FrameType, FunctionType
from typing import Any

_LIBRARIES = sys.stdlib_module_names | {
    "numpy", "scipy", "pandas", "numba", "sqrtkf", "sqrtkf_kernels",
}  # fmt: skip
"""Their code is run as it is. All other code counts as the user's."""

NEEDS_FLOATS = (
    "it hands x or u to code that needs plain floats, such as scipy; write that step with NumPy "
    "or math, and rotations with sqrtkf.so3"
)
NEEDS_INTEGER = (
    "it makes an integer or an index of x or u; use np.floor or np.interp, or pass the entry "
    "itself as u"
)
TOO_MANY_PATHS = (
    "it branches or loops on x or u in too many ways; use np.where or a fixed number of rounds, "
    "and wrap an angle by (a + np.pi) % (2 * np.pi) - np.pi"
)
PLAIN_ARITHMETIC = "write that step as arithmetic on x and u, with NumPy or math"


class Unrecordable(TypeError):
    """Its text says why, to follow "it cannot be recorded: " in a warning."""

    def __init__(self, reason: str, line: str | None = None) -> None:
        super().__init__(reason)
        self.line = line
        """The file and line of the user's code that is to blame, if one is."""


def is_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _is_users(frame: FrameType) -> bool:
    return not is_library(frame.f_globals.get("__name__"))


def running_frame() -> FrameType | None:
    """The innermost one of the user's function that is being recorded."""
    frame = inspect.currentframe()
    # Beyond the frames of `UserFunction` is the code that has called the filter.
    while frame and frame.f_globals.get("__name__") != "sqrtkf._nonlinear.user_function":
        if _is_users(frame):
            return frame
        frame = frame.f_back
    return None


def running_line() -> str | None:
    frame = running_frame()
    return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else None


def failing_line(error: Exception) -> str | None:
    """The user's innermost line that this error has passed."""
    for frame, number in reversed(list(walk_tb(error.__traceback__))):
        if _is_users(frame):
            return f"{frame.f_code.co_filename}:{number}"
    return None


def users_codes(reached: Iterable[Any]) -> list[CodeType]:
    functions = [each for each in reached if type(each) is FunctionType]
    return [g.__code__ for g in functions if not is_library(g.__globals__.get("__name__"))]


def line_naming(name: Any, reached: Iterable[Any]) -> str | None:
    """A line that uses this global or attribute, or else the start of the first function."""
    codes = users_codes(reached)
    for code in codes:
        for instruction in dis.get_instructions(code):
            is_named = type(instruction.argval) is str and instruction.argval == name
            if is_named and instruction.positions and instruction.positions.lineno:
                return f"{code.co_filename}:{instruction.positions.lineno}"
    return f"{codes[0].co_filename}:{codes[0].co_firstlineno}" if codes else None
