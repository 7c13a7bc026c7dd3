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

    @property
    def is_truth(self) -> bool:
        """Whether it stands for a bool."""
        raise NotImplementedError


def call_ufunc(name: str, *operands: Any) -> Any:
    """Record the ufunc of this name, or compute it if all the operands are plain numbers."""
    for operand in operands:
        if isinstance(operand, Recorded):
            return UFUNCS[name](operand.graph.apply, *operands)
    return getattr(np, name)(*operands)


def _is_truth(a: Any) -> bool:
    return a.is_truth if isinstance(a, Recorded) else isinstance(a, bool | np.bool_)


def truth(a: Any) -> Any:
    return a if _is_truth(a) else a != 0


def as_number(a: Any) -> Any:
    return select(a, 1.0, 0.0) if _is_truth(a) else a


def select(condition: Any, then: Any, otherwise: Any) -> Any:
    """`then if condition else otherwise`, without a branch."""
    if not isinstance(condition, Recorded):
        return then if condition else otherwise
    if then is otherwise:
        return then
    name = "select_truth" if _is_truth(then) and _is_truth(otherwise) else "select"
    return condition.graph.apply(name, condition, then, otherwise)


def _not(apply: Apply, a: Any) -> Any:
    return apply("equal", a, 0)


def _and(apply: Apply, a: Any, b: Any) -> Any:
    return select(a, truth(b), False)


def _or(apply: Apply, a: Any, b: Any) -> Any:
    return select(a, True, truth(b))


def _xor(apply: Apply, a: Any, b: Any) -> Any:
    return truth(a) != truth(b)


def _on_truths(rule: Rule) -> Rule:
    """A bitwise operator, which is a logical one for these alone."""

    def checked(apply: Apply, *operands: Any) -> Any:
        if not all(map(_is_truth, operands)):
            _refuse("it works on the bits of a number; pass each flag as an entry of u", operands)
        return rule(apply, *operands)

    return checked


def _refuse(reason: str, operands: tuple[Any, ...]) -> None:
    next(each for each in operands if isinstance(each, Recorded)).graph.refuse(reason)


def _add(apply: Apply, a: Any, b: Any) -> Any:
    if _is_truth(a) and _is_truth(b):  # which gives 2 in Python, and True in NumPy
        _refuse("it adds truth values; use | or np.where(condition, 1.0, 0.0)", (a, b))
    return apply("add", as_number(a), as_number(b))


def _multiply(apply: Apply, a: Any, b: Any) -> Any:
    if _is_truth(a) and _is_truth(b):
        return _and(apply, a, b)
    return apply("mul", as_number(a), as_number(b))


def _rint(apply: Apply, a: Any) -> Any:
    """A tie goes to the even side."""
    below = apply("floor", a)
    is_odd = apply("fmod", below, 2) != 0
    return below + ((a - below > 0.5) | ((a - below == 0.5) & is_odd))


def _copysign(apply: Apply, a: Any, b: Any) -> Any:
    is_negative = (b < 0) | (call_ufunc("divide", 1.0, b) < 0)  # the second is for -0.0
    return select(is_negative, -abs(a), abs(a))


def _heaviside(apply: Apply, a: Any, at_zero: Any) -> Any:
    return apply("if_less", a, 0, 0, apply("if_less", 0, a, 1, at_zero))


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
    "add": _add,
    "subtract": _primitive("sub"),
    "multiply": _multiply,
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
    "fmin": lambda apply, a, b: select((b < a) | (a != a), b, a),
    "fmax": lambda apply, a, b: select((a < b) | (a != a), b, a),
    "clip": _clip,
    "ceil": lambda apply, a: -apply("floor", -a),
    "trunc": lambda apply, a: select(a < 0, -apply("floor", -a), apply("floor", a)),
    "rint": _rint,
    "copysign": _copysign,
    "heaviside": _heaviside,
    "less": _primitive("less"),
    "less_equal": _primitive("less_equal"),
    "greater": lambda apply, a, b: apply("less", b, a),
    "greater_equal": lambda apply, a, b: apply("less_equal", b, a),
    "equal": _primitive("equal"),
    "not_equal": lambda apply, a, b: _not(apply, apply("equal", a, b)),
    "isfinite": _primitive("is_finite"),
    "isnan": lambda apply, a: _not(apply, a <= a),
    "isinf": lambda apply, a: (a <= a) & ~apply("is_finite", a),
    "logical_not": _not,
    "logical_and": _and,
    "logical_or": _or,
    "logical_xor": _xor,
    "invert": _on_truths(_not),
    "bitwise_and": _on_truths(_and),
    "bitwise_or": _on_truths(_or),
    "bitwise_xor": _on_truths(_xor),
    "radians": _radians,
    "deg2rad": _radians,
    "degrees": _degrees,
    "rad2deg": _degrees,
}
"""All that can be recorded, by NumPy's names."""
