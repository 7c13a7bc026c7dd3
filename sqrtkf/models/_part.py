"""What a part of a family gives.

Its functions take parameters with any leading axes, and must be analytic: the family finds their
slopes exactly, by giving them a tiny imaginary part.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.numbers import Array
from ._family import Family

TINY = 1e-30j
MARGIN = 1e-8
"""A stationary prior needs the roots about this far from the unit circle."""
_KNEE = 0.03
"""Above this share of the data's changes a deviation is searched for by its logarithm."""


class Part(Family):
    """A family of one part. The search runs on free numbers, which `constrained` maps from."""

    states: Sequence[str] = ()
    is_diffuse: bool | Sequence[bool] = True
    takes_many_outputs = False

    def __init__(self) -> None:
        super().__init__([self])

    @property
    def label(self) -> str:
        return type(self).__name__.lower()

    @property
    @abstractmethod
    def parameters(self) -> list[str]: ...

    @property
    def periods(self) -> list[float]:
        """Of its seasons, in steps."""
        return []

    @property
    def capped(self) -> list[bool]:
        """For each free number, whether its tanh sets a root that is held within `MARGIN`."""
        return [name.startswith("damping.") for name in self.parameters]

    @property
    def arma_coefficients(self) -> int:
        """How many degrees of freedom its fit takes from the test of Ljung and Box."""
        return 0

    @abstractmethod
    def blocks(self, params: Array) -> dict[str, Array]:
        """Any of F, G, H and the variances Q and R. H has an axis for the steps, if only of 1."""

    def constrained(self, free: Array, scale: Array) -> Array:
        """`scale` (..., p) is the size of the data's changes. By default all are variances."""
        return variance(free, scale)

    def starts(self, y: Array, scale: Array) -> list[Any]:
        """Free numbers to try, for y (B, T, p)."""
        return [[free_variance(share)] * len(self.parameters) for share in (0.5, 0.1)]

    def with_outputs(self, p: int) -> Part:
        return self

    def check_data(self, y: Array, index: Any) -> None:
        """Refuse data that does not suit."""

    def ahead(self, steps: int, X: Any) -> Part:
        """The part for the steps after the data."""
        return self

    def simplified(self, y: Array) -> tuple[Part, Array] | None:
        """If it stands alone: a cheaper part and data, whose likelihood differs by a constant."""
        return None


def variance(free: Array, scale: Array) -> Array:
    """Zero is a smooth minimum of this, so the search can end there."""
    return (scale * _KNEE * np.sinh(free)) ** 2


def free_variance(share: Any) -> Any:
    """For a deviation that is this share of the scale."""
    return np.arcsinh(share / _KNEE)


def fraction(free: Array) -> Array:
    """Between 0 and 1, and far enough from 1 for a stationary prior."""
    return (1 + np.tanh(free)) * (0.5 - MARGIN)


def matrix(rows: Sequence[Sequence[Any]]) -> Array:
    """From entries that may have leading axes."""
    entries = [entry for row in rows for entry in row]
    whole = np.empty((*np.broadcast(*entries).shape, len(entries)), np.result_type(*entries))
    for k, entry in enumerate(entries):
        whole[..., k] = entry
    return whole.reshape(*whole.shape[:-1], len(rows), -1)
