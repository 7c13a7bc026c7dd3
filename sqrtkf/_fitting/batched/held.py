"""Fixed parameters. The search sees a family that lacks them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import compress
from typing import Any

import numpy as np

from ..._base.numbers import Array
from ...models import Family
from ...models._family import Part, by_part, parameter_count
from ...models._reduced import ReducedForm
from .parameters import params_of


def holding(family: Family, fixed: Mapping[int, float]) -> Family:
    """`fixed` goes by the parameters' places."""
    parts = []
    for part, places in by_part(family, np.arange(parameter_count(family))):
        own = {k: fixed[place] for k, place in enumerate(places.tolist()) if place in fixed}
        parts.append(Held(part, own) if own else part)
    return Family(parts)


def sets_the_scale(family: Family, fixed: Mapping[int, float], outputs: int) -> bool:
    """Whether a fixed value depends on the unit of y, so that y cannot be rescaled."""
    free = np.ones(parameter_count(family))
    small, large = (params_of(family, free, np.full(outputs, scale)) for scale in (1.0, 2.0))
    return any(value != 0 and small[place] != large[place] for place, value in fixed.items())


class Held(Part):
    """A part with some of its parameters held at these values."""

    def __init__(self, part: Part, values: Mapping[int, float]) -> None:
        self._part = part.holding(tuple(values))
        self._values = dict(values)
        self._is_free = np.array([k not in values for k in range(len(part.parameters))])
        self.states = part.states
        self.is_diffuse = part.is_diffuse
        super().__init__()

    def _whole(self, params: Array) -> Array:
        whole = self._padded(params, 0.0)
        # Numbers that record their arithmetic must not be mixed with plain ones.
        zero = 0 * params[..., 0] if params.dtype == object and params.size else 0.0
        for place, value in self._values.items():
            whole[..., place] = zero + value
        return whole if params.size or params.dtype != object else whole.astype(float)

    def _padded(self, numbers: Array, filler: Any) -> Array:
        whole = np.full((*numbers.shape[:-1], len(self._is_free)), filler, numbers.dtype)
        whole[..., self._is_free] = numbers
        return whole

    def _free_of(self, whole: Any) -> Array:
        return np.asarray(whole)[..., self._is_free]

    @property
    def parameters(self) -> list[str]:
        return list(compress(self._part.parameters, self._is_free))

    @property
    def settings(self) -> tuple[Hashable, ...]:
        return type(self._part), self._part.settings, *self._values.items()

    @property
    def capped(self) -> list[bool]:
        return list(compress(self._part.capped, self._is_free))

    @property
    def guessed_starts(self) -> int:
        return self._part.guessed_starts if self._is_free.any() else 0

    def blocks(self, params: Array) -> dict[str, Array]:
        return self._part.blocks(self._whole(params))

    def reduced_form(self, params: Array) -> ReducedForm | None:
        return self._part.reduced_form(self._whole(params))

    def constrained(self, free: Array, scale: Array) -> Array:
        # The fixed values only fill places here, since no free parameter depends on them.
        return self._free_of(self._part.constrained(self._whole(free), scale)).astype(free.dtype)

    def unconstrained(self, params: Array, scale: Array) -> Array:
        return self._free_of(self._part.unconstrained(self._whole(params), scale))

    def admits(self, params: Array) -> Array | bool:
        return self._part.admits(self._whole(params))

    def plain_starts(self) -> list[Any]:
        return [self._free_of(start) for start in self._part.plain_starts()]

    def starts(self, y: Array, scale: Array) -> list[Any]:
        return [self._free_of(start) for start in self._part.starts(y, scale)]

    def guesses(self, uniform: Array) -> Array:
        return self._free_of(self._part.guesses(self._padded(uniform, 0.5)))
