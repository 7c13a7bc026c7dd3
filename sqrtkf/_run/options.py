"""The options that every call shares."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, TypedDict

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.rotators import BUILT_IN

from .._base.errors import ModelError, check_choice, check_count
from .._base.numbers import PRECISIONS
from .._base.rotators import check_precision, find_rotator
from .._nonlinear.model import NONLINEAR_OPTIONS
from ..arrays import Builder
from .algorithms import ALGORITHMS, find_builder


class OptionArguments(TypedDict, total=False):
    algorithm: str | Builder
    rotator: str | Rotator
    steady: bool
    shortcuts: bool
    precision: Literal["auto", "single", "double", "extended"]
    method: Any
    inputs: Any
    iterations: int
    specialize: bool | Literal["auto"]
    threads: int | None
    progress: bool | None


class Options(NamedTuple):
    """None stands for "auto"."""

    algorithm: Builder | None = None
    rotator: Rotator | None = None
    steady: bool = True
    specialize: bool | Literal["auto"] = "auto"
    threads: int | None = None
    progress: bool | None = None
    shortcuts: bool = True
    precision: str = "auto"


_DEFAULTS = Options()


def read_options(given: OptionArguments) -> Options:
    if not given:
        return _DEFAULTS
    options: dict[str, Any] = dict(given)
    for name, value in options.items():
        if name == "algorithm":
            options[name] = find_builder(value)
        elif name == "rotator":
            options[name] = find_rotator(value)
        elif name == "precision":
            check_choice(name, value, PRECISIONS)
            options[name] = str(value)
        elif name == "threads":
            options[name] = None if value is None else check_count(name, value, 1)
        elif name not in Options._fields:
            raise ModelError(
                f"unknown option {name!r}; the options are {', '.join(Options._fields)}"
                + ", and that one is for a NonlinearModel" * (name in NONLINEAR_OPTIONS)
            )
        elif name == "progress" and (value is None or str(value) == "auto"):
            options[name] = None
        elif not isinstance(value, bool):
            check_choice(name, value, ("auto", True, False)[name in ("steady", "shortcuts") :])
            options[name] = "auto" if isinstance(value, str) else bool(value)
    chosen = Options(**options)
    check_precision(chosen.rotator, chosen.precision)
    return chosen


def written_options(options: Options) -> dict[str, Any]:
    """The arguments that give these options, with names for what is built in."""
    built_in = (*ALGORITHMS.values(), *BUILT_IN)
    written = {name: v.name if v in built_in else v for name, v in options._asdict().items()}
    return written | {name: "auto" for name in ("algorithm", "rotator") if written[name] is None}
