"""The walk from a few first models to any neighbour with a lower AICc, until there is none."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

from ...models import AutoARIMA
from ..candidates import Verdict

_MOST_CANDIDATES = 94
_FEWEST_TO_DROP_MEAN = 12
"""Values. With fewer, the AICc's correction alone would prefer to forecast zero."""
_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))
"""Of an AR order and its MA order, with the simpler models first."""


class Candidate(NamedTuple):
    p: int
    q: int
    P: int
    Q: int
    constant: bool


class Trial(NamedTuple):
    """A candidate's fit to one series."""

    verdict: Verdict
    loglik: float = math.nan
    aicc: float = math.inf
    """It is infinite for a model that is rejected."""
    free: dict[str, float] = {}  # noqa: RUF012
    """The free numbers by the names of their parameters, from which a neighbour starts."""
    params: Any = None


Walk = Generator[tuple[Candidate, Trial | None], Trial, None]
"""It yields each candidate with the best trial so far, and is sent the candidate's."""


class Bounds(NamedTuple):
    highest: Candidate
    constants: tuple[bool, ...]
    """The choices, with the first to try first."""

    @classmethod
    def of(cls, limits: AutoARIMA, values: int, differences: int) -> Bounds:
        """For a series with so many values, and d + D."""
        period = limits.period
        most_lags = values // 3
        most_seasons = most_lags // period if period > 1 else 0
        P, Q = min(limits.max_P, most_seasons), min(limits.max_Q, most_seasons)
        # A plain lag that reached the period would stand in for a seasonal one.
        p = min(limits.max_p, most_lags, period - 1 if P else most_lags)
        q = min(limits.max_q, most_lags, period - 1 if Q else most_lags)
        constants = (True, False) if limits.constant is None else (limits.constant,)
        if not differences and values < _FEWEST_TO_DROP_MEAN:
            constants = constants[:1]
        return cls(Candidate(p, q, P, Q, True), constants if differences < 2 else (False,))

    def clipped(self, *orders: int) -> Candidate:
        p, q, P, Q = map(min, orders, self.highest)
        return Candidate(p, q, P, Q, self.constants[0])

    def admit(self, candidate: Candidate) -> bool:
        are_within = all(
            0 <= own <= most for own, most in zip(candidate, self.highest, strict=True)
        )
        return are_within and candidate.constant in self.constants


def walk(bounds: Bounds, trials: dict[Candidate, Trial]) -> Walk:
    """It fills in the `trials`."""
    first_models = [
        bounds.clipped(2, 2, 1, 1),
        bounds.clipped(0, 0, 0, 0),
        bounds.clipped(1, 0, 1, 0),
        bounds.clipped(0, 1, 0, 1),
        Candidate(0, 0, 0, 0, bounds.constants[-1]),
    ]
    for candidate in dict.fromkeys(first_models):
        trials[candidate] = yield candidate, None

    best = best_of(trials)
    while len(trials) < _MOST_CANDIDATES:
        untried = (near for near in _neighbours(best) if near not in trials and bounds.admit(near))
        neighbour = next(untried, None)
        if neighbour is None:
            return
        trials[neighbour] = yield neighbour, trials[best]
        if trials[neighbour].aicc < trials[best].aicc:
            best = neighbour


def best_of(trials: dict[Candidate, Trial]) -> Candidate:
    return min(trials, key=lambda candidate: trials[candidate].aicc)


def _neighbours(centre: Candidate) -> Iterator[Candidate]:
    p, q, P, Q, constant = centre
    for ar, ma in _MOVES:
        yield Candidate(p, q, P + ar, Q + ma, constant)
    for ar, ma in _MOVES:
        yield Candidate(p + ar, q + ma, P, Q, constant)
    yield Candidate(p, q, P, Q, not constant)
