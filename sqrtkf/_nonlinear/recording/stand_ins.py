"""What a function sees in place of the things of NumPy, math and Python that need plain floats."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .arrays import Nodes, as_nodes, by_entry, graph_of, is_recorded, require_double, with_room
from .functions import RULES, extreme, single
from .ufuncs import Recorded, as_number

_FILLING = (
    np.zeros, np.ones, np.eye, np.identity, np.zeros_like, np.ones_like, np.diag, np.copy,
    np.kron, np.block, np.tile, np.hstack, np.vstack, np.stack, np.column_stack, np.concatenate,
    np.append, np.atleast_1d, np.atleast_2d, np.outer, np.arange, np.linspace,
)  # fmt: skip
"""NumPy's functions that make a new array, which the function may go on to fill."""
_CONVERTING = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
"""Those that make one from given numbers."""
_TESTS_TYPE = "it tests the type of x or u; convert with float() and drop the test"


class _Float(float):
    """It serves as a `dtype` too."""

    dtype = np.dtype(float)
    original: Any = float

    def __new__(cls, value: Any = 0.0) -> Any:
        return _raising(single, value) if is_recorded(value) else float(value)


class _Float64(_Float):
    original = np.float64

    def __new__(cls, value: Any = 0.0) -> Any:
        return by_entry(as_number, value) if is_recorded(value) else np.float64(value)


def _raising(rule: Callable[..., Any], *given: Any, **options: Any) -> Any:
    """For what raises, or leads to Python's floats that do, where a program gives NaN."""
    graph = graph_of([given, list(options.values())])
    if graph.may_catch():
        graph.refuse("it may catch an error of math or of floats; test with if in place of try")
    return rule(*given, **options)


def _dispatched(original: Any, *given: Any, **options: Any) -> Any:
    if not is_recorded([given, list(options.values())]):
        return original(*given, **options)
    if original.__module__ in ("math", "numpy.linalg"):
        return _raising(RULES[original], *given, **options)
    return RULES[original](*given, **options)


def _original_types(kinds: Any) -> Any:
    if isinstance(kinds, tuple):
        return tuple(map(_original_types, kinds))
    if hasattr(kinds, "__args__"):  # a union
        return _original_types(kinds.__args__)
    return kinds.original if kinds in (_Float, _Float64) else kinds


def _isinstance(value: Any, kinds: Any) -> bool:
    kinds = _original_types(kinds)
    if not isinstance(value, Recorded):
        return isinstance(value, kinds)
    examples = (True, np.True_) if value.is_truth else value.graph.examples
    answers = {isinstance(example, kinds) for example in examples}
    if len(answers) > 1:
        value.graph.refuse(_TESTS_TYPE)
    return answers.pop()


def _type(value: Any) -> Any:
    if isinstance(value, Recorded):
        value.graph.refuse(_TESTS_TYPE)
    kind = np.ndarray if type(value) is Nodes else type(value)
    return STAND_INS.get(id(kind), kind)


def _fsum(terms: Any) -> Any:
    terms = list(terms)
    return sum(terms) if is_recorded(terms) else math.fsum(terms)


def _filled(fill: Any, finish: Any, *given: Any, **options: Any) -> Any:
    array = fill(*given, **options)
    if "out" in options:
        return array
    if given and isinstance(given[0], np.ndarray):
        if np.may_share_memory(array, given[0]):  # as for a diagonal
            return array
        if given[0].dtype == object:  # its like must have room in any case
            finish = with_room
    return finish(as_nodes(array))


def _full(finish: Any, shape: Any, fill_value: Any, dtype: Any = None, **options: Any) -> Any:
    if not is_recorded(fill_value):
        return finish(np.full(shape, fill_value, dtype, **options))
    require_double(dtype, fill_value)
    return as_nodes(np.full(shape, fill_value, object, **options))


def _converted(convert: Any, finish: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
    if is_recorded(value):
        require_double(dtype, value)
        array = as_nodes(convert(value, object, **options))
        has_truths = any(getattr(each, "is_truth", False) for each in array.flat)
        return array.astype(float) if has_truths and dtype is not None else array
    is_double = dtype is None or np.dtype(dtype) == float
    if isinstance(value, np.ndarray) and value.dtype == object and is_double:
        return as_nodes(convert(value, **options))
    array = convert(value, dtype, **options)
    # The function may write through an array that it did not copy.
    is_shared = isinstance(value, np.ndarray) and np.may_share_memory(array, value)
    return array if is_shared else finish(as_nodes(array))


def _stand_ins(finish: Callable[[Any], Any]) -> dict[int, Any]:
    """`finish` is applied to each new array."""
    table = {
        **{original: partial(_dispatched, original) for original in RULES},
        **{fill: partial(_filled, fill, finish) for fill in _FILLING},
        **{convert: partial(_converted, convert, finish) for convert in _CONVERTING},
        # What happened to lie in memory would become constants of the program.
        np.empty: partial(_filled, np.zeros, finish),
        np.empty_like: partial(_filled, np.zeros_like, finish),
        np.full: partial(_full, finish),
        np.float64: _Float64,
        float: _Float,
        max: partial(extreme, max, operator.gt),
        min: partial(extreme, min, operator.lt),
        isinstance: _isinstance,
        type: _type,
        math.fsum: _fsum,
    }
    return {id(original): stand_in for original, stand_in in table.items()}


STAND_INS = _stand_ins(lambda array: array)
"""By the identity of the original, under whatever name the function has it."""
STAND_INS_WITH_ROOM = _stand_ins(with_room)
"""With these, a new array of floats can hold recording numbers."""
