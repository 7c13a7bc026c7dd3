"""`sqrtkf-bench filters`: every algorithm on every rotator."""

from __future__ import annotations

from argparse import Namespace
from itertools import product
from typing import Any

from . import ours, workloads
from .report import Report, Row, bars, progress
from .timing import best_times


def run(arguments: Namespace) -> Report:
    cases = list(product(arguments.sizes or ("4,2", "12,4"), arguments.types))
    rows = [row for size, dtype in cases for row in _race(size, dtype, arguments)]

    def draw(figure: Any) -> None:
        for axes, case in zip(figure.subplots(len(cases), squeeze=False).flat, cases, strict=True):
            cells = [
                {"algorithm": row["algorithm"], "rotator": name, "ns/step": row[name]}
                for row in rows
                if (row["workload"], row["type"]) == case
                for name in arguments.rotators
            ]
            bars(axes, cells, "algorithm", "rotator", "ns/step")
            axes.set_title(f"{arguments.job}, n,p = {case[0]}, {case[1]}")

    code = "specialised" if arguments.specialize else "general-size"
    return Report({f"{arguments.job} in ns/step, {code} code": rows}, [], draw)


def _race(size: str, dtype: str, arguments: Namespace) -> list[Row]:
    """All pairs take turns, so that rows compare as fairly as columns."""
    w = workloads.named(size, arguments.steps, dtype)
    runners = {}
    for algorithm, rotator in progress(list(product(arguments.algorithms, arguments.rotators))):
        options = {"algorithm": algorithm, "rotator": rotator, "specialize": arguments.specialize}
        runners[algorithm, rotator] = ours.runner(w, arguments.job, steady=False, **options).run
        runners[algorithm, rotator]()
    times = best_times(runners, arguments.rounds)
    return [
        {"workload": size, "type": dtype, "algorithm": algorithm}
        | {rotator: times[algorithm, rotator] / w.steps * 1e9 for rotator in arguments.rotators}
        for algorithm in arguments.algorithms
    ]
