"""The forward pass."""

from __future__ import annotations

from collections.abc import Collection

from .._base.numbers import Array
from .groups import Groups, shareable
from .outputs import check_room, output_shapes
from .runner import Runner
from .state import StateArrays


def forward(
    runner: Runner, names: Collection[str], records: bool = True, window: range | None = None
) -> tuple[StateArrays, dict[str, Array]]:
    """The final state, and these outputs. One that all series share has a single series.

    Outputs cover all steps, or a `window` of whole blocks, with which the pass then ends. Code
    that `records` nothing is quicker, and serves when there are no names.
    """
    plan = runner.plan
    outputs: dict[str, Array] = {}
    if runner.can_advance_alone:
        state = runner.new_state()
        if names:
            shapes = output_shapes(plan, runner.d)
            outputs = {name: shapes.allocate(name, 1, plan.steps) for name in names}
        runner.advance_alone(state, outputs, records)
        return state, outputs

    window = window or range(plan.steps)
    groups = Groups.of(runner)
    shared = shareable(names) if groups and groups.are_one else set()
    check_room(plan, names, len(window), runner.d, shared)
    state = runner.new_state()
    shapes = output_shapes(plan, runner.d)
    for name in names:
        outputs[name] = shapes.allocate(name, 1 if name in shared else plan.count, len(window))

    with runner.workers() as workers:
        for segment in runner.segments(state, workers):
            if segment.start >= window.stop:
                continue
            part = segment.within(outputs, window)
            if groups and not segment.diffuse:
                segment = groups.advance(segment, state, part, workers, records)
            if len(segment.members):
                runner.advance(segment, state, part, workers, records=records)
    return state, outputs
