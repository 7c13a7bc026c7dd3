"""Seasonal ARIMA, laid out as in Durbin and Koopman."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from ._family import check_states
from ._part import MARGIN, TINY, Part, free_variance, variance

_SCORING_ROUNDS = 3


class ARIMA(Part):
    """`order` is (p, d, q) and `seasonal_order` (P, D, Q, period). There is no constant.

    The parameters have statsmodels' order and signs. `fit` keeps them stationary and invertible.
    """

    def __init__(self, order: Any, seasonal_order: Any = (0, 0, 0, 0)) -> None:
        super().__init__()
        if _length(order) != 3 or _length(seasonal_order) != 4:
            raise ModelError(
                "order must be (p, d, q) and seasonal_order (P, D, Q, period); "
                f"got {order!r} and {seasonal_order!r}"
            )
        self.order = p, d, q = tuple(check_count("each order", k) for k in order)
        self.seasonal_order = P, D, Q, s = tuple(
            check_count("each order", k) for k in seasonal_order
        )
        if P + D + Q and s < 2:
            raise ModelError(f"the seasonal period must be at least 2; got {s}")
        self._lags, self._size = d + D * s, max(p + P * s, q + Q * s + 1)
        check_states(self._lags + self._size, f"ARIMA({self.order}, {self.seasonal_order})")
        self._groups = [slice(*ends) for ends in pairwise(accumulate([0, p, q, P, Q, 1]))]
        kinds = ("ar.", p, 1), ("ma.", q, 1), ("ar.S.", P, s), ("ma.S.", Q, s)
        self._terms = [(kind, k * lag) for kind, count, lag in kinds for k in range(1, count + 1)]
        self._names = [f"{kind}L{lag}" for kind, lag in self._terms] + ["sigma2"]
        self.states = [f"integrated.{k}" for k in range(self._lags)]
        self.states += [f"arma.{k}" for k in range(self._size)]
        self.is_diffuse = [True] * self._lags + [False] * self._size
        # The states hold the last values of each difference; y is their sum with the ARMA part.
        n, sums = len(self.states), [*range(d), *(d + k * s + s - 1 for k in range(D)), self._lags]
        self._F, self._H = np.zeros((n, n)), np.zeros((1, 1, n))
        self._F[d : self._lags, d : self._lags] = np.eye(D * s, k=-1)
        self._F[self._lags :, self._lags :] = np.eye(self._size, k=1)
        for place, row in enumerate([*range(d), *(d + k * s for k in range(D))]):
            self._F[row] = 0
            self._F[row, sums[place:]] = 1
        self._H[..., sums] = 1

    @property
    def parameters(self) -> list[str]:
        return self._names.copy()

    @property
    def periods(self) -> list[float]:
        return [self.seasonal_order[3]] if any(self.seasonal_order[:3]) else []

    @property
    def capped(self) -> list[bool]:
        return [name.startswith("ar.") for name in self._names]

    @property
    def arma_coefficients(self) -> int:
        return len(self._terms)

    def blocks(self, params: Array) -> dict[str, Array]:
        ar, ma, seasonal_ar, seasonal_ma, Q = (params[..., group] for group in self._groups)
        F, G, first = self._F, np.eye(len(self._F), 1, -self._lags), self._lags
        if ar.shape[-1] + seasonal_ar.shape[-1]:
            F = F + np.zeros((*params.shape[:-1], 1, 1), params.dtype)
            F[..., first:, first] = -self._product(-ar, -seasonal_ar)[..., 1:]
        if ma.shape[-1] + seasonal_ma.shape[-1]:
            G = G + np.zeros((*params.shape[:-1], 1, 1), params.dtype)
            G[..., first:, 0] = self._product(ma, seasonal_ma)[..., :-1]
        return {"F": F, "G": G, "H": self._H, "Q": Q}

    def _product(self, plain: Array, seasonal: Array) -> Array:
        """The coefficients of (1 + Σ plain B^k)(1 + Σ seasonal B^(k s))."""
        product = np.zeros((*plain.shape[:-1], self._size + 1), plain.dtype)
        product[..., 0], product[..., 1 : plain.shape[-1] + 1] = 1, plain
        first = product[..., : plain.shape[-1] + 1].copy()
        for k in range(seasonal.shape[-1]):
            lag = (k + 1) * self.seasonal_order[3]
            product[..., lag : lag + first.shape[-1]] += first * seasonal[..., k : k + 1]
        return product

    def constrained(self, free: Array, scale: Array) -> Array:
        """By partial autocorrelations. A moving average often ends at their very edge."""
        params = np.empty_like(free)
        for group, (squash, sign) in zip(
            self._groups, [(np.tanh, 1), (np.sin, -1)] * 2, strict=False
        ):
            if group.start < group.stop:
                params[..., group] = sign * _coefficients(squash(free[..., group]) * (1 - MARGIN))
        params[..., -1:] = variance(free[..., -1:], scale)
        return params

    def starts(self, y: Array, scale: Array) -> list[Any]:
        (p, _, q), (P, _, Q, s) = self.order, self.seasonal_order
        w = self._differenced(y)[..., 0]
        count, w = np.maximum((~np.isnan(w)).sum(1), 1), np.nan_to_num(w)
        power = np.maximum((w * w).sum(1), 1e-6 * count * scale[:, 0] ** 2)

        def partials(order: int, lag: int) -> Array:
            products = [(w[:, k * lag :] * w[:, : -k * lag]).sum(1) for k in range(1, order + 1)]
            return _partial_autocorrelations(
                np.reshape(products, (order, len(w))).T / power[:, None]
            )

        ar, seasonal_ar = partials(p, 1), partials(P, s)
        ma, seasonal_ma = (-partials(*x) * (not rival) for x, rival in (((q, 1), p), ((Q, s), P)))
        left = np.prod(1 - np.hstack([ar, ma, seasonal_ar, seasonal_ma]) ** 2, 1)
        noise = free_variance(np.sqrt(power / count * left)[:, None] / scale)
        first = np.hstack([np.arctanh(ar), ma, np.arctanh(seasonal_ar), seasonal_ma, noise])
        if not ((p and q) or (P and Q)):
            return [self._on_spectrum(first, w, count, scale) if q + Q else first]
        # A root of each kind can nearly cancel, at either end of the spectrum or in between.
        pairs = np.zeros(first.shape[1])
        for start, has_both, count_ar in ((0, p and q, p), (p + q, P and Q, P)):
            pairs[[start, start + count_ar] if has_both else []] = 1
        plain = first * (np.arange(len(pairs)) == len(pairs) - 1)
        return [first, plain + pairs, plain - pairs, first + 0.5 * pairs]

    def _on_spectrum(self, free: Array, w: Array, count: Array, scale: Array) -> Array:
        """A better start for moving averages, by scoring on Whittle's likelihood."""
        steps, k = w.shape[1], len(self._terms)
        if steps < 4 * self._size:
            return free
        taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps)  # leakage would fill the troughs
        powers = abs(np.fft.rfft(w * taper)[:, 1:, None]) ** 2 * (2 / count[:, None, None])
        lags, bins = [lag for _, lag in self._terms], np.arange(1, powers.shape[1] + 1)
        waves = np.exp(np.outer(bins, lags) * (2j * np.pi / steps))
        for rounds_left in range(_SCORING_ROUNDS, -1, -1):
            params = self.constrained(free[:, None] + TINY * np.eye(k, k + 1), scale[:, None])
            ratios, slopes = powers, np.empty((*powers.shape[:2], k))
            for group, sign in zip(self._groups, [-1, 1] * 2, strict=False):
                if group.start < group.stop:
                    gain = 1 + sign * waves[:, group] @ params[:, 0, group, None].real
                    ratios = ratios / abs(gain) ** (2 * sign)
                    slopes[..., group] = 2 * (waves[:, group] / gain).real
            noise = ratios.mean(1, keepdims=True)
            if rounds_left:
                rows = params[..., :k].imag / TINY.imag @ slopes.swapaxes(1, 2)
                curvature = rows @ rows.swapaxes(1, 2) + np.eye(k)
                move = np.linalg.solve(curvature, rows @ (ratios / noise - 1))
                free[:, :k] = (free[:, :k] + move[..., 0].clip(-0.3, 0.3)).clip(-1.3, 1.3)
        free[:, k:] = free_variance(np.sqrt(noise[:, 0]) / scale)
        return free

    def _differenced(self, y: Array) -> Array:
        for lag in [1] * self.order[1] + [self.seasonal_order[3]] * self.seasonal_order[1]:
            y = y[:, lag:] - y[:, :-lag]
        return y

    def simplified(self, y: Array) -> tuple[Part, Array] | None:
        if not self._lags or np.isnan(y).any():
            return None
        (p, _, q), (P, _, Q, s) = self.order, self.seasonal_order
        return ARIMA((p, 0, q), (P, 0, Q, s)), self._differenced(y)


def _length(order: Any) -> int | None:
    """Its entries may be of any shape."""
    is_sequence = isinstance(order, Sequence) or np.ndim(order) == 1
    return len(order) if is_sequence else None


def _coefficients(partials: Array) -> Array:
    """Of the autoregression with these partial autocorrelations, by Levinson's recursion."""
    coefficients = partials.copy()
    for k in range(1, partials.shape[-1]):
        coefficients[..., :k] -= partials[..., k : k + 1] * coefficients[..., k - 1 :: -1]
    return coefficients


def _partial_autocorrelations(correlations: Array) -> Array:
    partials = np.zeros_like(correlations)
    for k in range(correlations.shape[-1]):
        explained = (_coefficients(partials[:, :k]) * correlations[:, :k][:, ::-1]).sum(1)
        left = np.prod(1 - partials**2, 1)
        partials[:, k] = ((correlations[:, k] - explained) / left).clip(-0.99, 0.99)
    return partials
