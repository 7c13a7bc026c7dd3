"""The options that every call shares."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypedDict

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.rotators import BUILT_IN

from .._base.errors import ModelError, check_choice, check_count
from .._base.numbers import PRECISIONS
from .._base.rotators import check_precision, find_rotator
from ..arrays import Builder
from .algorithms import ALGORITHMS, find_builder


class OptionArguments(TypedDict, total=False):
    """As users write them. Those that `Options` lacks belong to other kinds of model."""

    algorithm: str | Builder
    rotator: str | Rotator
    steady: bool
    shortcuts: bool
    precision: Literal["auto", "single", "double", "extended"]
    method: Any
    inputs: Any
    iterations: int
    times: Any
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


def read_options(given: Mapping[str, Any]) -> Options:
    if not given:
        return _DEFAULTS
    options = Options(**{name: _read(name, value) for name, value in given.items()})
    check_precision(options.rotator, options.precision)
    return options


def _read(name: str, value: Any) -> Any:
    match name:
        case "algorithm":
            return find_builder(value)
        case "rotator":
            return find_rotator(value)
        case "precision":
            check_choice(name, value, PRECISIONS)
            return str(value)
        case "threads":
            return None if value is None else check_count(name, value, 1)
        case "steady" | "shortcuts":
            return _read_switch(name, value, (True, False))
        case "specialize":
            return _read_switch(name, value, ("auto", True, False))
        case "progress" if value is None or str(value) == "auto":
            return None
        case "progress":
            return _read_switch(name, value, ("auto", True, False))
        case "times":
            raise ModelError(
                "times is for a ContinuousModel, in filter, smooth, loglik, sample, simulate, "
                "forecast and fit; elsewhere use model.at(dt), or predict(dt=) in a live filter"
            )
    message = f"unknown option {name!r}; the options are {', '.join(Options._fields)}"
    if name in OptionArguments.__annotations__:
        message += ", and that one is for a NonlinearModel"
    raise ModelError(message)


def _read_switch(name: str, value: Any, choices: tuple[bool | str, ...]) -> bool | str:
    if isinstance(value, bool):
        return value
    check_choice(name, value, choices)
    return "auto" if isinstance(value, str) else bool(value)


def written_options(options: Options) -> dict[str, Any]:
    """The arguments that give these options, with names for what is built in."""
    written = options._asdict()
    for name in ("algorithm", "rotator"):
        if written[name] is None:
            written[name] = "auto"
        elif written[name] in (*ALGORITHMS.values(), *BUILT_IN):
            written[name] = written[name].name
    return written
