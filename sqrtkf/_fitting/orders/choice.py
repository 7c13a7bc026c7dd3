"""The orders of each of many series. Those that ask for the same candidate are fitted together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._run.options import Options
from ...models import ARIMA, AutoARIMA, Family, Regression
from ...models._auto_arima import automatic_part
from ...models._regression import regressions_of
from ..batched.checks import refusals_of
from ..batched.constants import slopes
from ..candidates import Verdict
from ..each import grouped
from ..request import Request
from .differences import differences
from .scoring import Differencing, Scorer, arima_of, with_choice
from .seasons import filled
from .stepwise import Bounds, Candidate, Trial, Walk, best_of, walk

_ROUNDING = 1e-11
"""As a share of y. A series that varies by less is taken for constant."""
_SHORTLISTED = 3
_SHORTEST_TO_FILL = 60
"""Steps. The whole walk is quick enough on fewer."""
_LEAST_STD = 1e-50
"""Of the model of a series of zeros, since the filter needs some noise."""


class Choice(NamedTuple):
    family: Family
    params: Array
    """At the maximum or near it, but perhaps for the variance."""
    is_settled: bool
    """Whether there is nothing to search for, so that the parameters stand as they are."""
    candidates: Array
    """As `candidates_frame` takes them."""

    @property
    def fixed(self) -> dict[int, float]:
        return dict(enumerate(self.params.tolist())) if self.is_settled else {}

    @property
    def key(self) -> Hashable:
        """Series with the same key, length and regressors make one batch."""
        return *(part.settings for part in self.family.parts), *self.fixed.values()


def check_request(family: Family, request: Request) -> None:
    others = [part for part in family.parts if not isinstance(part, Regression) or part.varying]
    if len(others) > 1:
        raise ModelError(
            f"AutoARIMA stands alone, or beside a Regression that does not vary; got {family!r}"
        )
    if request.fixed or request.start is not None:
        raise ModelError("AutoARIMA takes no fixed parameters or start; give them to its choice")


class _Series(NamedTuple):
    """One whose orders are to be searched for."""

    place: int
    y: Array
    family: Family
    differencing: Differencing
    bounds: Bounds
    trials: dict[Candidate, Trial]

    @property
    def batch_key(self) -> Hashable:
        """Gaps could slow the others in a batch, or take them off the quick route."""
        if regressions_of(self.family):
            return self.differencing, id(self.family)
        seen = np.flatnonzero(~np.isnan(self.y))
        is_plain = self.differencing.lags + 1 < len(seen) == seen[-1] - seen[0] + 1
        return (self.differencing, len(self.y).bit_length()) if is_plain else self.place


def choose(ys: Sequence[Array], families: Sequence[Family], options: Options) -> list[Choice | str]:
    """For each y (T, 1) with its family: the choice, or why there is none."""
    choices: list[Choice | str] = [""] * len(ys)
    searched = []
    with np.errstate(all="ignore"):
        for place, (y, family) in enumerate(zip(ys, families, strict=True)):
            if refusal := _refusal(y):
                choices[place] = refusal
                continue
            series, is_exact = _prepared(place, y, family)
            if is_exact:
                choices[place] = _simple_choice(series)
            else:
                searched.append(series)

        for batch in grouped(searched, lambda series: series.batch_key):
            _score(batch, options)
        for series in searched:
            choices[series.place] = _best_choice(series)
    return choices


def _refusal(y: Array) -> str:
    """Those reasons that hold whatever the model."""
    return refusals_of(Family([]), y[None], shared=False)[0]  # type: ignore[no-any-return]


def _prepared(place: int, y: Array, family: Family) -> tuple[_Series, bool]:
    """The series with its differences chosen, and whether these leave only a constant."""
    limits = automatic_part(family)
    assert isinstance(limits, AutoARIMA)
    rounding = _ROUNDING * np.fmax.reduce(abs(y[:, 0]))
    residuals = _without_regressors(y[:, 0], family)
    d, D = differences(residuals, limits, rounding)
    values = int(np.count_nonzero(~np.isnan(y))) - _coefficient_count(family)
    bounds = Bounds.of(limits, max(values, 0), d + D)
    series = _Series(place, y, family, Differencing(d, D, limits.period), bounds, {})

    w = _simplest(series).differenced(residuals[None])[0]
    w = w[~np.isnan(w)]
    spread = np.ptp(w) if bounds.constants[0] and len(w) else abs(w).max(initial=0)
    return series, bool(len(w) and spread <= rounding)


def _coefficient_count(family: Family) -> int:
    return sum(len(part.states) for part in regressions_of(family))


def _regressors(family: Family) -> Array | None:
    columns = [part.X for part in regressions_of(family)]
    return np.hstack(columns) if columns else None


def _without_regressors(y: Array, family: Family) -> Array:
    X = _regressors(family)
    if X is None:
        return y
    is_seen = ~np.isnan(y)
    return y - X @ slopes(y[is_seen], X[is_seen])


def _simplest(series: _Series) -> ARIMA:
    return arima_of(series.bounds.clipped(0, 0, 0, 0), series.differencing)


def _score(batch: Sequence[_Series], options: Options) -> None:
    """Fill in their trials."""
    walking = []
    for series in batch:
        if _has_many_gaps(series, options):
            _try_shortlist(series, options)
        else:
            walking.append(series)
    if walking:
        _walk_together(walking, options)


def _walk_together(batch: Sequence[_Series], options: Options) -> None:
    """The candidate that most series are waiting for goes first. That changes no series' walk."""
    y = np.full((len(batch), max(len(series.y) for series in batch), 1), np.nan)
    for row, series in zip(y, batch, strict=True):
        row[: len(series.y)] = series.y
    scorer = Scorer(y, batch[0].family, batch[0].differencing, options)
    walks: list[Walk] = [walk(series.bounds, series.trials) for series in batch]
    waiting: dict[Candidate, dict[int, Trial | None]] = defaultdict(dict)

    def go_on(number: int, trial: Trial | None) -> None:
        try:
            candidate, best = walks[number].send(trial)  # type: ignore[arg-type]
        except StopIteration:
            return
        waiting[candidate][number] = best

    for number in range(len(batch)):
        go_on(number, None)
    while waiting:
        candidate = max(waiting, key=lambda candidate: len(waiting[candidate]))
        near = dict(sorted(waiting.pop(candidate).items()))
        trials = scorer.trials(candidate, np.array(list(near), np.int64), list(near.values()))
        for number, trial in zip(near, trials, strict=True):
            go_on(number, trial)


def _has_many_gaps(series: _Series, options: Options) -> bool:
    """Whether they keep it off the quick route, so that each fit takes a hundred times as long."""
    if not (options.shortcuts and np.isnan(series.y).any()) or len(series.y) < _SHORTEST_TO_FILL:
        return False
    arima = _simplest(series)
    return not Scorer(series.y[None], arima, series.differencing, options).is_quick(arima)


def _try_shortlist(series: _Series, options: Options) -> None:
    """Only the best models for the series with its gaps filled, and two plain ones, are fitted."""
    y = filled(_without_regressors(series.y[:, 0], series.family), series.differencing.period)
    rough = series._replace(y=y[:, None], family=AutoARIMA(), trials={})
    _walk_together([rough], options)
    ranked = sorted(rough.trials, key=lambda candidate: rough.trials[candidate].aicc)
    plain = series.bounds.clipped(0, 1, 0, 1), series.bounds.clipped(1, 0, 1, 0)

    scorer = Scorer(series.y[None], series.family, series.differencing, options)
    for candidate in dict.fromkeys([*ranked[:_SHORTLISTED], *plain]):
        near = [rough.trials.get(candidate)]
        (series.trials[candidate],) = scorer.trials(candidate, np.zeros(1, np.int64), near, tries=1)


def _best_choice(series: _Series) -> Choice | str:
    best = best_of(series.trials)
    trial = series.trials[best]
    if trial.verdict != Verdict.VALID:
        return _simple_choice(series)
    family = with_choice(series.family, arima_of(best, series.differencing))
    return Choice(family, trial.params, False, _rows(series))


def _simple_choice(series: _Series) -> Choice | str:
    """Without AR or MA terms, and with the plain mean and deviation of the differences."""
    arima = _simplest(series)
    y = series.y[:, 0]
    w = arima.differenced(_without_regressors(y, series.family)[None])[0]
    w = w[~np.isnan(w)]
    if not len(w):
        return f"y is too short for differences that span {series.differencing.lags} steps"
    mean = w.mean() if arima.constant else 0.0
    spare = len(w) - arima.constant - _coefficient_count(series.family)
    size = np.fmax.reduce(abs(y))
    # With no value to spare, nothing shows the noise, and it may be as large as y.
    std = np.sqrt(((w - mean) ** 2).sum() / spare) if spare > 0 else size
    variance = max(std, np.finfo(float).eps * size, _LEAST_STD) ** 2
    params = [mean / arima.steps_per_difference] * arima.constant + [variance]
    if not series.trials:
        series.trials[series.bounds.clipped(0, 0, 0, 0)] = Trial(Verdict.VALID, aicc=np.nan)
    return Choice(with_choice(series.family, arima), np.array(params), True, _rows(series))


def _rows(series: _Series) -> Array:
    d, D, period = series.differencing
    return np.array(
        [
            (p, d, q, P, D, Q, period if P or D or Q else 0, constant, *trial[:3])
            for (p, q, P, Q, constant), trial in series.trials.items()
        ],
        float,
    )
