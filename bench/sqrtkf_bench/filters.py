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
    rows: list[Row] = []
    for (size, dtype), algorithm in progress(list(product(cases, arguments.algorithms))):
        w = workloads.named(size, arguments.steps, dtype)
        options = {"algorithm": algorithm, "steady": False, "specialize": arguments.specialize}
        runners = {
            name: ours.runner(w, arguments.job, rotator=name, **options).run
            for name in arguments.rotators
        }
        for warm_up in runners.values():
            warm_up()
        times = best_times(runners, arguments.rounds)
        row = {"workload": size, "type": dtype, "algorithm": algorithm}
        rows.append(row | {name: seconds / w.steps * 1e9 for name, seconds in times.items()})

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
