"""Times runners in turn, so that a drifting machine treats them alike."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from sqrtkf_kernels.staging.compiler import optimise_all

_SHORTEST_TURN = 0.005

Name = TypeVar("Name")


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = run()
    return time.perf_counter() - started, result


def best_times(runners: Mapping[Name, Callable[[], Any]], rounds: int) -> dict[Name, float]:
    """The least time of each warm runner. A quick one runs several times in its turn.

    The order changes in every round, since whichever runner follows one of JAX's is slowed. Our
    kernels are timed in the optimised code that long work reaches, and not in their drafts.
    """
    best = dict.fromkeys(runners, float("inf"))
    chance = random.Random(0)
    for _ in range(rounds):
        optimise_all()
        for name, run in chance.sample(list(runners.items()), len(runners)):
            spent = 0.0
            while spent < _SHORTEST_TURN:
                seconds = timed(run)[0]
                spent += seconds
                best[name] = min(best[name], seconds)
    return best
