"""Calls a function on recording numbers, and checks the program that results against it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.programs import Program

from ..._base.numbers import Array
from ..calling import Caller
from ..trials import Trial
from .graph import Graph, Node
from .leftovers import replace_leftovers
from .primitives import evaluate, flat_input
from .pruning import program_of
from .refusals import NEEDS_FLOATS, PLAIN_ARITHMETIC, Unrecordable
from .snapshot import Snapshot
from .tracing import Arguments, Tracer
from .twins import Room

_SHARE_OF_VALUE = 1e-9
"""A program and its function may differ by this share of the value."""
_SHARE_OF_TERMS = 1e-13
"""And by this share of the largest term, since NumPy may add in another order."""
_INTEGER_ARITHMETIC = ("add", "sub", "mul", "pow", "fmod", "less", "less_equal", "equal")
"""The primitives that NumPy would compute in an integer type, if all their operands had one."""


class Recording(NamedTuple):
    program: Program
    """It gives the entries of each function's value in turn."""
    constants: list[float]
    stored: list[str]
    """The names under which a function stores things, as for a log."""
    raises: list[str]
    """The errors that it raises on some paths, where the program gives NaN."""


def record(callers: Sequence[Caller], x: Array, u: Any, snapshot: Snapshot) -> Recording:
    """One program for all the functions of this snapshot. Raises `Unrecordable` if there is none.

    Either way, no recording number is left in the user's objects.
    """
    for room in (Room.NONE, Room.NEW_ARRAYS):
        try:
            return _recorded(callers, x, u, snapshot, room)
        except Unrecordable as error:
            if str(error) != NEEDS_FLOATS:  # as an array of floats does, when it is filled
                raise
    return _recorded(callers, x, u, snapshot, Room.ALL_ARRAYS)


def _recorded(
    callers: Sequence[Caller], x: Array, u: Any, snapshot: Snapshot, room: Room
) -> Recording:
    graph = Graph()
    if u is not None and np.asarray(u).dtype.kind != "f":
        graph.examples += (0, np.asarray(u).dtype.type(0))
    tracer = Tracer(graph, snapshot, room)
    try:
        outputs: list[Node] = []
        for caller in callers:
            outputs += tracer.outputs(caller.function, _arguments(caller, x, u))
        stored = sorted(change.name for change in tracer.stored)
        return Recording(program_of(outputs), graph.constants, stored, list(graph.raises))
    finally:
        operations = graph.close()
        if tracer.shared:
            values = evaluate(operations, x, flat_input(u), graph.constants)
            replace_leftovers([value for _, value in tracer.shared], values)


def _arguments(caller: Caller, x: Array, u: Any) -> Arguments:
    arguments = [("x", caller.shaped(x).shape)]
    if not caller.takes_u:
        return arguments
    if np.asarray(u).dtype == bool:
        raise Unrecordable("u holds truth values; give it as floats")
    return [*arguments, ("u", np.shape(u))]


def check(recording: Recording, trials: Sequence[Trial]) -> None:
    """Raises `Unrecordable` unless the program gives each finite value that the function gave."""
    _, outputs = recording.program
    results = _results_by_trial(recording, trials)
    largest_terms = np.where(np.isfinite(results), abs(results), 0).max(0, initial=0)
    values = results[list(outputs)].T
    for value, trial, largest_term in zip(values, trials, largest_terms, strict=True):
        if value.shape != trial.value.shape:
            raise Unrecordable("its recording gives another shape; return a 1-D array")
        allowed = _SHARE_OF_VALUE * abs(value) + _SHARE_OF_TERMS * largest_term
        is_close = abs(value - trial.value) <= allowed
        if not np.where(np.isfinite(trial.value), is_close, True).all():
            raise Unrecordable(f"its recording gives another value; {PLAIN_ARITHMETIC}")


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
        elif name in ("if_less", "select"):
            then, otherwise = places[-2:]
            is_whole.append(is_whole[then] and is_whole[otherwise])
        else:
            is_whole.append(name in ("u", "whole"))
