"""The cost of any family, by calls of the ordinary kernels on a batch with one model for each lane.

Those calls are bound to views of one `memory`, which is filled for each batch of points.
"""

from __future__ import annotations

import math

from sqrtkf_kernels.programs import Interpreter
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Size,
    counting_from,
    negate,
    select,
    span,
    target,
    when,
)
from sqrtkf_kernels.staging.python import run_bound

from ...._loop.signature import INTEGERS, WORKING, Signature
from .points import POINTS, batches, in_lanes

LOOPED = POINTS + Signature(
    constants=WORKING,
    operations=INTEGERS,  # a `Table`, from the free numbers to entries of the model
    entries=INTEGERS,  # for each: its register, its place in memory, and the step from lane to lane
    memory=WORKING,  # a column
    first_state=WORKING,  # what the memory must begin with
    calls=INTEGERS,  # the `addresses` of each
    # What they leave for each lane.
    is_stationary=WORKING,
    loglik=WORKING,
)


def looped_costs() -> None:
    stream = LOOPED.stream
    k = stream("points").length(2)
    program = Interpreter(stream("constants"), stream("operations"), inputs=k)
    for _, first, stop in batches(target().lanes):
        # A model that stops a kernel must not spoil the others, so then each is tried alone.
        tries_alone = Cell(False)
        for attempt in span(first - 1, stop):
            is_together = attempt < first
            with when(is_together | tries_alone.value):
                start = select(is_together, first, attempt)
                end = select(is_together, stop, attempt + 1)
                tries_alone.value |= negate(_evaluate(program, in_lanes(start, end)))


def _evaluate(program: Interpreter, places: Size) -> Condition:
    """Store the costs of these points. Gives whether all calls ran to their end."""
    stream = LOOPED.stream
    lanes = counting_from(0, target().lanes)
    memory = stream("memory")
    for i in span(0, stream("first_state").length(0)):
        memory.at(i, 0, 1)[0] = stream("first_state").at(i, 0, 1)[0]
    program.run(stream("points").at(places, 0, stream("points").length(2)))
    for i in span(0, stream("entries").length(0)):
        entry = stream("entries").at(i, 0, 3)
        memory.at(entry[1] + lanes * entry[2], 0, 1)[0] = program.registers[entry[0]]

    has_run = Cell(True)
    for i in span(0, stream("calls").length(0)):
        with when(has_run.value):
            call = stream("calls").at(i, 0, 2)
            has_run.value = run_bound(call[0], call[1]) == 0
    cost = -stream("loglik").at(lanes, 0, 1)[0]
    is_valid = has_run.value & (stream("is_stationary").at(lanes, 0, 1)[0] > 0.0) & cost.is_finite()
    stream("costs").at(places, 0, 1)[0] = select(is_valid, cost, math.inf)
    return has_run.value  # type: ignore[no-any-return]
