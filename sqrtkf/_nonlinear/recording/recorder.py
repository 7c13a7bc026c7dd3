"""Calls a function on recording numbers, and checks the program that results against it."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.programs import Program

from ..._base.numbers import Array
from ..calling import Caller
from ..trials import Trial
from .graph import Graph, Node, Nodes, Unrecordable, program_of
from .leftovers import replace_leftovers
from .primitives import evaluate, flat_input
from .stand_ins import with_stand_ins

_SHARE_OF_VALUE = 1e-9
"""A program and its function may differ by this share of the value."""
_SHARE_OF_TERMS = 1e-13
"""And by this share of the largest term, since NumPy may add in another order."""
_INTEGER_ARITHMETIC = ("add", "sub", "mul", "pow", "fmod")
"""The primitives that NumPy would compute in an integer type, if all their operands had one."""


class Recording(NamedTuple):
    program: Program
    """It gives the entries of each function's value in turn."""
    constants: list[float]
    was_kept: bool
    """A function stored some of its numbers, as for a log."""


def record(callers: Sequence[Caller], x: Array, u: Any, holders: Iterable[Any]) -> Recording:
    """One program for all these functions. Raises `Unrecordable` if there is none.

    Either way, the objects that the `holders` lead to are left as by a plain call at x and u.
    """
    graph = Graph()
    program: Program = (), ()
    try:
        program = _traced(graph, callers, x, u)
    except Exception as error:
        reason = str(error) if isinstance(error, Unrecordable) else f"recording met {error!r}"
        graph.refusal = graph.refusal or reason
    operations = graph.close()
    constants = graph.constants
    refusal = graph.refusal

    # Every node refers to the graph, so that outlives our reference only if a node was stored.
    survivor = weakref.ref(graph)
    del graph
    was_kept = survivor() is not None
    if was_kept:
        values = evaluate(operations, x, flat_input(u), constants)
        replace_leftovers(holders, values, any_left=lambda: survivor() is not None)
    if refusal:
        raise Unrecordable(refusal)
    return Recording(program, constants, was_kept)


def _traced(graph: Graph, callers: Sequence[Caller], x: Array, u: Any) -> Program:
    outputs: list[Node] = []
    for caller in callers:
        arguments = [_argument(graph, "x", caller.shaped(x).shape)]
        if caller.takes_u:
            if isinstance(u, np.ndarray) and u.dtype == bool:
                graph.refuse("u holds truth values")
            arguments.append(_argument(graph, "u", np.shape(u)))
        result = with_stand_ins(caller.function, graph)(*arguments)
        for entry in np.asarray(result, object).flat:
            number = entry.item() if isinstance(entry, np.ndarray) else entry
            outputs.append(graph.as_node(number))
    return program_of(outputs)


def _argument(graph: Graph, source: str, shape: tuple[int, ...]) -> Any:
    """x or u as recording numbers: an array, or a single one for the shape ()."""
    nodes = np.empty(shape, object)
    nodes.flat[:] = [graph.node((source, k)) for k in range(nodes.size)]
    return nodes.view(Nodes) if shape else nodes.item()


def check(recording: Recording, trials: Sequence[Trial]) -> None:
    """Raises `Unrecordable` unless the program gives each finite value that the function gave."""
    _, outputs = recording.program
    results = _results_by_trial(recording, trials)
    largest_terms = np.where(np.isfinite(results), abs(results), 0).max(0, initial=0)
    values = results[list(outputs)].T
    for value, trial, largest_term in zip(values, trials, largest_terms, strict=True):
        if value.shape != trial.value.shape:
            raise Unrecordable("its recording gives another shape")
        allowed = _SHARE_OF_VALUE * abs(value) + _SHARE_OF_TERMS * largest_term
        is_close = abs(value - trial.value) <= allowed
        if not np.where(np.isfinite(trial.value), is_close, True).all():
            raise Unrecordable("its recording gives another value")


def _results_by_trial(recording: Recording, trials: Sequence[Trial]) -> Array:
    """A row for each operation, and a column for each trial."""
    operations, _ = recording.program
    x = np.array([trial.x for trial in trials]).T
    u = np.array([flat_input(trial.u) for trial in trials]).T
    results = np.empty((len(operations), len(trials)))
    for place, result in enumerate(evaluate(operations, x, u, recording.constants)):
        results[place] = result
    return results


def refuse_whole_arithmetic(recording: Recording, dtype: np.dtype) -> None:
    """Raises `Unrecordable` if the function computes in u's integer type, as a program cannot."""
    operations, _ = recording.program
    is_whole: list[bool] = []
    for name, *places in operations:
        if name in _INTEGER_ARITHMETIC and all(is_whole[k] for k in places):
            raise Unrecordable(
                f"it does arithmetic on u in {dtype}; give u as floats if that will do"
            )
        if name == "constant":
            is_whole.append(recording.constants[places[0]].is_integer())
        elif name == "if_less":
            _, _, then, otherwise = places
            is_whole.append(is_whole[then] and is_whole[otherwise])
        else:
            is_whole.append(name in ("u", "whole"))
