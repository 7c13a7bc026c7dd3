"""Functions of NumPy, math and Python that are no ufuncs, on recording numbers.

Each has the parameters of its original, and is called only if an argument is recorded.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .arrays import as_floats, as_nodes, by_entry, graph_of, is_recorded, refuse
from .primitives import ELEMENTARY
from .ufuncs import as_number, call_ufunc, select

_MOST_KNOTS = 256
"""A program goes through every segment of a table."""
_MOST_UNKNOWNS = 6
_SINC_SERIES_BELOW = 0.01
"""Here four terms are exact to rounding, and the slope of the quotient would cancel."""


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots = np.asarray(xp, object)
    values = np.asarray(fp, object)
    if is_recorded(knots) or len(knots) > _MOST_KNOTS or not (np.diff(knots) > 0).all():
        reason = f"np.interp needs at most {_MOST_KNOTS} fixed, rising points; give it such a table"
        refuse(reason, [x, xp, fp])
    apply = graph_of([x, fp, left, right]).apply
    slopes = np.diff(values) / np.diff(knots)

    def at(point: Any) -> Any:
        found = values[-1]
        for k in reversed(range(len(slopes))):
            line = slopes[k] * (point - knots[k]) + values[k]
            found = line if k == len(slopes) - 1 else select(point < knots[k + 1], line, found)
        found = apply("if_less", knots[-1], point, values[-1] if right is None else right, found)
        return apply("if_less", point, knots[0], values[0] if left is None else left, found)

    return by_entry(at, x)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = by_entry(select, condition, choice, default)
    return default


def _sinc(x: Any) -> Any:
    y = np.pi * x
    series = 1 - y * y / 6 * (1 - y * y / 20 * (1 - y * y / 42))
    return select(abs(y) < _SINC_SERIES_BELOW, series, np.sin(y) / y)


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    def rule(a: Any, b: Any) -> Any:
        return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)

    return by_entry(rule, a, b)


def _triangular(a: Any, b: Any) -> tuple[list[Any], Any]:
    """The rows of [a, b] after elimination with partial pivoting, and the sign of the exchanges."""
    a = np.asarray(a, object)
    n = len(a)
    if a.shape != (n, n) or n > _MOST_UNKNOWNS or np.ndim(b) > 2:
        reason = f"it solves for over {_MOST_UNKNOWNS} unknowns, or a stack; solve smaller blocks"
        refuse(reason, [a, b])
    rows = list(np.column_stack([a, np.asarray(b, object)]))
    sign = 1
    for k in range(n):
        for i in range(k + 1, n):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            pair = np.array([rows[k], rows[i]])
            rows[k], rows[i] = np.asarray(by_entry(select, swap, pair[::-1], pair))
            sign = select(swap, -sign, sign)
        pivot = select(rows[k][k] == 0, 1, rows[k][k])  # below a zero there are only zeros
        for i in range(k + 1, n):
            rows[i][k + 1 :] -= rows[k][k + 1 :] * np.asarray(rows[i][k] / pivot, object)
    return rows, sign


def _solve(a: Any, b: Any) -> Any:
    rows, _ = _triangular(a, b)
    n = len(rows)
    solution = as_nodes(np.array(rows)[:, n:])
    for k in reversed(range(n)):
        graph_of([a, b]).fail_if(rows[k][k] == 0)
        for j in range(k + 1, n):
            solution[k] -= rows[k][j] * solution[j]
        solution[k] /= rows[k][k]
    return solution.reshape(np.shape(b))


def _inv(a: Any) -> Any:
    inverse = _solve(a, np.eye(len(a)))
    return np.asmatrix(inverse) if isinstance(a, np.matrix) else inverse


def _det(a: Any) -> Any:
    rows, sign = _triangular(a, np.zeros((len(a), 0)))
    return math.prod((row[k] for k, row in enumerate(rows)), start=sign)


def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return by_entry(lambda each: np.rint(each / scale) * scale, a)
    return by_entry(lambda each: np.rint(each * scale) / scale, a)


def single(value: Any) -> Any:
    """The number that `float` would take from it."""
    return as_number(value.item() if isinstance(value, np.ndarray) else value)


def _math(ufunc: str, *given: Any) -> Any:
    return call_ufunc(ufunc, *map(single, given))


def _math_with_domain(ufunc: str, *given: Any) -> Any:
    """Where NumPy gives NaN or infinity for a finite number, math raises."""
    result = _math(ufunc, *given)
    is_finite = reduce(operator.and_, [_math("isfinite", each) for each in given])
    graph_of(given).fail_if(is_finite & ~np.isfinite(result))
    return result


def _log(x: Any, base: Any = None) -> Any:
    logs = [
        _math_with_domain("log", each) if is_recorded(each) else math.log(each)
        for each in ([x] if base is None else [x, base])
    ]
    return reduce(operator.truediv, logs)


def _hypot(*sides: Any) -> Any:
    first, *others = map(single, sides)
    return reduce(partial(call_ufunc, "hypot"), others, first) if others else abs(first)


def _remainder(x: Any, y: Any) -> Any:
    """The one nearest to zero. Reducing by 2 y first is exact, and keeps a tie's even side."""
    rest = _math_with_domain("fmod", x, 2 * y)
    return rest - y * np.rint(rest / y)


def _math_isclose(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    allowed = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (abs(a - b) <= allowed) & np.isfinite(a - b) | (a == b)


def extreme(original: Any, beats: Callable[[Any, Any], Any], *given: Any, **options: Any) -> Any:
    """Python's `max` or `min`, which keeps the earlier number unless the later one `beats` it."""
    candidates = list(given[0]) if len(given) == 1 else given
    are_numbers = all(np.ndim(each) == 0 for each in candidates if is_recorded(each))
    if options or not is_recorded(candidates) or not are_numbers:
        return original(candidates, **options)
    return reduce(lambda best, each: select(beats(each, best), each, best), candidates)


def _as_array(function: Callable[..., Any], a: Any, *others: Any, **options: Any) -> Any:
    """For a function that would branch on the entries of a list."""
    return function(as_nodes(np.asarray(a, object)), *map(as_floats, others), **options)


_MATH_UFUNCS = {
    **{name: each.evaluate.__name__ for name, each in ELEMENTARY.items()},
    **{name: name for name in ("fabs", "ceil", "trunc", "copysign", "radians", "degrees")},
    **{name: name for name in ("isnan", "isinf", "isfinite")},
    "pow": "power",
}
_WITH_DOMAIN = {"sqrt", "asin", "acos", "acosh", "atanh", "log2", "log10", "log1p", "pow", "fmod"}

RULES: dict[Any, Callable[..., Any]] = {
    **{
        getattr(math, name): partial(_math_with_domain if name in _WITH_DOMAIN else _math, ufunc)
        for name, ufunc in _MATH_UFUNCS.items()
    },
    math.log: _log,
    math.hypot: _hypot,
    math.dist: lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    math.remainder: _remainder,
    math.isclose: _math_isclose,
    **{each: partial(_as_array, each) for each in (np.max, np.min, np.amax, np.amin)},
    **{each: partial(_as_array, each) for each in (np.any, np.all)},
    np.clip: lambda a, a_min=None, a_max=None, out=None, **bounds: np.clip(
        as_nodes(np.asarray(a, object)), bounds.get("min", a_min), bounds.get("max", a_max), out
    ),
    np.where: lambda condition, x, y: by_entry(select, condition, x, y),
    np.select: _select,
    np.interp: _interp,
    np.sinc: partial(by_entry, _sinc),
    np.isclose: _isclose,
    np.allclose: lambda *given, **options: np.all(_isclose(*given, **options)),
    np.round: _round,
    np.around: _round,
    np.nan_to_num: lambda x, **options: np.nan_to_num(as_nodes(np.asarray(x, object))),
    np.isscalar: lambda element: not isinstance(element, np.ndarray | list | tuple),
    np.linalg.solve: _solve,
    np.linalg.inv: _inv,
    np.linalg.det: _det,
}
"""By the function that each one stands for."""
