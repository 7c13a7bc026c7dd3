"""`sqrtkf-bench kernels`: each rotator beside LAPACK's QR."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import sqrtkf
from sqrtkf_kernels.stacks import count_operations

from .report import Report, Row, bars, progress
from .timing import best_times
from .workloads import normal

SHAPES = ("3,5", "6,10", "16,28", "40,72", "160,288")
_LAPACK = "LAPACK QR"
_DOWNDATE_COLUMNS = ("downdate µs", "downdate error/ε")


def run(arguments: Namespace) -> Report:
    rows = []
    for shape, dtype in progress(list(product(arguments.sizes or SHAPES, arguments.types))):
        rows += _measure(shape, dtype, arguments)
    notes = [
        "Times are for one matrix of a stack, copies and checks included. Gflop/s counts the "
        "operations of Householder's method for all. Error is that of A A', in units of ε. "
        "A downdate also subtracts a quarter as many columns, and its error is that of the "
        "difference."
    ]

    def draw(figure: Any) -> None:
        panels = figure.subplots(len(arguments.types), squeeze=False).flat
        for axes, dtype in zip(panels, arguments.types, strict=True):
            bars(axes, [row for row in rows if row["type"] == dtype], "shape", "rotator", "Gflop/s")
            axes.set(title=f"Triangularising a dense {dtype} array", xlabel="rows,columns")

    return Report({"Rotation kernels": rows}, notes, draw)


def stack_of(shape: str, dtype: str) -> Any:
    """Enough matrices to hide the cost of a call."""
    height, width = map(int, shape.split(","))
    return normal(
        np.random.default_rng(0), (max(2, 100_000 // (height * width)), height, width), dtype
    )


def _measure(shape: str, dtype: str, arguments: Namespace) -> list[Row]:
    A = stack_of(shape, dtype)
    count = len(A)
    runners: dict[str, Callable[[], Any]] = {
        name: partial(sqrtkf.triangularize, A, rotator=name) for name in arguments.rotators
    }
    runners[_LAPACK] = lambda: np.swapaxes(np.linalg.qr(A.swapaxes(1, 2), mode="r"), 1, 2)
    errors = {name: _gram_error(A[0], run()[0]) for name, run in runners.items()}
    flops = _householder_flops(A[0])
    downdates = _downdates(A, arguments)
    rows = []
    for name, seconds in best_times(runners, arguments.rounds).items():
        roots, divisions = _roots_and_divisions(A[0], name)
        rows.append({
            "shape": shape, "type": dtype, "rotator": name, "µs": seconds / count * 1e6,
            "Gflop/s": flops * count / seconds / 1e9, "square roots": roots, "divisions": divisions,
            "error/ε": errors[name], **downdates.get(name, dict.fromkeys(_DOWNDATE_COLUMNS)),
        })  # fmt: skip
    return rows


def _downdates(A: Any, arguments: Namespace) -> dict[str, Row]:
    """For each rotator. A₋ is a part of A itself, halved, so that the difference is positive."""
    negative = max(A.shape[2] // 4, 1)
    both = np.concatenate([A, A[..., :negative] / 2], 2)
    runners = {
        name: partial(sqrtkf.triangularize, both, min(A.shape[1:]), name, negative=negative)
        for name in arguments.rotators
    }
    errors = {name: _gram_error(both[0], run()[0], negative) for name, run in runners.items()}
    return {
        name: dict(zip(_DOWNDATE_COLUMNS, (seconds / len(A) * 1e6, errors[name]), strict=True))
        for name, seconds in best_times(runners, arguments.rounds).items()
    }


def _householder_flops(A: Any) -> int:
    height, width = A.shape
    flops = sum(4 * (height - k) * (width - k) for k in range(min(height, width)))
    return 4 * flops if np.iscomplexobj(A) else flops


def _roots_and_divisions(A: Any, name: str) -> tuple[int | None, int | None]:
    """Only a staged rotator can be counted."""
    rotator = sqrtkf.ROTATORS.get(name)
    if rotator is None or not rotator.is_staged:
        return None, None
    return count_operations(A, min(A.shape), rotator)


def _gram_error(A: Any, B: Any, negative: int = 0) -> float:
    def signed(M: Any) -> Any:
        is_added = np.arange(M.shape[1]) < M.shape[1] - negative
        return np.where(is_added, M, -M).astype(np.clongdouble)

    before, after = (signed(M) @ M.conj().T for M in (A, B))
    return float(abs(after - before).max() / abs(before).max() / np.finfo(A.dtype).eps)
