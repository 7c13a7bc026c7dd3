"""NumPy's ufuncs on single recording numbers, in terms of the primitives."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .primitives import ELEMENTARY

Apply: TypeAlias = Callable[..., Any]
"""`Graph.apply`, which records a primitive, given its name and its operands."""
Rule: TypeAlias = Callable[..., Any]
"""Records a ufunc, given an `Apply` and the operands. Some of those may be plain numbers."""

_MOST_FACTORS = 8
"""A power up to this is written as a product, which is quicker than `pow`."""


class Recorded:
    """All that the rules need to know of a `Node`, whose operators are built on them."""

    __slots__ = ("graph",)
    graph: Any


def call_ufunc(name: str, *operands: Any) -> Any:
    """Record the ufunc of this name, or compute it if all the operands are plain numbers."""
    for operand in operands:
        if isinstance(operand, Recorded):
            return UFUNCS[name](operand.graph.apply, *operands)
    return getattr(np, name)(*operands)


def _primitive(name: str) -> Rule:
    return lambda apply, *operands: apply(name, *operands)


def _unchanged(apply: Apply, a: Any) -> Any:
    return a


def _absolute(apply: Apply, a: Any) -> Any:
    return apply("if_less", a, 0, -a, a)


def _sign(apply: Apply, a: Any) -> Any:
    unless_negative = apply("if_less", 0, a, 1, 0)
    return apply("if_less", a, 0, -1, unless_negative)


def _radians(apply: Apply, a: Any) -> Any:
    return a * (math.pi / 180)


def _degrees(apply: Apply, a: Any) -> Any:
    return a * (180 / math.pi)


def _power(apply: Apply, a: Any, b: Any) -> Any:
    """A small fixed power that is a multiple of ½ needs only products and a square root."""
    if isinstance(b, Recorded) or abs(b) > _MOST_FACTORS or 2 * b != int(2 * b):
        return apply("pow", a, b)
    product = apply("sqrt", a) if b % 1 else 1
    for _ in range(int(abs(b))):
        product = product * a
    return product if b >= 0 else 1 / product


def _clip(apply: Apply, a: Any, low: Any, high: Any) -> Any:
    if low is not None:
        a = call_ufunc("maximum", a, low)
    if high is not None:
        a = call_ufunc("minimum", a, high)
    return a


def _remainder(apply: Apply, a: Any, b: Any) -> Any:
    """C's remainder is exact and has the sign of a. NumPy's has the sign of b."""
    rest = apply("fmod", a, b)
    return apply("if_less", rest * call_ufunc("sign", b), 0, rest + b, rest)


def _floor_divide(apply: Apply, a: Any, b: Any) -> Any:
    """Not the floor of a / b, which can round up to a whole number: 1 // 0.1 is 9."""
    return apply("floor", (a - _remainder(apply, a, b)) / b + 0.5)


UFUNCS: dict[str, Rule] = {
    **{each.evaluate.__name__: _primitive(name) for name, each in ELEMENTARY.items()},
    "add": _primitive("add"),
    "subtract": _primitive("sub"),
    "multiply": _primitive("mul"),
    "divide": _primitive("div"),
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "power": _power,
    "square": lambda apply, a: a * a,
    "reciprocal": lambda apply, a: 1 / a,
    "positive": _unchanged,
    "conjugate": _unchanged,
    "negative": lambda apply, a: -a,
    "absolute": _absolute,
    "fabs": _absolute,
    "sign": _sign,
    "minimum": lambda apply, a, b: apply("if_less", b, a, b, a),
    "maximum": lambda apply, a, b: apply("if_less", a, b, b, a),
    "clip": _clip,
    "radians": _radians,
    "deg2rad": _radians,
    "degrees": _degrees,
    "rad2deg": _degrees,
}
"""All that can be recorded, by NumPy's names."""
