"""The algorithms on offer, by name, and what "auto" stands for."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from sqrtkf_kernels.rotator import Rotator

from .. import arrays
from .._base.errors import ModelError, check_choice
from .._base.rotators import ROTATORS, Names
from .._model.parts import Form
from ..arrays import C2, I1, I2, Builder, D, I2q

_BUILT_IN = (
    arrays.Srcf(), arrays.SrcfSplit(), arrays.Esrcf(), arrays.Srif(), arrays.SrifSplit(),
    arrays.Msrif(), arrays.Csrf(), arrays.CsrfSplit(), arrays.CsrfCase1(), arrays.CsrfCase2(),
)  # fmt: skip
ALGORITHMS: Mapping[str, Builder] = Names({builder.name: builder for builder in _BUILT_IN})
SRCF = ALGORITHMS["srcf"]

_FEWEST_STATES_TO_SPLIT = 64
"""From here on, two updates are quicker than one step that carries the filtered factor too."""
_MOST_ROWS_WITHOUT_ROOTS = 4
"""In so small an array, the latency of the square roots is most of a step's time."""


class Traits(NamedTuple):
    """What the Python side needs to know of a builder."""

    reduced: bool
    """No row needs the process noise itself, so G Qh may come as one triangle."""
    has_root: bool
    has_inverse: bool
    has_information: bool
    """It carries the information vector, in row D."""


@cache
def traits_of(builder: Builder) -> Traits:
    return Traits(
        reduced=not (builder.uses(I2) or builder.uses(I2q)),
        has_root=builder.uses(C2),
        has_inverse=builder.uses(I1),
        has_information=builder.uses(D),
    )


def find_builder(choice: Any) -> Builder | None:
    """The builder for an option's value, or None for "auto"."""
    if isinstance(choice, type) and issubclass(choice, Builder):
        choice = choice()
    if isinstance(choice, Builder):
        return _validated(choice)
    if isinstance(choice, str) and choice == "fast":
        raise ModelError('algorithm="fast" is for loglik alone, since it has no covariances')
    check_choice("algorithm", choice, ("auto", *ALGORITHMS))
    return ALGORITHMS.get(choice)


@cache
def _validated(builder: Builder) -> Builder:
    builder.validate()
    return builder


def best_builder(form: Form, may_split: bool) -> Builder:
    """`srcf`, with two of the exceptions that docs/choosing.md explains."""
    if form.is_least_squares:
        return ALGORITHMS["srif"]
    if may_split and form.n >= _FEWEST_STATES_TO_SPLIT and not form.correlated:
        return ALGORITHMS["srcf_split"]
    return SRCF


def best_rotator(builder: Builder, rows: int) -> Rotator:
    """The fastest accurate one, by the measurements in docs/choosing.md."""
    # Under covariance pivots, row D needs rotations that keep the factor triangular.
    needs_triangle = builder.uses(D) and builder.stages[0].family == "covariance"
    if rows <= _MOST_ROWS_WITHOUT_ROOTS or needs_triangle:
        return ROTATORS["sqrt_free"]
    return ROTATORS["householder"]
