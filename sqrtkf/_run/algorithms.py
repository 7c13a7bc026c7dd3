"""The algorithms on offer, by name."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from .. import arrays
from .._base.errors import check_choice
from .._base.rotators import Names
from ..arrays import C2, I1, I2, Builder, D, I2q

_BUILT_IN = (
    arrays.Srcf(), arrays.SrcfSplit(), arrays.Esrcf(), arrays.Srif(), arrays.SrifSplit(),
    arrays.Msrif(), arrays.Csrf(), arrays.CsrfSplit(), arrays.CsrfCase1(), arrays.CsrfCase2(),
)  # fmt: skip
ALGORITHMS: Mapping[str, Builder] = Names({builder.name: builder for builder in _BUILT_IN})
SRCF = ALGORITHMS["srcf"]


class Traits(NamedTuple):
    """What the Python side needs to know of a builder."""

    reduced: bool
    has_root: bool
    has_inverse: bool
    has_data: bool


@cache
def traits_of(builder: Builder) -> Traits:
    uses = builder.uses
    return Traits(not (uses(I2) or uses(I2q)), uses(C2), uses(I1), uses(D))


def find_builder(choice: Any) -> Builder | None:
    """The builder for an option's value, or None for "auto"."""
    if isinstance(choice, type) and issubclass(choice, Builder):
        choice = choice()
    if isinstance(choice, Builder):
        return _validated(choice)
    check_choice("algorithm", choice, ("auto", *ALGORITHMS))
    return ALGORITHMS.get(choice)


@cache
def _validated(builder: Builder) -> Builder:
    builder.validate()
    return builder
