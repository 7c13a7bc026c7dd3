"""Kernels that make the modes' own compiled calls in turn.

If one of those does not succeed, a chain goes back and gives `UNREAD`, for Python to explain.
"""

from __future__ import annotations

from enum import IntEnum

from sqrtkf_kernels.staging import Cell, Int, Size, rarely, span, stop, stop_unless_zero, when
from sqrtkf_kernels.staging.python import run_with

from ...staged import LiveStatus
from .arguments import ARGUMENTS, MOST_OBJECTS, Sizes, go_back, keep, vector
from .mixing import is_possible, reweigh

_REFUSED = int(LiveStatus.REFUSED)
_UNREAD = int(LiveStatus.UNREAD)


class SeriesCall(IntEnum):
    """The rows of "calls" for `run_series`."""

    UPDATE = 0
    PREDICT = 1
    RECORD_PREDICTED = 2
    RECORD_FILTERED = 3


def _run(row: Size, *objects: Size) -> Int:
    """Make one of the "calls", and give its status."""
    addresses = ARGUMENTS.stream("calls").at(0, row, 2)
    return run_with(addresses[0], addresses[1], objects)


def _objects() -> list[Int]:
    return [ARGUMENTS.scalar(f"object_{k}") for k in range(MOST_OBJECTS)]


def _require_success(status: Size) -> None:
    with rarely(status != 0):
        go_back()
        stop(_UNREAD)


def update_all() -> None:
    """Takes (y, H, R, d, gate). The "calls" are the modes' updates."""
    *sensor, gate = _objects()
    modes = Sizes.read().modes
    keep()
    # The gate is open once any possible mode has let y through.
    opener = Cell(-1)
    for mode in span(0, modes):
        with when((opener.value < 0) & is_possible(mode)):
            status = _run(mode, *sensor, gate)
            with when(status != _REFUSED):
                _require_success(status)
                opener.value = mode
    with when(opener.value < 0):
        stop(_REFUSED)

    for mode in span(0, modes):
        with when(mode != opener.value):
            _require_success(_run(mode, *sensor, ARGUMENTS.scalar("none")))
    reweigh()


def predict_all() -> None:
    """Takes (F, Q, G, c). The "calls" are the modes' predictions, and last of all `mix`."""
    *motion, _ = _objects()
    modes = Sizes.read().modes
    with rarely(_run(modes) != 0):  # it found no memory, and has not begun
        stop(_UNREAD)
    for mode in span(0, modes):
        _require_success(_run(mode, *motion))


def run_series() -> None:
    """Stage 2t is the update of step t, and stage 2t + 1 the prediction after it.

    "stages" has the next to be made, which this moves on, and the one to stop before.
    """
    stages = vector("stages")
    none = ARGUMENTS.scalar("none")
    y = vector("y_of_step")
    for stage in span(stages[0], stages[1]):
        step = stage // 2
        with when(stage == 2 * step):
            y.assign(ARGUMENTS.stream("y").at(0, step, y.rows))
            _record(SeriesCall.RECORD_PREDICTED)
            _stop_unless_done(SeriesCall.UPDATE, ARGUMENTS.scalar("y_object"), *[none] * 4)
            _record(SeriesCall.RECORD_FILTERED)
        with when(stage != 2 * step):
            _stop_unless_done(SeriesCall.PREDICT, *[none] * 4)
        stages[0] = stage + 1


def _record(call: SeriesCall) -> None:
    is_wanted = ARGUMENTS.stream("calls").at(0, int(call), 2)[0] != 0
    with when(is_wanted):
        _stop_unless_done(call)


def _stop_unless_done(call: SeriesCall, *objects: Size) -> None:
    stop_unless_zero(_run(int(call), *objects))
