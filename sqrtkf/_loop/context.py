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

GAPS = "gaps"
"""Among the sources of a term: it depends on which components of y are missing."""

_EXPECTED_WHILE_WARMING = (
    Failure.SINGULAR_INNOVATION,
    Failure.OVERFLOW,
    Failure.SINGULAR_P,
    Failure.WIND_UP,
)
"""Without an estimate, the covariance and all that comes from it is not finite."""
_FEWEST_TO_PREFETCH = 8
"""Of a matrix's rows. The processor's own prefetching keeps up with smaller ones."""


def each_series(members: Stream) -> Iterator[Size]:
    """The series of each vector in turn. A last, partial vector repeats its final series."""
    count = members.length(0)
    lanes = target().lanes
    for first in span(0, count, lanes):
        places = smaller(counting_from(first, lanes), count - 1)
        yield members.at(places, 0, 1)[0]


def prefetcher(
    streams: list[Stream], series: Size, step: Size, size: Size
) -> Callable[[Size], None] | None:
    """For a sweep of `size` rows: fetches that step's square matrices, a column with each row.

    A tape outgrows the caches, and copying a whole matrix at once would wait for memory.
    """
    if not isinstance(size, int) or size < _FEWEST_TO_PREFETCH or target().lanes > 1:
        return None

    def fetch(row: Size) -> None:
        for stream in streams:
            stream.prefetch(series, step, size * size, part=row, parts=size)

    return fetch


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
        if not features:
            return False
        return (self._features & int(features)) != 0


@dataclass(eq=False)
class Step:
    """One pass of the time loop, for one series or one vector of series."""

    run: Run
    series: Size
    index: Size
    gaps_changed: Condition = False
    """This step or the one before has a gap, so the missing components may differ."""
    settled: Condition = False
    """The factors of the previous step serve for this one."""

    @property
    def variant(self) -> Variant:
        return self.run.variant

    def record(self, name: str, rows: Size, columns: Size = 1) -> Record:
        """This step's matrix in an argument of the kernel."""
        return self.run.stream(name).at(self.series, self.index, rows, columns)

    def term(self, matrix: Matrix) -> Term:
        """A matrix that changes in every step."""
        return Term(self, matrix)

    @contextmanager
    def if_changed(self, sources: Sources) -> Iterator[None]:
        """Run the block in the first step, and in any where one of these inputs may be new."""
        if sources is None:
            yield
            return
        varies = self.run.has(sum(Feature[name] for name in sources - {GAPS}))
        changed = varies | (self.index == 0)
        if GAPS in sources:
            changed |= self.gaps_changed
        runs_seldom = varies is False
        with when(changed), rolled() if runs_seldom else nullcontext():
            yield

    def require(self, condition: Condition, failure: IntEnum) -> None:
        """Unless the condition holds, stop the kernel and report this step and series."""
        failed = negate(condition)
        if failure in _EXPECTED_WHILE_WARMING:
            failed &= negate(self.run.has(Feature.WARMING))
        with rarely(failed):
            report(self.index, first_lane(failed, self.series))
            stop(int(failure))

    def wants(self, *names: str) -> Condition:
        """Whether the filter was asked for any of these outputs."""
        if not self.variant.records or self.variant.role is Role.SMOOTH:
            return False
        wanted: Condition = False
        for name in names:
            wanted |= self.run.stream(name).present
        return wanted

    def output(self, name: str, value: Any, rows: Size | None = None) -> None:
        """Store a matrix, or what a function gives, if this output was asked for.

        Weights need their `rows`, since `UNIT` has no length.
        """
        if not self.variant.records:
            return
        with when(self.run.stream(name).present):
            matrix = value() if callable(value) else value
            if rows is None:
                self.record(name, matrix.rows, matrix.columns).assign(matrix)
            else:
                self.record(name, rows).assign(matrix)

    def unless_settled(self, work: Callable[[], None]) -> None:
        """Do some `work` on the factors, unless they have settled or come from another series."""
        if self.variant.role is not Role.FOLLOW:
            with when(negate(self.settled)):
                work()
