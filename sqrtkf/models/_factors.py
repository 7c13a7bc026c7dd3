"""A few common factors behind many outputs."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from .._base.triangularize import lower_factor
from ._family import Part, check_states

_LARGEST_ROOT = 0.98
"""Of the autoregression that the search starts from, which must be stationary."""
_MOST_TO_LEAD = 12
"""Among more outputs, a single one cannot outweigh the rest."""
_WEIGHT_OF_LEADER = 10.0


class Factors(Part):
    """`count` factors that follow a stationary vector autoregression of this `order`.

    Their noises have unit variance, and output i has no loading on a factor beyond the i-th. That
    fixes them but for their signs. The outputs have no mean. `fit` counts the `outputs` itself.
    """

    takes_many_outputs = True
    is_diffuse = False

    def __init__(self, count: int, order: int = 1, outputs: int | None = None) -> None:
        super().__init__()
        self.count = check_count("count", count, 1)
        self.order = check_count("order", order)
        check_states(count * max(order, 1), f"Factors({count}, {order})")
        self._outputs = count if outputs is None else check_count("outputs", outputs, 1)
        self._rows, self._columns = np.nonzero(np.tri(self._outputs, count))
        """The places of the loadings in H."""
        lags = [""] + [f".L{lag}" for lag in range(1, order)]
        self.states = [f"f{k + 1}{lag}" for lag in lags for k in range(count)]

    @property
    def parameters(self) -> list[str]:
        loadings = [
            f"loading.f{k + 1}.y{i + 1}" for i, k in zip(self._rows, self._columns, strict=True)
        ]
        places = np.ndindex(self.count, self.order, self.count)
        return loadings + [f"L{lag + 1}.f{j + 1}.f{i + 1}" for i, lag, j in places]

    @property
    def settings(self) -> tuple[int, int, int]:
        return self.count, self.order, self._outputs

    @property
    def guessed_starts(self) -> int:
        return 2 if self._outputs <= _MOST_TO_LEAD else 0

    def blocks(self, params: Array) -> dict[str, Array]:
        lead = params.shape[:-1]
        n = len(self.states)
        count = self.count
        loadings, coefficients = np.split(params, [len(self._rows)], -1)
        H = np.zeros((*lead, 1, self._outputs, n), params.dtype)
        H[..., 0, self._rows, self._columns] = loadings
        # The companion form: the coefficients on top, and below them a shift by one lag.
        F = np.eye(n, k=-count) + np.zeros((*lead, 1, 1), params.dtype)
        F[..., :count, : count * self.order] = coefficients.reshape(*lead, count, -1)
        return {"F": F, "G": np.eye(n, count), "H": H, "Q": np.ones(count)}

    def constrained(self, free: Array, scale: Array) -> Array:
        loadings, coefficients = np.split(free, [len(self._rows)], -1)
        return np.concatenate([loadings * scale[..., self._rows], coefficients], -1)

    def unconstrained(self, params: Array, scale: Array) -> Array:
        return params / self.constrained(np.ones_like(params), scale)

    def admits(self, params: Array) -> Array:
        """An unstable autoregression has no stationary prior, so the search turns back from it."""
        return np.asarray((abs(np.linalg.eigvals(self.blocks(params)["F"])) < 1).all(-1))

    def starts(self, y: Array, scale: Array) -> list[Any]:
        if self._outputs < self.count:
            raise ModelError(f"{self.count} factors need as many outputs; y has {self._outputs}")
        batch = np.nan_to_num(y / scale[:, None])
        return [
            np.array([self._start_from(self._components(y, leaders), y) for y in batch])
            for leaders in self._leaders()
        ]

    def _leaders(self) -> list[tuple[int, ...]]:
        """Outputs for the factors to follow, by their rank in persistence. At first there are none.

        With few outputs, factors that all but equal some of them make a local maximum.
        """
        if not self.count < self._outputs <= _MOST_TO_LEAD:
            return [()]
        singles = [(rank,) for rank in range(self._outputs)]
        several = combinations(range(self.count + 1), self.count) if self.count > 1 else ()
        return [(), *singles, *several]

    def _components(self, y: Array, leaders: tuple[int, ...]) -> Array:
        """Orthonormal principal components of one series, with more weight on the leaders."""
        standardised = y / (np.sqrt((y * y).mean(0)) + np.finfo(float).eps)
        by_persistence = np.argsort(-(standardised[1:] * standardised[:-1]).sum(0))
        standardised[:, by_persistence[list(leaders)]] *= _WEIGHT_OF_LEADER
        return np.linalg.svd(standardised, full_matrices=False)[0][:, : self.count]

    def _start_from(self, f: Array, y: Array) -> Array:
        """The regression of y on these components, and their own f[t+1] = A f[t] + e[t]."""
        A = np.linalg.lstsq(f[:-1], f[1:], rcond=None)[0].T
        if not self.order:
            A *= 0
        spectral_radius = abs(np.linalg.eigvals(A)).max()
        A *= _LARGEST_ROOT / max(spectral_radius, _LARGEST_ROOT)

        # The factors are basis⁻¹ f. The factor of e's covariance gives their noises unit variance,
        # and a rotation then makes the loadings lower triangular.
        residuals = f[1:] - f[:-1] @ A.T
        basis = lower_factor(residuals.T / len(y) ** 0.5)
        rotation, _ = np.linalg.qr((y.T @ f @ basis).T, "complete")
        basis = basis @ rotation

        loadings = (y.T @ f @ basis)[self._rows, self._columns]
        coefficients = np.zeros((self.count, self.order, self.count))
        if self.order:
            coefficients[:, 0] = np.linalg.pinv(basis) @ A @ basis
        return np.concatenate([loadings, coefficients.reshape(-1)])

    def guesses(self, uniform: Array) -> Array:
        return uniform - 0.5

    def with_outputs(self, p: int) -> Part:
        return Factors(self.count, self.order, p)
