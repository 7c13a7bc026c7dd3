"""`sqrtkf-bench accuracy`: the digits that each method keeps on hard problems."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import sqrtkf

from . import peers
from .problems import Problem, problems
from .report import Report, Row, progress
from .workloads import Workload

_LONGEST_FOR_PEERS = 10_000
_NOTE = (
    "Digits are -log10 of the worse error of the last filtered mean and covariance, against "
    "100-digit arithmetic. A dash marks a problem that a method refuses or is not run on."
)

_Methods = dict[tuple[str, str | None], Callable[[Problem], Any]]
"""By name and rotator. Each gives the last filtered mean and covariance, or None."""


@dataclass(frozen=True, eq=False)
class _WithPrior(Workload):
    prior: Any

    @property
    def P0(self) -> Any:
        return self.prior


def run(arguments: Namespace) -> Report:
    installed, notes = peers.choose(arguments.peers)
    methods = _methods(arguments, installed)
    tables: dict[str, list[Row]] = {f"Digits kept in {dtype}": [] for dtype in arguments.types}
    for dtype, (method, rotator) in progress(list(product(arguments.types, methods))):
        chosen = [p for p in problems(dtype).values() if _is_chosen(p, arguments.problems)]
        digits = {p.name: _digits(p, methods[method, rotator]) for p in chosen}
        if any(value is not None for value in digits.values()):
            tables[f"Digits kept in {dtype}"].append(
                {"method": method, "rotator": rotator, **digits}
            )
    return Report(tables, [_NOTE, *notes], lambda figure: _draw(figure, tables))


def _methods(arguments: Namespace, installed: dict[str, peers.Peer]) -> _Methods:
    methods: _Methods = {}
    for algorithm, rotator in product(arguments.algorithms, arguments.rotators):
        methods[algorithm, rotator] = partial(_ours, algorithm, rotator)
    for rotator in arguments.rotators:
        methods["extended", rotator] = partial(_ours, "auto", rotator, precision="extended")
    methods["textbook", None] = Problem.solved_by_textbook
    for name, peer in installed.items():
        methods[name, None] = partial(_theirs, peer)
    return methods


def _is_chosen(problem: Problem, words: list[str] | None) -> bool:
    return not words or any(word.lower() in problem.name.lower() for word in words)


def _ours(algorithm: str, rotator: str, problem: Problem, precision: str = "auto") -> Any:
    if precision == "extended" and problem.y.dtype != float:
        return None
    try:
        return problem.solved(algorithm, rotator, precision)
    except sqrtkf.ModelError:
        return None


def _theirs(peer: peers.Peer, problem: Problem) -> Any:
    F, H, Q, R, P0 = (problem.arguments[name] for name in ("F", "H", "Q", "R", "P0"))
    if problem.start:
        return None
    if len(problem.y) > _LONGEST_FOR_PEERS or F.dtype != float:  # some would work in double
        return None
    steady = False
    runner = peer.adapter(_WithPrior(F, H, Q, R, problem.y, P0), "filter", steady)
    if runner is None or peer.package == "libslicot":  # which gives no mean
        return None
    answer = runner.answer(runner.run())
    return answer["mean"], answer["cov"]


def _digits(problem: Problem, solve: Callable[[Problem], Any]) -> float | None:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            answer = solve(problem)
        except (ValueError, ArithmeticError, RuntimeError):  # a breakdown keeps no digits
            return 0.0
        return None if answer is None else round(problem.digits(*answer), 1)


def _draw(figure: Any, tables: dict[str, list[Row]]) -> None:
    """A grid for each type."""
    tables = {title: rows for title, rows in tables.items() if rows}
    panels = figure.subplots(max(len(tables), 1), squeeze=False).flat
    for axes, (title, rows) in zip(panels, tables.items(), strict=False):
        _draw_grid(axes, title, rows)
    figure.set_size_inches(10, 6.5 * len(tables))


def _draw_grid(axes: Any, title: str, rows: list[Row]) -> None:
    methods = list(dict.fromkeys(row["method"] for row in rows))
    names = [name for name in rows[0] if name not in ("method", "rotator")]
    grid = np.array([_worst_digits(rows, method, names) for method in methods])
    all_digits = 16 if "64" in title else 7
    axes.imshow(grid, cmap="RdYlBu", vmin=0, vmax=all_digits, aspect="auto", alpha=0.75)
    for (i, j), value in np.ndenumerate(grid):
        axes.text(j, i, "–" if np.isnan(value) else f"{value:.0f}", ha="center", va="center")
    labels = [f"sqrtkf {m}" if m in (*sqrtkf.ALGORITHMS, "extended") else m for m in methods]
    axes.set_yticks(range(len(methods)), labels)
    axes.set_xticks(range(len(names)), names, rotation=35, ha="right")
    axes.set_title(f"{title} (sqrtkf: its worst rotator)")


def _worst_digits(rows: list[Row], method: str, names: list[str]) -> Any:
    """Over a method's rotators, for each of these problems. It is NaN where one was not run."""
    digits = [[row[name] for name in names] for row in rows if row["method"] == method]
    return np.array(digits, float).min(0)
