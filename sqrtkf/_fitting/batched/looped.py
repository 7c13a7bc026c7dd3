"""The cost of one series under any small family, by the ordinary time loops.

A run is worked out once, as bound calls: the stationary prior, the diffuse steps and the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.doubling import doubling_call
from sqrtkf_kernels.programs import Table
from sqrtkf_kernels.staging import Call, Target, recipe

from ..._base.numbers import Array
from ..._base.schedule import step_seconds
from ..._loop.variant import Role
from ..._nonlinear.recording.graph import Node, Unrecordable
from ..._run.algorithms import SRCF
from ..._run.diffuse import collapse_steps
from ..._run.engine import Code
from ..._run.options import Options
from ..._run.plan import Purpose
from ..._run.runner import Runner
from ..._run.segment import Segment
from ...models import Family
from ...models._blocks import summed_blocks
from ...models._family import blocks_of, diffuse_mask, model_of
from .differenced import DifferencedCost
from .parameters import params_of
from .recording import Recording, by_structure
from .staged.looped import LOOPED, looped_costs

_LAYOUT = Target.general("float64", batched=True)
_DOUBLINGS = 40
"""Enough for a root that is as near to the unit circle as a family allows."""
_COST_OF_DIFFUSE = 4
"""Of a step, in ordinary ones. It also runs each lane alone."""
_MOST_SECONDS = 1e-3
"""For a gradient by differences. Beyond this the exact one is quicker, with all its Python."""


class _Entries(NamedTuple):
    """Those of the kernels' inputs that depend on the parameters."""

    table: Table
    places: list[tuple[str, int]]
    """For each of the table's outputs: an input's name, and a place in its flattened matrix."""
    stationary_F: Array
    """With zeros for the diffuse states, and for what depends on the parameters."""
    stationary_noise: Array
    """G Qh, likewise."""


class _Memory:
    """Copies of some arrays, as views of one column. The first is at its top."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.column = np.concatenate([values.ravel() for values in arrays.values()])[:, None]
        bounds = pairwise(accumulate((values.size for values in arrays.values()), initial=0))
        self.starts = {}
        self.views = {}
        for (name, values), (start, stop) in zip(arrays.items(), bounds, strict=True):
            self.starts[name] = start
            self.views[name] = self.column[start:stop].reshape(values.shape)


def looped_cost(family: Family, y: Array, start: Array, options: Options) -> DifferencedCost | None:
    """For y (T, p) in units of its scale. It is None where the exact gradient would do better."""
    steps, p = y.shape
    lanes = _LAYOUT.lanes
    step = step_seconds(len(diffuse_mask(family)), p)
    most_seconds = _MOST_SECONDS / (len(start) + 1)
    entries = _entries_of(family, p) if steps * step / lanes < most_seconds else None
    if entries is None:
        return None

    params = params_of(family, np.tile(start, (lanes, 1)), np.ones(p))
    plain = Options(algorithm=SRCF, rotator=options.rotator, steady=options.steady, progress=False)
    # For this purpose G and Qh stay apart, so that each of their entries is one of the table's.
    runner = Runner(model_of(family, params), y, plain, Purpose.SHOW)
    diffuse_steps = _diffuse_steps(runner)
    seconds = step * (steps / lanes + diffuse_steps * _COST_OF_DIFFUSE)
    if diffuse_steps == steps or seconds > most_seconds:
        return None
    arguments, calls = _bound(runner, entries, diffuse_steps)
    bind = _code().fixing(arguments)
    varied = np.arange(len(start), dtype=np.int64)
    return DifferencedCost(bind, varied, seconds, threads=1, callees=calls)  # they share one memory


@cache
def _code() -> Code:
    return Code(recipe(looped_costs, _LAYOUT), LOOPED)


def _diffuse_steps(runner: Runner) -> int:
    """How many it takes to determine the diffuse states. The parameters hardly change that."""
    state = runner.new_state()
    steps = 0
    with runner.workers() as workers:
        for segment in runner.segments(state, workers):
            if not segment.diffuse:
                break
            runner.advance(segment, state, {}, workers, records=False)
            steps = segment.stop
    return steps


def _bound(
    runner: Runner, entries: _Entries, diffuse_steps: int
) -> tuple[dict[str, Array], list[Call]]:
    """The arguments of `LOOPED`, and the calls that it makes."""
    lanes = runner.plan.count
    state = runner.new_state()
    inputs = runner.system.inputs | {
        "stationary_F": np.tile(entries.stationary_F, (lanes, 1, 1, 1)),
        "stationary_noise": np.tile(entries.stationary_noise, (lanes, 1, 1, 1)),
    }
    written = {name: inputs[name] for name, _ in entries.places}
    memory = _Memory(state | written)
    arrays = inputs | memory.views | {"members": np.arange(lanes, dtype=np.int64)[:, None]}

    is_stationary = np.ones((lanes, 1))
    calls = _calls(runner, arrays, is_stationary, diffuse_steps)

    table = entries.table
    rows = [
        (register, memory.starts[name] + place, written[name][0].size)
        for register, (name, place) in zip(table.outputs, entries.places, strict=True)
    ]
    arguments = {
        "constants": table.constants,
        "operations": table.operations,
        "entries": np.array(rows, np.int64)[:, None],
        "memory": memory.column,
        "first_state": memory.column[: sum(values.size for values in state.values())].copy(),
        "calls": np.array([[call.addresses] for call in calls], np.int64),
        "is_stationary": is_stationary,
        "loglik": arrays["loglik"],
    }
    return arguments, calls


def _calls(
    runner: Runner, arrays: dict[str, Array], is_stationary: Array, diffuse_steps: int
) -> list[Call]:
    F = arrays.pop("stationary_F")
    noise = arrays.pop("stationary_noise")
    calls = []
    if not runner.model.diffuse.all():
        calls.append(doubling_call(F, noise, arrays["root"], is_stationary, _DOUBLINGS, wary=False))
    if diffuse_steps:
        calls.append(_time_loop(runner, arrays, 0, diffuse_steps, diffuse=True))
    calls.append(_time_loop(runner, arrays, diffuse_steps, runner.plan.steps, diffuse=False))
    return calls


def _time_loop(
    runner: Runner, arrays: Mapping[str, Array], start: int, stop: int, diffuse: bool
) -> Call:
    segment = Segment(start, stop, arrays["members"])
    code = runner.engine.forward(Role.FILTER, records=diffuse, sized=False, diffuse=diffuse)
    own = {"y": segment.of(runner.y), "H": segment.of(arrays["H"])}
    if diffuse:
        own["collapse_steps"] = collapse_steps(earliest=stop - 1, forced=stop - 1)
    return code.bind({**arrays, **own})


@by_structure
def _entries_of(family: Family, outputs: int) -> _Entries | None:
    try:
        recording = Recording(family, outputs)
        matrices = _recorded_inputs(family, recording.params)
        if matrices is None:
            return None
        moved = {
            (name, place): entry
            for name, matrix in matrices.items()
            for place, entry in enumerate(matrix.flat)
            if isinstance(entry, Node) and entry.whole is None
        }
        table = recording.table(list(moved.values()))
    except Unrecordable:
        return None
    F = _constant_part(matrices["stationary_F"])
    return _Entries(table, list(moved), F, _constant_part(matrices["stationary_noise"]))


def _recorded_inputs(family: Family, params: Array) -> dict[str, Array] | None:
    """The kernels' matrices. None without states, or if H has both parameters and steps."""
    blocks = blocks_of(family, params)
    is_stationary = ~diffuse_mask(family)[:, None]
    # H is left out unless it has parameters, since it may have a row for each step.
    has_loadings = any(name == "H" and values.dtype == object for name, _, values in blocks)
    wanted = [block for block in blocks if has_loadings or block.name != "H"]
    matrices = summed_blocks(wanted, len(is_stationary), batch_shape=(), dtype=object)
    if not len(is_stationary) or len(matrices["H"]) > 1:
        return None
    for name in ("Q", "R"):  # the kernels take factors
        matrices[name] = np.diag([variance**0.5 for variance in matrices[name]])
    matrices["stationary_F"] = matrices["F"] * (is_stationary & is_stationary.T)
    matrices["stationary_noise"] = matrices["G"] @ matrices["Q"] * is_stationary
    return matrices


def _constant_part(matrix: Array) -> Array:
    def constant(entry: Any) -> float:
        return (entry.whole or 0) if isinstance(entry, Node) else entry

    return np.array([constant(entry) for entry in matrix.flat], float).reshape(matrix.shape)
