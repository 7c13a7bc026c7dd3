"""Calls a function on recording numbers, and checks the program that results against it."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.programs import Program

from ..._base.numbers import Array
from ..calling import Caller
from .graph import Graph, Nodes, Unrecordable, as_nodes, evaluate, program_of, require_double
from .leftovers import replace_leftovers

_FILLED = ("zeros", "ones", "empty", "eye", "identity", "full", "zeros_like", "empty_like")
_CONVERTED = ("array", "asarray", "asanyarray")
_SHARE_OF_VALUE, _SHARE_OF_TERMS = 1e-9, 1e-13
"""NumPy may add in another order, so the two agree only to the rounding of the largest term."""


class Recording(NamedTuple):
    program: Program
    """It gives the entries of each function's value in turn."""
    constants: list[float]
    was_kept: bool
    """A function stored some of its numbers, as for a log."""


class Trial(NamedTuple):
    """A call on plain numbers."""

    x: Array
    u: Any
    value: Array


def record(callers: Sequence[Caller], x: Array, u: Any, holders: Iterable[Any]) -> Recording:
    """Raises `Unrecordable`. Either way, the `holders` are left as by a plain call at x and u."""
    graph = Graph()
    program: Program = (), ()
    try:
        program = _traced(graph, callers, x, u)
    except Exception as error:
        reason = str(error) if isinstance(error, Unrecordable) else f"recording met {error!r}"
        graph.refusal = graph.refusal or reason
    operations, constants, refusal = graph.close(), graph.constants, graph.refusal
    survivor = weakref.ref(graph)
    del graph
    if was_kept := survivor() is not None:
        values = evaluate(operations, _sources(x, _flat(u), constants))
        replace_leftovers(holders, values, any_left=lambda: survivor() is not None)
    if refusal:
        raise Unrecordable(refusal)
    return Recording(program, constants, was_kept)


def value_of(program: Program, x: Array, u: Any, constants: Sequence[float] | Array) -> Array:
    """What a program gives at one point, by NumPy."""
    operations, outputs = program
    results = evaluate(operations, _sources(x, _flat(u), constants))
    return np.array([results[output] for output in outputs])


def check(recording: Recording, trials: Sequence[Trial]) -> None:
    """Raises `Unrecordable` unless the program gives what the function gave."""
    operations, outputs = recording.program
    x = np.array([trial.x for trial in trials]).T
    u = np.array([_flat(trial.u) for trial in trials]).T
    results = np.empty((len(operations), len(trials)))
    for place, result in enumerate(evaluate(operations, _sources(x, u, recording.constants))):
        results[place] = result
    largest_terms = np.where(np.isfinite(results), abs(results), 0).max(0, initial=0)
    for got, trial, largest in zip(results[[*outputs]].T, trials, largest_terms, strict=True):
        if got.shape != trial.value.shape:
            raise Unrecordable("its recording gives another shape")
        is_close = abs(got - trial.value) <= _SHARE_OF_VALUE * abs(got) + _SHARE_OF_TERMS * largest
        if not np.where(np.isfinite(trial.value), is_close, True).all():
            raise Unrecordable("its recording gives another value")


def refuse_whole_arithmetic(recording: Recording, dtype: np.dtype) -> None:
    """For a u of integers whose own arithmetic is not that of floats."""
    is_whole: list[bool] = []
    for name, *places in recording.program[0]:
        if name in ("add", "sub", "mul", "pow", "fmod") and all(is_whole[k] for k in places):
            raise Unrecordable(
                f"it does arithmetic on u in {dtype}; give u as floats if that will do"
            )
        if name == "constant":
            is_whole.append(recording.constants[places[0]].is_integer())
        elif name == "if_less":
            is_whole.append(all(is_whole[k] for k in places[2:]))
        else:
            is_whole.append(name in ("u", "whole"))


def _flat(u: Any) -> Array:
    return np.array(() if u is None else u, float).ravel()


def _sources(x: Array, u: Array, constants: Sequence[float] | Array) -> dict[str, Any]:
    return {"x": x, "u": u, "constant": np.asarray(constants)}


def _traced(graph: Graph, callers: Sequence[Caller], x: Array, u: Any) -> Program:
    def nodes(source: str, shape: tuple[int, ...]) -> Any:
        made = np.empty(shape, object)
        made.flat[:] = [graph.node((source, k)) for k in range(made.size)]
        return made.view(Nodes) if shape else made.item()

    outputs = []
    for caller in callers:
        arguments = [nodes("x", caller.shaped(x).shape)]
        if caller.takes_u:
            if isinstance(u, np.ndarray) and u.dtype == bool:
                graph.refuse("u holds truth values")
            arguments.append(nodes("u", np.shape(u)))
        result = _with_numpy_replaced(caller.function, _NumPy(graph))(*arguments)
        for entry in np.asarray(result, object).flat:
            outputs.append(graph.lifted(entry.item() if isinstance(entry, np.ndarray) else entry))
    return program_of(outputs)


def _with_numpy_replaced(function: Callable[..., Any], stand_in: _NumPy) -> Callable[..., Any]:
    """A copy of the function, so that no other code sees the stand-in."""
    if not isinstance(function, FunctionType):
        return function
    names = {k: stand_in if v is np else v for k, v in function.__globals__.items()}
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class _NumPy:
    """Stands for the numpy module inside a function, so that its new arrays can hold recordings."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def __getattr__(self, name: str) -> Any:
        if name in _FILLED:
            fill = getattr(np, name.replace("empty", "zeros"))
            return lambda *given, **options: self._loosened(fill(*given, **options))
        if name in _CONVERTED:
            return partial(self._converted, getattr(np, name))
        return getattr(np, name)

    def _converted(self, convert: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
        if np.asarray(value).dtype == object:
            require_double(dtype, [value])
            return as_nodes(convert(value, object, **options))
        made = convert(value, dtype, **options)
        # The function may write through an array that it did not copy.
        return made if made is value else self._loosened(made)

    def _loosened(self, made: Array) -> Array:
        if made.dtype != float:
            return made
        loose = as_nodes(made.astype(object))
        loose.graph = self._graph  # so that it shows if the function keeps this array
        return loose
