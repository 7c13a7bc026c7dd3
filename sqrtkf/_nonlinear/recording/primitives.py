"""The operations that a program is made of, and its value by NumPy.

An operation is a tuple, of one of three kinds. `sqrtkf_kernels.programs` compiles the same ones.

    ("x", k), ("u", k), ("constant", k)     entry k of that source
    ("whole", k)                            the number k itself, which is 0, 1 or -1
    (primitive, i, j, ...)                  a function of the results of earlier operations
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.programs import Operation, Program

from ..._base.numbers import Array


class Primitive(NamedTuple):
    evaluate: Callable[..., Any]
    """Its result for plain numbers, or arrays of them."""
    partials: Callable[..., list[Any]] | None
    """Its derivative by each operand, given its result r and its operands as recording numbers."""


ELEMENTARY = {
    "sqrt": Primitive(np.sqrt, lambda r, a: [0.5 / r]),
    "floor": Primitive(np.floor, lambda r, a: [0]),
    "sin": Primitive(np.sin, lambda r, a: [a.cos()]),
    "cos": Primitive(np.cos, lambda r, a: [-a.sin()]),
    "tan": Primitive(np.tan, lambda r, a: [1 + r * r]),
    "asin": Primitive(np.arcsin, lambda r, a: [(1 - a * a) ** -0.5]),
    "acos": Primitive(np.arccos, lambda r, a: [-((1 - a * a) ** -0.5)]),
    "atan": Primitive(np.arctan, lambda r, a: [1 / (1 + a * a)]),
    "sinh": Primitive(np.sinh, lambda r, a: [a.cosh()]),
    "cosh": Primitive(np.cosh, lambda r, a: [a.sinh()]),
    "tanh": Primitive(np.tanh, lambda r, a: [1 - r * r]),
    "asinh": Primitive(np.arcsinh, lambda r, a: [(a * a + 1) ** -0.5]),
    "acosh": Primitive(np.arccosh, lambda r, a: [(a * a - 1) ** -0.5]),
    "atanh": Primitive(np.arctanh, lambda r, a: [1 / (1 - a * a)]),
    "exp": Primitive(np.exp, lambda r, a: [r]),
    "exp2": Primitive(np.exp2, lambda r, a: [r * math.log(2)]),
    "expm1": Primitive(np.expm1, lambda r, a: [r + 1]),
    "log": Primitive(np.log, lambda r, a: [1 / a]),
    "log2": Primitive(np.log2, lambda r, a: [1 / (a * math.log(2))]),
    "log10": Primitive(np.log10, lambda r, a: [1 / (a * math.log(10))]),
    "log1p": Primitive(np.log1p, lambda r, a: [1 / (1 + a)]),
    "cbrt": Primitive(np.cbrt, lambda r, a: [r / (3 * a)]),
    "atan2": Primitive(np.arctan2, lambda r, a, b: [b / (a * a + b * b), -a / (a * a + b * b)]),
    "hypot": Primitive(np.hypot, lambda r, a, b: [a / r, b / r]),
    "fmod": Primitive(np.fmod, lambda r, a, b: [1, (r - a) / b]),
}
"""The C library's functions, by its names, that are each the same as one of NumPy's ufuncs."""


def _if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` if a < b, or else `otherwise`; but NaN if a or b is."""
    nan_or_zero = np.where(np.isnan(a) | np.isnan(b), np.nan, 0.0)
    return np.where(a < b, then, otherwise + nan_or_zero)


def _select(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(condition != 0, then, otherwise)


def _test(ufunc: np.ufunc) -> Primitive:
    return Primitive(lambda *operands: ufunc(*operands) * 1.0, lambda r, *given: [0] * len(given))


TRUTHS = {
    "less": _test(np.less),
    "less_equal": _test(np.less_equal),
    "equal": _test(np.equal),
    "is_finite": _test(np.isfinite),
    "select_truth": Primitive(_select, lambda r, *given: [0, 0, 0]),
}
"""These give 1 for True and 0 for False. As in Python, a comparison with NaN is False."""

PRIMITIVES = {
    "add": Primitive(operator.add, lambda r, a, b: [1, 1]),
    "sub": Primitive(operator.sub, lambda r, a, b: [1, -1]),
    "mul": Primitive(operator.mul, lambda r, a, b: [b, a]),
    "div": Primitive(operator.truediv, lambda r, a, b: [1 / b, -r / b]),
    "pow": Primitive(np.power, lambda r, a, b: [b * a ** (b - 1), r * a.log()]),
    "if_less": Primitive(_if_less, partials=None),  # its derivative is the chosen operand's
    "select": Primitive(_select, partials=None),  # likewise
    **TRUTHS,
    **ELEMENTARY,
}


def flat_input(u: Any) -> Array:
    """The source "u"."""
    return np.array(() if u is None else u, float).ravel()


def evaluate(
    operations: Sequence[Operation],
    x: Array,
    u: Array,
    constants: Sequence[float] | Array,
    dtype: Any = None,
) -> list[Any]:
    """The result of every operation. x and u may have a column for each of several trials.

    With a `dtype`, each result is rounded to it.
    """
    sources = {"x": x, "u": u, "constant": np.asarray(constants)}
    results: list[Any] = []
    for name, *places in operations:
        if name == "whole":
            results.append(np.float64(places[0]))
        elif name in sources:
            results.append(sources[name][places[0]])
        else:
            results.append(PRIMITIVES[name].evaluate(*[results[place] for place in places]))
        if dtype is not None:
            results[-1] = np.asarray(results[-1], dtype)
    return results


def value_of(program: Program, x: Array, u: Any, constants: Sequence[float] | Array) -> Array:
    """What a program gives at one point."""
    operations, outputs = program
    results = evaluate(operations, x, flat_input(u), constants)
    return np.array([results[output] for output in outputs])
