"""Seasonal ARIMA, laid out as in Durbin and Koopman.

    w[t] = (1 - B)^d (1 - B^s)^D y[t]
    φ(B) Φ(B^s) (w[t] - μ) = θ(B) Θ(B^s) e[t],    e[t] ~ N(0, σ²)

The first d + D s states are diffuse, and undo the differences. The rest hold w - μ in Harvey's
form, with the coefficients of φ Φ down the first column of F, and those of θ Θ in G. The model's
offsets add μ.
"""

from __future__ import annotations

from collections.abc import Hashable
from copy import copy
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._base.lazy import lazy
from .._base.numbers import Array
from ._arima_orders import Lags, highest, listed, read_constant, read_orders
from ._arima_starts import Sample, cancelling_starts, root_guesses, yule_walker_start
from ._family import Part, check_states
from ._polynomials import Polynomial, Polynomials, product
from ._reduced import ONE, Arma, ReducedForm, Shock
from ._transforms import free_variance, variance

_PREFIXES = ("ar.", "ma.", "ar.S.", "ma.S.")
"""Of the names of each polynomial's coefficients."""


class ARIMA(Part):
    """`order` is (p, d, q) and `seasonal_order` (P, D, Q, period). p, q, P and Q may list lags.

    The `constant` is the mean of y if it is not differenced, and its drift in each step if it is
    differenced once. The parameters have statsmodels' order and signs.
    """

    constant = False
    _held: tuple[int, ...] = ()
    """The places of parameters that a search leaves as they are."""
    _constant_unit = 1.0
    """A free number of 1 gives w a mean of this many times the scale."""

    def __init__(
        self, order: Any, seasonal_order: Any = (0, 0, 0, 0), constant: bool = False
    ) -> None:
        super().__init__()
        self.order, self.seasonal_order = read_orders(order, seasonal_order)
        p, d, q = self.order
        P, D, Q, s = self.seasonal_order
        self.constant = read_constant(constant, differences=d + D)
        self._lags = d + D * s
        """The number of states that undo the differences."""
        self._size = max(self._degree(p, P), self._degree(q, Q) + 1)
        """The number of ARMA states."""
        check_states(self._lags + self._size, repr(self))

        counts = [len(listed(lags)) for lags in (p, q, P, Q)]
        ends = accumulate([int(self.constant), *counts, 1])
        self._groups = [slice(*pair) for pair in pairwise(ends)]
        """The places of φ, θ, Φ, Θ and σ² among the parameters."""
        self._terms = [
            (prefix, lag)
            for prefix, polynomial in zip(_PREFIXES, self.polynomials, strict=True)
            for lag in polynomial.lags
        ]
        self._names = [f"{prefix}L{lag}" for prefix, lag in self._terms] + ["sigma2"]
        if self.constant:
            self._names.insert(0, "drift" if self._lags else "mean")

        self.states = [f"integrated.{k}" for k in range(self._lags)]
        self.states += [f"arma.{k}" for k in range(self._size)]
        self.is_diffuse = [True] * self._lags + [False] * self._size
        self._F, self._H = _fixed_matrices(d, D, period=s, arma_states=self._size)

    def __repr__(self) -> str:
        arguments = [str(self.order)]
        if self.periods:
            arguments.append(str(self.seasonal_order))
        if self.constant:
            arguments.append("constant=True")
        return f"ARIMA({', '.join(arguments)})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "polynomials"}

    @property
    def _period(self) -> int:
        return self.seasonal_order[-1]  # type: ignore[no-any-return]

    def _degree(self, plain: Lags, seasonal: Lags) -> int:
        return highest(plain) + highest(seasonal) * self._period

    @lazy
    def polynomials(self) -> Polynomials:
        p, _, q = self.order
        P, _, Q, period = self.seasonal_order

        def polynomial(group: int, given: Lags, spacing: int) -> Polynomial:
            places = self._groups[group]
            lags = tuple(lag * spacing for lag in listed(given))
            is_whole = all(lag == k * lags[0] for k, lag in enumerate(lags, 1))
            is_held = any(places.start <= place < places.stop for place in self._held)
            return Polynomial(places, lags, group % 2 == 0, is_direct=is_held or not is_whole)

        return Polynomials(*map(polynomial, range(4), (p, q, P, Q), (1, 1, period, period)))

    @property
    def _has_direct(self) -> bool:
        return any(polynomial.is_direct for polynomial in self.polynomials)

    @property
    def parameters(self) -> list[str]:
        return self._names.copy()

    @property
    def settings(self) -> tuple[Hashable, ...]:
        return self.order, self.seasonal_order, self.constant, self._constant_unit, self._held

    @property
    def periods(self) -> list[float]:
        P, D, Q, period = self.seasonal_order
        return [period] if P or D or Q else []

    @property
    def capped(self) -> list[bool]:
        capped = [False] * self.constant
        for polynomial in self.polynomials:
            capped += [polynomial.is_autoregressive and not polynomial.is_direct] * polynomial.order
        return [*capped, False]

    @property
    def arma_coefficients(self) -> int:
        return len(self._terms)

    @property
    def guessed_starts(self) -> int:
        """An autoregression has one maximum. Each pair of roots that can cancel brings more.

        So do the roots of a long moving average, which may lie on the unit circle in many ways.
        """
        p, q, P, Q = (polynomial.order for polynomial in self.polynomials)
        pairs = min(p, q, 3) + min(P, Q, 1)
        for_pairs = 2 * pairs * min(p + q + P + Q, 6)
        for_long_average = 6 * min(q - 2, 3)
        for_direct = 2 * self._has_direct  # beside a fixed coefficient, zeros may be unstable
        return min(q + Q, 2) + max(for_pairs, for_long_average, for_direct)

    @property
    def steps_per_difference(self) -> int:
        """The mean of w is this many times the constant."""
        return self._lags or 1

    def blocks(self, params: Array) -> dict[str, Array]:
        ar, ma, seasonal_ar, seasonal_ma = self.polynomials
        first = self._lags  # of the ARMA states
        F = self._F
        G = np.eye(len(F), 1, k=-first)
        # A matrix with no parameter in it gets no leading axes, and then needs no gradient.
        lead = np.zeros((*params.shape[:-1], 1, 1), params.dtype)
        if ar.order or seasonal_ar.order:
            F = F + lead
            F[..., first:, first] = -product(ar, seasonal_ar, params, self._size)[..., 1:]
        if ma.order or seasonal_ma.order:
            G = G + lead
            G[..., first:, 0] = product(ma, seasonal_ma, params, self._size)[..., :-1]
        blocks = {"F": F, "G": G, "H": self._H, "Q": params[..., -1:]}
        if self.constant:
            # μ goes wherever w does: into y, and into the delay line if there is one.
            blocks["d"] = mean = params[..., :1] * self.steps_per_difference
            if self._lags:
                blocks["c"] = mean * np.eye(len(self._F))[0]
        return blocks

    def reduced_form(self, params: Array) -> ReducedForm:
        ar, ma, seasonal_ar, seasonal_ma = self.polynomials
        p, _, q = self.order
        P, _, Q, _ = self.seasonal_order
        whole_ar = product(ar, seasonal_ar, params, self._degree(p, P))
        whole_ma = product(ma, seasonal_ma, params, self._degree(q, Q))
        differences = ONE
        for lag in self._difference_lags:
            differences = np.pad(differences, (0, lag)) - np.pad(differences, (lag, 0))
        mean = params[0] * self.steps_per_difference if self.constant else 0.0
        return ReducedForm(differences, [Arma([Shock(params[-1], whole_ma)], whole_ar)], mean)

    def constrained(self, free: Array, scale: Array) -> Array:
        params = np.empty_like(free)
        if self.constant:
            params[..., :1] = free[..., :1] * self._unit_of_constant(scale)
        for polynomial in self.polynomials:
            if polynomial.order:
                places = polynomial.places
                params[..., places] = polynomial.constrained(free[..., places])
        params[..., -1:] = variance(free[..., -1:], scale)
        return params

    def unconstrained(self, params: Array, scale: Array) -> Array:
        free = super().unconstrained(params, scale)
        if self.constant:
            free[..., :1] = params[..., :1] / self._unit_of_constant(scale)
        for polynomial in self.polynomials:
            free[..., polynomial.places] = polynomial.unconstrained(params[..., polynomial.places])
        return free

    def _unit_of_constant(self, scale: Array) -> Array:
        return scale * (self._constant_unit / self.steps_per_difference)

    def admits(self, params: Array) -> Array | bool:
        is_stationary: Array | bool = True
        for polynomial in self.polynomials:
            if polynomial.is_direct and polynomial.is_autoregressive:
                is_stationary &= polynomial.has_roots_beyond(params[..., polynomial.places], 1.0)
        return is_stationary

    def plain_starts(self) -> list[Any]:
        white_noise = np.zeros((1, len(self._names)))
        white_noise[:, -1] = free_variance(1)
        return [white_noise, *cancelling_starts(self.polynomials, white_noise)]

    def starts(self, y: Array, scale: Array) -> list[Any]:
        if self._has_direct:
            return self.plain_starts()
        sample = Sample.of(self.differenced(y)[..., 0], scale)
        start = yule_walker_start(self.polynomials, sample)
        if self.constant:  # the search takes its rough value out of y
            start = np.pad(start, ((0, 0), (1, 0)))
        return [start, *cancelling_starts(self.polynomials, start)]

    def guesses(self, uniform: Array) -> Array:
        return root_guesses(self.polynomials, uniform)

    def holding(self, places: tuple[int, ...]) -> ARIMA:
        return self._changed(_held=places)

    def with_constant_unit(self, unit: float) -> ARIMA:
        """For a search in which the constant is so many times less sure than usual."""
        return self._changed(_constant_unit=unit)

    def _changed(self, **attributes: Any) -> ARIMA:
        part = copy(self)
        vars(part).update(attributes, parts=(part,))
        return part

    def simplified(self, y: Array) -> tuple[Part, Array] | None:
        """Without gaps, the differences can be taken from the data, and need no states."""
        if not self._lags or np.isnan(y).any():
            return None
        p, _, q = self.order
        P, _, Q, period = self.seasonal_order
        arma = ARIMA((p, 0, q), (P, 0, Q, period), self.constant)
        return arma, self.differenced(y)

    @property
    def _difference_lags(self) -> list[int]:
        _, d, _ = self.order
        _, D, _, period = self.seasonal_order
        return [1] * d + [period] * D  # type: ignore[no-any-return]

    def differenced(self, y: Array) -> Array:
        """w for y (B, T, ...)."""
        for lag in self._difference_lags:
            y = y[:, lag:] - y[:, :-lag]
        return y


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
