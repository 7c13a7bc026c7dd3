"""`sqrtkf-bench extended`: what extended precision costs with each rotator."""

from __future__ import annotations

from argparse import Namespace
from itertools import product
from typing import Any

from . import ours, workloads
from .report import Report, Row, bars, progress
from .timing import best_times

_LIMITS = {"4,2": 15}


def run(arguments: Namespace) -> Report:
    cases = list(product(arguments.sizes or _LIMITS, arguments.rotators))
    rows = [_race(size, rotator, arguments) for size, rotator in progress(cases)]

    def draw(figure: Any) -> None:
        bars(figure.subplots(), rows, "workload", "rotator", "times")

    return Report({"loglik in ns/step, by the full recursion": rows}, [], draw)


def _race(size: str, rotator: str, arguments: Namespace) -> Row:
    w = workloads.named(size, arguments.steps, "float64")
    runners = {}
    for precision in ("double", "extended"):
        options = {"rotator": rotator, "precision": precision, "specialize": True}
        runners[precision] = ours.runner(w, "loglik", steady=False, **options).run
        runners[precision]()
    times = {name: t / w.steps * 1e9 for name, t in best_times(runners, arguments.rounds).items()}
    cost = {"times": times["extended"] / times["double"], "limit": _LIMITS.get(size)}
    return {"workload": size, "rotator": rotator, **times, **cost}
