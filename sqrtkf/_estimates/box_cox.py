"""Box and Cox's transforms, (y^λ - 1) / λ. The power 0 is the logarithm, and None leaves y."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array


def read_power(transform: Any) -> float | None:
    if transform is None:
        return None
    if isinstance(transform, str) and transform == "log":
        return 0.0
    if isinstance(transform, bool) or not (
        isinstance(transform, Real) and math.isfinite(transform)
    ):
        raise ModelError(f'transform must be "log" or a Box-Cox power; got {transform!r}')
    return float(transform)


def describe(power: float) -> str:
    return "the logarithm" if power == 0 else f"the Box-Cox transform with power {power:g}"


def is_out_of_domain(y: Array, power: float) -> Array:
    return y < 0 if power > 0 else y <= 0


def transformed(y: Array, power: float | None) -> Array:
    if power is None:
        return y
    with np.errstate(all="ignore"):
        logarithm = np.log(y)
        return logarithm if power == 0 else np.expm1(power * logarithm) / power


def restored(z: Array, power: float | None) -> Array:
    """The inverse. It rises, so it takes medians and quantiles to those of y.

    What lies beyond the range of the transform goes to the end of y's: zero, or infinity.
    """
    if power is None:
        return z
    with np.errstate(all="ignore"):
        logarithm = z if power == 0 else np.log1p(np.maximum(power * z, -1)) / power
        return np.exp(logarithm)
