"""A filter kernel's view of its arguments, and of the step that it is in."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from sqrtkf_kernels.linkage import Rotate
from sqrtkf_kernels.staging import (
    Condition,
    Matrix,
    Record,
    Size,
    Stream,
    counting_from,
    first_lane,
    negate,
    rarely,
    report,
    rolled,
    smaller,
    span,
    stop,
    target,
    when,
)

from ..arrays._algebra import Sources, Term
from .failure import Failure
from .variant import Feature, Role, Variant

_EXPECTED_WHILE_WARMING = (Failure.SINGULAR_INNOVATION, Failure.OVERFLOW, Failure.SINGULAR_P)
"""Without an estimate, the covariance and all that comes from it is not finite."""


def each_series(members: Stream) -> Iterator[Size]:
    """The series of each vector in turn. A last, partial vector repeats its final series."""
    count, lanes = members.length(0), target().lanes
    for group in span(0, count, lanes):
        yield members.at(smaller(counting_from(group, lanes), count - 1), 0, 1)[0]


class Run:
    """One call of the time loop: its arguments, its sizes and its rotator."""

    def __init__(self, variant: Variant) -> None:
        self.variant = variant
        signature = variant.signature
        self.stream = signature.stream
        self.scalar = signature.scalar
        self.rotate = Rotate(variant.link, self.scalar("rotator"))
        self._features = self.scalar("features") if variant.features is None else variant.features
        self.d: Size = self.stream("flat").length(3) if variant.phase.is_diffuse else 0
        self.n: Size
        self.p: Size
        self.m: Size
        if variant.sizes:
            self.n, self.p, self.m = variant.sizes
        else:
            self.p = self.stream("H").length(2)
            self.n = self.stream("H").length(3)
            self.m = self.n if variant.reduced else self.stream("G").length(3)

    def has(self, features: int) -> Condition:
        """Whether the run has any of these features."""
        return (self._features & int(features)) != 0 if features else False


@dataclass(eq=False)
class Step:
    """One pass of the time loop, for one series or one vector of series."""

    run: Run
    series: Size
    index: Size
    gaps_changed: Condition = False
    settled: Condition = False
    """The factors of the previous step serve for this one."""

    @property
    def variant(self) -> Variant:
        return self.run.variant

    def record(self, name: str, rows: Size, columns: Size = 1) -> Record:
        return self.run.stream(name).at(self.series, self.index, rows, columns)

    def term(self, matrix: Matrix) -> Term:
        """A matrix that changes in every step."""
        return Term(self, matrix)

    @contextmanager
    def if_changed(self, sources: Sources) -> Iterator[None]:
        if sources is None:
            yield
            return
        varies = self.run.has(sum(Feature[name] for name in sources - {"gaps"}))
        changed = varies | (self.index == 0) | ("gaps" in sources and self.gaps_changed)
        with when(changed), rolled() if varies is False else nullcontext():
            yield

    def require(self, condition: Condition, failure: IntEnum) -> None:
        failed = negate(condition)
        if failure in _EXPECTED_WHILE_WARMING:
            failed &= negate(self.run.has(Feature.WARMING))
        with rarely(failed):
            report(self.index, first_lane(failed, self.series))
            stop(int(failure))

    def wants(self, *names: str) -> Condition:
        """Whether the filter was asked for any of these outputs."""
        wanted: Condition = False
        for name in names if self.variant.records and self.variant.role is not Role.SMOOTH else ():
            wanted |= self.run.stream(name).present
        return wanted

    def output(self, name: str, value: Any, rows: Size | None = None) -> None:
        """Store a matrix, or what a function gives, if this output was asked for."""
        if self.variant.records:
            with when(self.run.stream(name).present):
                matrix = value() if callable(value) else value
                shape = (matrix.rows, matrix.columns) if rows is None else (rows, 1)
                self.record(name, *shape).assign(matrix)

    def unless_settled(self, work: Callable[[], None]) -> None:
        """Work on the factors, which a settled run skips and a following run never does."""
        if self.variant.role is not Role.FOLLOW:
            with when(negate(self.settled)):
                work()
