"""The options that a nonlinear model shares with a linear one, and what it makes of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._base.errors import ModelError
from .._run.algorithms import ALGORITHMS
from .._run.options import Options, read_options

NONLINEAR_OPTIONS = ("method", "inputs", "iterations")
"""Those that a linear model does not have."""
_SPLIT = ALGORITHMS["srcf_split"]
"""f is linearised at the filtered estimate, so a step must be two updates."""
_MOST_ROWS_SPECIALISED = 16
"""The code depends on the functions anyway, so a small model's may as well be for its sizes."""


def common_options(given: Mapping[str, Any]) -> Options:
    """Those that a linear model has too."""
    common = {name: value for name, value in given.items() if name not in NONLINEAR_OPTIONS}
    return read_options(common)


def nonlinear_options(options: Options, rows: int) -> Options:
    """The options that a model with n + p `rows` runs under."""
    if options.algorithm is not None and options.algorithm.name not in ("srcf", "srcf_split"):
        raise ModelError(
            f"a nonlinear model runs on 'srcf_split'; algorithm {options.algorithm.name!r} has "
            "information rows, which would need the inverse of a transition matrix"
        )
    if options.precision not in ("auto", "double"):
        raise ModelError(
            f"a nonlinear model runs in double precision; got precision={options.precision!r}"
        )
    specialize = options.specialize
    if specialize == "auto":
        specialize = rows <= _MOST_ROWS_SPECIALISED
    return options._replace(algorithm=_SPLIT, steady=False, shortcuts=False, specialize=specialize)
