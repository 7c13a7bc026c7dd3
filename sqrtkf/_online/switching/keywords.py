"""Which mode gets which keywords of a live call. Each gets those that its own method names."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from inspect import signature

from ..._base.errors import ModelError
from ..._continuous.model import ContinuousModel
from ..online import OnlineFilter

_COUNTERPARTS = {
    "H": ("h",),
    "h": ("H",),
    "F": ("f",),
    "f": ("F",),
    "d": ("h", "u"),
    "c": ("f", "u"),
}
"""A mode that cannot take one of these needs a counterpart, or it would quietly use its own."""


@cache
def _parameters(filter_class: type, method: str) -> frozenset[str]:
    return frozenset(signature(getattr(filter_class, method)).parameters) - {"self"}


def taken_by(own: OnlineFilter, method: str) -> frozenset[str]:
    """For the filter of one mode."""
    filter_class: type = type(own)
    names = _parameters(filter_class, method)
    return names if isinstance(own.model, ContinuousModel) else names - {"dt"}


def routes(
    filters: Sequence[OnlineFilter], method: str, given: Sequence[str]
) -> list[tuple[str, ...]]:
    """For the filter of each mode, the names among those `given` that it gets."""
    taken = [taken_by(each, method) for each in filters]
    for name in given:
        if not any(name in names for names in taken):
            raise ModelError(f"no mode of this Switching takes {name}= in {method}")
        for mode, names in enumerate(taken):
            counterparts = _COUNTERPARTS.get(name, ())
            if counterparts and name not in names and set(counterparts).isdisjoint(given):
                raise ModelError(
                    f"models[{mode}] cannot take {name}=; give {'= or '.join(counterparts)}= as "
                    "well, which is its form of the same"
                )
    return [tuple(name for name in given if name in names) for names in taken]
