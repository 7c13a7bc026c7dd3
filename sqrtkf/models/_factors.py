"""A few common factors behind many outputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from .._base.triangularize import lower_factor
from ._family import check_states
from ._part import Part


class Factors(Part):
    """`count` factors that follow a stationary vector autoregression of this `order`.

    Their noises have unit variance, and output i has no loading on a factor beyond the i-th. That
    fixes them but for their signs. The outputs have no mean. `fit` counts the `outputs` itself.
    """

    takes_many_outputs = True
    is_diffuse = False

    def __init__(self, count: int, order: int = 1, outputs: int | None = None) -> None:
        super().__init__()
        self.count, self.order = check_count("count", count, 1), check_count("order", order)
        check_states(count * max(order, 1), f"Factors({count}, {order})")
        self._outputs = count if outputs is None else check_count("outputs", outputs, 1)
        self._rows, self._columns = np.nonzero(np.tri(self._outputs, count))
        lags = [""] + [f".L{lag}" for lag in range(1, order)]
        self.states = [f"f{k + 1}{lag}" for lag in lags for k in range(count)]

    @property
    def parameters(self) -> list[str]:
        loadings = [
            f"loading.f{k + 1}.y{i + 1}" for i, k in zip(self._rows, self._columns, strict=True)
        ]
        places = np.ndindex(self.count, self.order, self.count)
        return loadings + [f"L{lag + 1}.f{j + 1}.f{i + 1}" for i, lag, j in places]

    def blocks(self, params: Array) -> dict[str, Array]:
        lead, n, count = params.shape[:-1], len(self.states), self.count
        loadings, coefficients = np.split(params, [len(self._rows)], -1)
        H = np.zeros((*lead, 1, self._outputs, n), params.dtype)
        H[..., 0, self._rows, self._columns] = loadings
        F = np.eye(n, k=-count) + np.zeros((*lead, 1, 1), params.dtype)
        F[..., :count, : count * self.order] = coefficients.reshape(*lead, count, -1)
        return {"F": F, "G": np.eye(n, count), "H": H, "Q": np.ones(count)}

    def constrained(self, free: Array, scale: Array) -> Array:
        """An unstable autoregression has no stationary prior, so the search turns back from it."""
        loadings, coefficients = np.split(free, [len(self._rows)], -1)
        return np.concatenate([loadings * scale[..., self._rows], coefficients], -1)

    def starts(self, y: Array, scale: Array) -> list[Any]:
        if self._outputs < self.count:
            raise ModelError(f"{self.count} factors need as many outputs; y has {self._outputs}")
        return [np.array([self._principal(np.nan_to_num(each)) for each in y / scale[:, None]])]

    def _principal(self, y: Array) -> Array:
        """Principal components, and their autoregression of order 1."""
        count, sizes = self.count, np.sqrt((y * y).mean(0)) + np.finfo(float).eps
        factors = np.linalg.svd(y / sizes, full_matrices=False)[0][:, :count]
        A = np.linalg.lstsq(factors[:-1], factors[1:], rcond=None)[0].T * (self.order > 0)
        A *= 0.98 / max(abs(np.linalg.eigvals(A)).max(), 0.98)
        unit = lower_factor((factors[1:] - factors[:-1] @ A.T).T / len(y) ** 0.5)
        unit = unit @ np.linalg.qr((y.T @ factors @ unit).T, "complete")[0]
        coefficients = np.zeros((count, max(self.order, 1), count))
        coefficients[:, 0] = np.linalg.pinv(unit) @ A @ unit
        loadings = (y.T @ factors @ unit)[self._rows, self._columns]
        return np.concatenate([loadings, coefficients[:, : self.order].reshape(-1)])

    def with_outputs(self, p: int) -> Part:
        return Factors(self.count, self.order, p)
