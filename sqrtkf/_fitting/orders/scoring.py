"""The AICc of one candidate, for some of the series of a batch.

Each fit runs from white noise and from the best model so far. The further starts of `fit` would
mostly find narrow maxima with roots on the unit circle, which are rejected anyway.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._run.options import Options, written_options
from ...models import ARIMA, AutoARIMA, Family
from ...models._family import family_of
from ..batched.constants import centred
from ..batched.fit import Job
from ..batched.reduced.route import ReducedData, reduced_data
from ..batched.starts import Limits, best_from, scale_of
from ..candidates import LEAST_ROOT, Verdict
from ..criteria import aicc
from ..request import Request
from .stepwise import Candidate, Trial

_MOST_STEPS = 200


class Differencing(NamedTuple):
    d: int
    D: int
    period: int

    @property
    def lags(self) -> int:
        return self.d + self.D * self.period


@lru_cache(1024)
def arima_of(candidate: Candidate, differencing: Differencing) -> ARIMA:
    p, q, P, Q, constant = candidate
    d, D, period = differencing
    return ARIMA((p, d, q), (P, D, Q, period if P or D or Q else 0), constant)


def with_choice(family: Family, arima: ARIMA) -> Family:
    return family_of([arima if isinstance(part, AutoARIMA) else part for part in family.parts])


class _Fits(NamedTuple):
    """Each has an axis for the series."""

    loglik: Array
    aicc: Array
    free: Array
    params: Array

    def trial(self, series: int, verdict: Verdict, arima: ARIMA) -> Trial:
        loglik = float(self.loglik[series])
        if verdict != Verdict.VALID:
            return Trial(verdict, loglik)
        free = dict(zip(arima.parameters, self.free[series].tolist(), strict=True))
        return Trial(verdict, loglik, float(self.aicc[series]), free, self.params[series])


def _starts(arima: ARIMA, near: Sequence[Trial | None]) -> Array:
    """(series, tries, free numbers). A partial autocorrelation of zero adds a term for nothing."""
    starts = np.tile(arima.plain_starts()[0], (len(near), 2 if any(near) else 1, 1))
    for row, trial in zip(starts, near, strict=True):
        if trial is not None:
            row[1, :-1] = [trial.free.get(name, 0.0) for name in arima.parameters[:-1]]
    return starts


def _has_clear_roots(arima: ARIMA, params: Array) -> Array:
    is_clear = np.ones(len(params), bool)
    for polynomial in arima.polynomials:
        if polynomial.order:
            is_clear &= polynomial.has_roots_beyond(params[:, polynomial.places], LEAST_ROOT)
    return is_clear


class Scorer:
    """For y (B, T, 1), whose series have this differencing and the regressors of this family."""

    def __init__(
        self, y: Array, family: Family, differencing: Differencing, options: Options
    ) -> None:
        self._y = y
        self._family = family
        self._differencing = differencing
        self._options = options
        self._scale = scale_of(y, shared=False)
        self._values = (~np.isnan(y)).sum((1, 2))
        self._limits = Limits(self._values - differencing.lags, _MOST_STEPS)
        self._reduced: dict[bool, tuple[ReducedData | None, Array]] = {}

    def trials(
        self, candidate: Candidate, series: Array, near: Sequence[Trial | None], tries: int = 2
    ) -> list[Trial]:
        """`series` rise, and each has the best trial so far, if any. One try starts from that."""
        try:
            arima = arima_of(candidate, self._differencing)
        except ModelError:  # it has too many states
            return [Trial(Verdict.NO_FIT)] * len(series)
        starts = _starts(arima, near)[:, -tries:]
        fits = self._by_reduced_form(arima, series, starts)
        if fits is None:
            fits = self._by_search(arima, series, starts)

        is_short = self._values[series] <= self._differencing.lags + len(arima.parameters) + 1
        verdicts = np.where(
            _has_clear_roots(arima, fits.params), Verdict.VALID, Verdict.NEAR_UNIT_ROOT
        )
        has_no_score = ~(fits.aicc < np.inf)
        verdicts[has_no_score] = Verdict.NO_FIT
        verdicts[has_no_score & (is_short | np.isfinite(fits.loglik))] = Verdict.TOO_FEW_VALUES
        return [fits.trial(k, verdict, arima) for k, verdict in enumerate(verdicts.tolist())]

    def is_quick(self, arima: ARIMA) -> bool:
        return self._reduced_data(arima)[0] is not None

    def _by_reduced_form(self, arima: ARIMA, series: Array, starts: Array) -> _Fits | None:
        """The descent of the search alone, without a Hessian or a result."""
        data, centres = self._reduced_data(arima)
        route = data and data.route(arima, self._options.threads)
        if route is None:
            return None
        runs = best_from(route.concentrated_cost, arima, series, starts, self._limits)
        loglik = -runs.costs - route.offsets[series]
        lags = self._differencing.lags
        params = arima.constrained(runs.x, self._scale[series])
        params[:, 0] += centres[series]
        score = aicc(loglik, len(params.T) + lags, lags, self._values[series])
        return _Fits(loglik, score, runs.x, params)

    def _reduced_data(self, arima: ARIMA) -> tuple[ReducedData | None, Array]:
        """If that route serves all the series; and the rough constants taken out of them."""
        if arima.constant not in self._reduced:
            shifted = centred(arima, self._y, shared=False)
            centres = np.zeros(len(self._y)) if shifted is None else shifted.centres[:, 0]
            data = None
            # The route's likelihood is the diffuse one, and the AICc needs another for regressors.
            if len(self._family.parts) == 1 and self._options.shortcuts:
                data = reduced_data(arima, self._y if shifted is None else shifted.y, self._scale)
            serves = data is not None and np.isfinite(data.offsets).all()
            self._reduced[arima.constant] = (data if serves else None), centres
        return self._reduced[arima.constant]

    def _by_search(self, arima: ARIMA, series: Array, starts: Array) -> _Fits:
        """A whole fit from each start, as a series of its own."""
        count, tries, k = starts.shape
        of_run = series.repeat(tries)
        y, scale = self._y[of_run], self._scale[of_run]
        params = arima.constrained(starts.reshape(-1, k), scale)
        if arima.constant:
            params[:, 0] = np.nan  # the search finds its rough value
        request = Request(None, True, None, written_options(self._options))  # type: ignore[arg-type]
        job = Job(with_choice(self._family, arima), request, fixed={})
        fit = job.result_for_each(y, job.solutions(y, params))
        scores = np.where(fit.converged, fit.aicc, np.inf)
        best = scores.reshape(count, tries).argmin(1) + tries * np.arange(count)
        loglik = np.where(fit.converged, fit.loglik, np.nan)
        free = np.nan_to_num(arima.unconstrained(fit.params[best], scale[best]))
        return _Fits(loglik[best], scores[best], free, fit.params[best])
