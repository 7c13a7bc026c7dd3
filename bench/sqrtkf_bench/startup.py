"""`sqrtkf-bench startup`: what a call costs beyond its loop, and how the cost grows."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import count
from typing import Any

import sqrtkf

from . import ours
from .report import Report, Row, bars, progress
from .timing import best_times, timed
from .workloads import Workload, dense, named

_YARDSTICK = "import numba; numba.njit(lambda x: x + 1)(1)"
_FIRST_CALL = """
import sqrtkf
model = sqrtkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=0.1, R=1, P0=1)
sqrtkf.filter(model, [1.0, 2.0, 3.0]).filtered.cov
"""

_MONTHS = """
import numpy as np
rng = np.random.default_rng(1)
y = np.tile(rng.normal(0, 4, 12), 20) + rng.normal(0, 1, 240).cumsum() + rng.normal(0, 1, 240)
"""
_OUR_FIT = """
from sqrtkf import fit, models
found = fit(models.Trend() + models.Seasonal(12) + models.Noise(), y)
str(found), found.forecast(12).observations.mean
"""
_THEIR_FIT = """
from statsmodels.tsa.statespace.structural import UnobservedComponents
found = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True).fit(disp=False)
str(found.summary()), found.forecast(12)
"""
_POSITIONS = """
import numpy as np
F, H = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2)), np.eye(2, 4)
y = np.random.default_rng(1).normal(size=(1000, 2)).cumsum(axis=0)
"""
_OUR_TRACKER = """
from sqrtkf import Model, OnlineFilter
tracker = OnlineFilter(Model(F=F, H=H, Q=1, R=1, P0=1))
"""
_THEIR_TRACKER = """
from filterpy.kalman import KalmanFilter
tracker = KalmanFilter(dim_x=4, dim_z=2)
tracker.F, tracker.H = F, H
"""
_TRACKING = """
for position in y:
    tracker.update(position)
    tracker.predict()
"""
_PROGRAMS = {
    "statsmodels": ("a fit", _MONTHS + _OUR_FIT, _MONTHS + _THEIR_FIT),
    "filterpy": (
        "a live loop",
        _POSITIONS + _OUR_TRACKER + _TRACKING,
        _POSITIONS + _THEIR_TRACKER + _TRACKING,
    ),
}
"""For each peer: what a whole program does, ours and the peer's."""


def run(arguments: Namespace) -> Report:
    parts = [_processes, _overhead, _live_calls, _new_model, _growth, _fresh_memory]
    rows = [row for part in progress(parts) for row in part(arguments.rounds)]

    def draw(figure: Any) -> None:
        limited = [row for row in rows if row["limit"]]
        shares = [{**row, "share of the limit": row["value"] / row["limit"]} for row in limited]
        bars(figure.subplots(), shares, "measure", "unit", "share of the limit")

    return Report(
        {"Fixed costs and growth": rows}, [f'The yardstick is python -c "{_YARDSTICK}".'], draw
    )


def _row(measure: str, value: float, unit: str, limit: float | None = None) -> Row:
    return {"measure": measure, "value": value, "unit": unit, "limit": limit}


def _processes(rounds: int) -> list[Row]:
    first, later = _shares(_FIRST_CALL, _YARDSTICK, rounds)
    rows = [
        _row("first process", first, "yardsticks", 1.5),
        _row("later process", later, "yardsticks", 1),
    ]
    for peer, (job, our_program, their_program) in _PROGRAMS.items():
        if find_spec(peer):
            first, later = _shares(our_program, their_program, rounds)
            rows.append(_row(f"{job}, first process", first, f"of {peer}", 1.5))
            rows.append(_row(f"{job}, later process", later, f"of {peer}", 0.35))
    return rows


def _shares(program: str, other: str, rounds: int) -> tuple[float, float]:
    """The time of a program on an empty cache, and again, as shares of the other's."""
    with tempfile.TemporaryDirectory() as folder:
        caches = (os.path.join(folder, str(k)) for k in count())
        filled = next(caches)
        _run_python(program, filled)
        runners: dict[str, Callable[[], Any]] = {
            "first": lambda: _run_python(program, next(caches)),
            "later": partial(_run_python, program, filled),
            "other": partial(_run_python, other, filled),
        }
        best = best_times(runners, rounds)
    return best["first"] / best["other"], best["later"] / best["other"]


def _run_python(code: str, cache: str) -> None:
    environment = {**os.environ, "SQRTKF_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True, env=environment)


def _overhead(rounds: int) -> list[Row]:
    """A call on one step is all overhead, and a longer series adds none."""
    w = dense(4, 2, steps=1)
    calls = {
        call.__name__: partial(call, w.model(), w.y) for call in (sqrtkf.filter, sqrtkf.loglik)
    }
    return [
        _row(f"{name} call", t * 1e6, "µs", 30) for name, t in best_times(calls, rounds + 1).items()
    ]


def _live_calls(rounds: int) -> list[Row]:
    w = dense(4, 2, steps=1)
    online = sqrtkf.OnlineFilter(w.model())
    y = w.y[0]
    calls: dict[str, Callable[[], Any]] = {
        "update": lambda: online.update(y),
        "predict": online.predict,
        "update with a new R": lambda: online.update(y, R=w.R),
        "predict with a new F and Q": lambda: online.predict(F=w.F, Q=w.Q),
        "state.mean": lambda: online.state.mean,
    }
    best = best_times({name: partial(_ten_times, call) for name, call in calls.items()}, rounds + 1)
    return [_row(f"live {name}", seconds * 1e5, "µs", 3) for name, seconds in best.items()]


def _new_model(rounds: int) -> list[Row]:
    """What each trial of a fit pays."""
    w = dense(4, 2, steps=10)
    given = {name: getattr(w, name) for name in ("F", "H", "Q", "R", "P0")}
    built = w.model()
    calls = {
        "new": lambda: sqrtkf.loglik(sqrtkf.Model(**given), w.y),
        "built": lambda: sqrtkf.loglik(built, w.y),
    }
    best = best_times(calls, rounds + 1)
    return [_row("loglik of a new model", best["new"] / best["built"], "times", 4)]


def _growth(rounds: int) -> list[Row]:
    workloads = {
        "steps": lambda k: dense(4, 2, steps=50_000 * k),
        "series": lambda k: dense(4, 2, steps=200, series=1024 * k),
    }

    def filtering(w: Workload) -> Callable[[], Any]:
        return partial(sqrtkf.filter, w.model(), w.y, steady=False, specialize=False)

    rows = []
    for name, scaled in workloads.items():
        short = filtering(scaled(1))
        long = filtering(scaled(10))
        # Turns of equal length meet the same noise.
        best = best_times({"short": partial(_ten_times, short), "long": long}, rounds + 1)
        rows.append(_row(f"10 × the {name}", 10 * best["long"] / best["short"], "times", 12))
    return rows


def _fresh_memory(rounds: int) -> list[Row]:
    """A dropped result hands its pages to the next call, and one that is kept does not."""
    rows = []
    for name in ("12,4", "batch"):
        estimate = ours.runner(named(name), "filter", steady=False, specialize=True).run
        reused = best_times({"reused": estimate}, rounds + 1)["reused"]
        kept = [timed(estimate) for _ in range(4)]
        fresh = min(seconds for seconds, _ in kept[1:])
        rows.append(_row(f"{name} filter on fresh memory", fresh / reused, "times"))
    return rows


def _ten_times(run: Callable[[], Any]) -> None:
    for _ in range(10):
        run()
