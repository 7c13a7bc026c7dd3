"""Times runners in turn, so that a drifting machine treats them alike."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

_SHORTEST_TURN = 0.005


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = run()
    return time.perf_counter() - started, result


def best_times(runners: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The least time of each warm runner. A quick one runs several times in its turn."""
    best = dict.fromkeys(runners, float("inf"))
    for _ in range(rounds):
        for name, run in runners.items():
            spent = 0.0
            while spent < _SHORTEST_TURN:
                seconds = timed(run)[0]
                spent, best[name] = spent + seconds, min(best[name], seconds)
    return best
