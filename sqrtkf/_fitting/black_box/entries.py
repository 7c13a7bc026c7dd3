"""The numbers that `build` gives to a model, as one vector of entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.numbers import Array
from ..._gradient.as_given import values_of
from ..._model.model import Model, given_as, refuse_forgetting
from ..._model.shapes import AXES

Layout = dict[str, tuple[Any, ...]]
"""The form, type, shape and size of each argument that holds numbers."""


class Entries:
    """Those of the model at x, and their changes over moves that keep to the same `layout`."""

    def __init__(self, build: Callable[[Array], Model], x: Array) -> None:
        self._build = build
        self.x = x
        self.model = build(x)
        self.layout, self.values = _flattened(self.model)

    def change(self, up: Array, down: Array) -> Array:
        """From the point `down` to the point `up`. Either may be x, which needs no new model."""
        return self._at(up) - self._at(down)

    def names_of(self, is_chosen: Array) -> tuple[str, ...]:
        """The arguments that have any of these entries."""
        return tuple(name for name, place in self._places().items() if is_chosen[place].any())

    def gathered(self, by_argument: dict[str, Array]) -> Array:
        """A vector like `values`, with zeros for the arguments that are not given."""
        vector = np.zeros(len(self.values))
        places = self._places()
        for name, values in by_argument.items():
            vector[places[name]] = np.ravel(values)
        return vector

    def _places(self) -> dict[str, slice]:
        places = {}
        start = 0
        for name, (*_, size) in self.layout.items():
            places[name] = slice(start, start + size)
            start += size
        return places

    def _at(self, point: Array) -> Array:
        if (point == self.x).all():
            return self.values
        layout, values = _flattened(self._build(point))
        if layout != self.layout:
            raise KeyError("build gives the model other arguments a step away")
        return values


def _flattened(model: Model) -> tuple[Layout, Array]:
    refuse_forgetting(model, "gradient")  # a search may start at λ = 1, and step away from it
    layout: Layout = {}
    parts = []
    for name in AXES:
        given = given_as(model, name)
        values = values_of(given)
        if values is not None:
            layout[name] = type(given), values.dtype, values.shape, values.size
            parts.append(values.ravel())
    entries = np.concatenate(parts)
    entries[np.isnan(entries)] = 0  # H and d may have gaps where y has
    return layout, entries
