"""The record in which the augmented state is kept between calls: the state's array "unfolded".

Saved filters store it as it is, so neither the parts nor their order may change.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

from sqrtkf_kernels.staging import Size

T = TypeVar("T")

ERROR_SAMPLES = 2
"""The rounding-error bound follows two unrelated errors, so that no state's is small by chance."""


class Header(IntEnum):
    """The first entries of the record. Those from ROWS on start again at each collapse."""

    IS_DIFFUSE = 0
    """1 while some direction is still flat, or not yet collapsed."""
    DOUBTFUL_COLLAPSES = 1
    """Those of a direction that was seen little above rounding level."""
    ROWS = 2
    """The measurements that have seen a flat direction."""
    AGE = 3
    """The steps since the first of those."""
    NEXT_CHECK_AGE = 4
    """The age from which a collapse is next considered."""
    EARLIER_ROWS = 5
    """ROWS when progress was last judged."""
    EARLIER_SQUARED_PIVOT = 6
    """The estimate's `min_squared_pivot` at that time."""


class RecordParts(NamedTuple, Generic[T]):
    """One thing for each part of the record, in order. `AugmentedState` says what they mean."""

    header: T
    term_sizes: T
    first_sizes: T
    loadings: T
    information_triangle: T
    information_weights: T
    observability_triangle: T
    observability_weights: T
    error_samples: T
    error_sizes: T
    error_level: T


class Shape(NamedTuple):
    """Of a part, which is stored by columns."""

    rows: Size
    columns: Size = 1


def part_shapes(n: Size, d: Size) -> RecordParts[Shape]:
    """For n states and d diffuse directions."""
    return RecordParts(
        header=Shape(len(Header)),
        term_sizes=Shape(d),
        first_sizes=Shape(d),
        loadings=Shape(n, d),
        information_triangle=Shape(d + 1, d + 1),
        information_weights=Shape(d + 1),
        observability_triangle=Shape(d, d),
        observability_weights=Shape(d),
        error_samples=Shape(n, ERROR_SAMPLES),
        error_sizes=Shape(d),
        error_level=Shape(1),
    )


def total_length(shapes: Iterable[Shape]) -> Any:
    """An int, or a staged integer if the shapes are staged."""
    return sum(shape.rows * shape.columns for shape in shapes)


@lru_cache(64)  # every run with a diffuse start asks
def record_length(n: int, d: int) -> int:
    return int(total_length(part_shapes(n, d)))


def rounding_bound_length(n: int, d: int) -> int:
    """Of the last parts, which a filter that was saved in format 2 lacks."""
    shapes = part_shapes(n, d)
    return int(total_length([shapes.error_samples, shapes.error_sizes, shapes.error_level]))
