"""How a cost kernel is asked for its values at some points."""

from __future__ import annotations

from collections.abc import Iterator

from sqrtkf_kernels.staging import Cell, Size, counting_from, select, smaller, span, target, when

from ...._loop.signature import INTEGERS, WORKING, Signature

POINTS = Signature(
    count=INTEGERS,  # of the points that are wanted; a caller in a kernel changes it
    problems=INTEGERS,  # of each point
    points=WORKING,  # a row of free numbers for each
    costs=WORKING,  # not finite for a point whose model is invalid
)
"""The first arguments of every cost kernel. The points lie along the first axis."""


def batches(most: Size) -> Iterator[tuple[Size, Size, Size]]:
    """Inside a cost kernel: a problem, and a range of at most so many of its points."""
    count = POINTS.stream("count").at(0, 0, 1)[0]

    def problem_of(place: Size) -> Size:
        return POINTS.stream("problems").at(place, 0, 1)[0]  # type: ignore[no-any-return]

    stop = Cell(0)
    for first in span(0, count):
        with when(first == stop.value):
            problem = problem_of(first)
            for place in span(first, smaller(first + most, count)):
                goes_on = (place == stop.value) & (problem_of(place) == problem)
                stop.value = select(goes_on, place + 1, stop.value)
            yield problem, first, stop.value


def in_lanes(first: Size, stop: Size) -> Size:
    """The places from `first` on, one in each lane. Spare lanes repeat the last before `stop`."""
    return smaller(counting_from(first, target().lanes), stop - 1)
