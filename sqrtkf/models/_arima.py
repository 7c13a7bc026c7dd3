"""Seasonal ARIMA, laid out as in Durbin and Koopman.

    w[t] = (1 - B)^d (1 - B^s)^D y[t]
    φ(B) Φ(B^s) w[t] = θ(B) Θ(B^s) e[t],    e[t] ~ N(0, σ²)

The first d + D s states are diffuse, and undo the differences. The rest hold w in Harvey's form,
with the coefficients of φ Φ down the first column of F, and those of θ Θ in G.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from ._arima_starts import Sample, cancelling_starts, root_guesses, yule_walker_start
from ._family import Part, check_states
from ._polynomials import Polynomial, Polynomials, product
from ._reduced import ONE, Arma, ReducedForm, Shock
from ._transforms import free_variance, variance

_PREFIXES = ("ar.", "ma.", "ar.S.", "ma.S.")
"""Of the names of each polynomial's coefficients."""


class ARIMA(Part):
    """`order` is (p, d, q) and `seasonal_order` (P, D, Q, period). There is no constant.

    The parameters have statsmodels' order and signs. `fit` keeps them stationary and invertible.
    """

    def __init__(self, order: Any, seasonal_order: Any = (0, 0, 0, 0)) -> None:
        super().__init__()
        self.order, self.seasonal_order = _read_orders(order, seasonal_order)
        p, d, q = self.order
        P, D, Q, s = self.seasonal_order
        self._lags = d + D * s
        """The number of states that undo the differences."""
        self._size = max(p + P * s, q + Q * s + 1)
        """The number of ARMA states."""
        check_states(self._lags + self._size, f"ARIMA({self.order}, {self.seasonal_order})")

        self._groups = [slice(*ends) for ends in pairwise(accumulate([0, p, q, P, Q, 1]))]
        """The places of φ, θ, Φ, Θ and σ² among the parameters."""
        self._terms = [
            (prefix, lag)
            for prefix, polynomial in zip(_PREFIXES, self._polynomials, strict=True)
            for lag in polynomial.lags
        ]
        self._names = [f"{prefix}L{lag}" for prefix, lag in self._terms] + ["sigma2"]

        self.states = [f"integrated.{k}" for k in range(self._lags)]
        self.states += [f"arma.{k}" for k in range(self._size)]
        self.is_diffuse = [True] * self._lags + [False] * self._size
        self._F, self._H = _fixed_matrices(d, D, period=s, arma_states=self._size)

    @property
    def _period(self) -> int:
        return self.seasonal_order[-1]

    @property
    def _polynomials(self) -> Polynomials:
        ar, ma, seasonal_ar, seasonal_ma, _ = self._groups
        return Polynomials(
            Polynomial(ar, spacing=1, is_autoregressive=True),
            Polynomial(ma, spacing=1, is_autoregressive=False),
            Polynomial(seasonal_ar, spacing=self._period, is_autoregressive=True),
            Polynomial(seasonal_ma, spacing=self._period, is_autoregressive=False),
        )

    @property
    def parameters(self) -> list[str]:
        return self._names.copy()

    @property
    def settings(self) -> tuple[int, ...]:
        return *self.order, *self.seasonal_order

    @property
    def periods(self) -> list[float]:
        P, D, Q, period = self.seasonal_order
        return [period] if P or D or Q else []

    @property
    def capped(self) -> list[bool]:
        return [name.startswith("ar.") for name in self._names]

    @property
    def arma_coefficients(self) -> int:
        return len(self._terms)

    @property
    def guessed_starts(self) -> int:
        """An autoregression has one maximum. Each pair of roots that can cancel brings more.

        So do the roots of a long moving average, which may lie on the unit circle in many ways.
        """
        p, _, q = self.order
        P, _, Q, _ = self.seasonal_order
        pairs = min(p, q, 3) + min(P, Q, 1)
        for_pairs = 2 * pairs * min(p + q + P + Q, 6)
        for_long_average = 6 * min(q - 2, 3)
        return min(q + Q, 2) + max(for_pairs, for_long_average)

    def blocks(self, params: Array) -> dict[str, Array]:
        ar, ma, seasonal_ar, seasonal_ma, sigma2 = (params[..., group] for group in self._groups)
        first = self._lags  # of the ARMA states
        F = self._F
        G = np.eye(len(F), 1, k=-first)
        # A matrix with no parameter in it gets no leading axes, and then needs no gradient.
        lead = np.zeros((*params.shape[:-1], 1, 1), params.dtype)
        if ar.shape[-1] or seasonal_ar.shape[-1]:
            F = F + lead
            F[..., first:, first] = -product(-ar, -seasonal_ar, self._period, self._size)[..., 1:]
        if ma.shape[-1] or seasonal_ma.shape[-1]:
            G = G + lead
            G[..., first:, 0] = product(ma, seasonal_ma, self._period, self._size)[..., :-1]
        return {"F": F, "G": G, "H": self._H, "Q": sigma2}

    def reduced_form(self, params: Array) -> ReducedForm:
        ar, ma, seasonal_ar, seasonal_ma, sigma2 = (params[group] for group in self._groups)
        period = self._period
        whole_ar = product(-ar, -seasonal_ar, period, len(ar) + period * len(seasonal_ar))
        whole_ma = product(ma, seasonal_ma, period, len(ma) + period * len(seasonal_ma))
        differences = ONE
        for lag in self._difference_lags:
            differences = np.pad(differences, (0, lag)) - np.pad(differences, (lag, 0))
        return ReducedForm(differences, [Arma([Shock(sigma2[0], whole_ma)], whole_ar)])

    def constrained(self, free: Array, scale: Array) -> Array:
        params = np.empty_like(free)
        for polynomial in self._polynomials:
            if polynomial.order:
                places = polynomial.places
                params[..., places] = polynomial.constrained(free[..., places])
        params[..., -1:] = variance(free[..., -1:], scale)
        return params

    def plain_starts(self) -> list[Any]:
        white_noise = np.zeros((1, len(self._names)))
        white_noise[:, -1] = free_variance(1)
        return [white_noise, *cancelling_starts(self._polynomials, white_noise)]

    def starts(self, y: Array, scale: Array) -> list[Any]:
        polynomials = self._polynomials
        sample = Sample.of(self._differenced(y)[..., 0], scale)
        start = yule_walker_start(polynomials, sample)
        return [start, *cancelling_starts(polynomials, start)]

    def guesses(self, uniform: Array) -> Array:
        return root_guesses(self._polynomials, uniform)

    def simplified(self, y: Array) -> tuple[Part, Array] | None:
        """Without gaps, the differences can be taken from the data, and need no states."""
        if not self._lags or np.isnan(y).any():
            return None
        p, _, q = self.order
        P, _, Q, period = self.seasonal_order
        return ARIMA((p, 0, q), (P, 0, Q, period)), self._differenced(y)

    @property
    def _difference_lags(self) -> list[int]:
        _, d, _ = self.order
        _, D, _, period = self.seasonal_order
        return [1] * d + [period] * D

    def _differenced(self, y: Array) -> Array:
        for lag in self._difference_lags:
            y = y[:, lag:] - y[:, :-lag]
        return y


def _read_orders(order: Any, seasonal_order: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    if not (_has_length(order, 3) and _has_length(seasonal_order, 4)):
        raise ModelError(
            "order must be (p, d, q) and seasonal_order (P, D, Q, period); "
            f"got {order!r} and {seasonal_order!r}"
        )
    p, d, q = (check_count("each order", k) for k in order)
    P, D, Q, period = (check_count("each order", k) for k in seasonal_order)
    if (P or D or Q) and period < 2:
        raise ModelError(f"the seasonal period must be at least 2; got {period}")
    return (p, d, q), (P, D, Q, period)


def _has_length(order: Any, length: int) -> bool:
    # `np.ndim` alone would fail on a sequence whose entries differ in shape.
    is_sequence = isinstance(order, Sequence) or np.ndim(order) == 1
    return is_sequence and len(order) == length


def _fixed_matrices(d: int, D: int, period: int, arma_states: int) -> tuple[Array, Array]:
    """F without the autoregression, and H.

    Before each difference is taken, the series so far goes into a delay line: of one state for a
    plain difference, and of `period` states for a seasonal one. The new value of that series is
    the sum of the oldest values in its own line and in all later ones, and of w.
    """
    first_arma = d + D * period
    n = first_arma + arma_states
    lines = list(pairwise(accumulate([0] + [1] * d + [period] * D)))
    addends = [stop - 1 for _, stop in lines] + [first_arma]

    F = np.zeros((n, n))
    for k, (start, stop) in enumerate(lines):
        F[start:stop, start:stop] = np.eye(stop - start, k=-1)
        F[start, addends[k:]] = 1
    F[first_arma:, first_arma:] = np.eye(arma_states, k=1)
    H = np.zeros((1, 1, n))
    H[..., addends] = 1
    return F, H
