"""`sqrtkf-bench exported`: the code, stack and digits of exported C on an emulated Cortex-M4."""

from __future__ import annotations

from argparse import Namespace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import sqrtkf

from ..problems import Problem, problems
from ..report import Report, Row, bars, progress
from ..workloads import named
from .machines import BOARD, Program

_SIZES = ("4,2", "15,6")
_PROBLEMS = {
    "float32": ("unstable F", "vague prior", "collinear 1e-02", "collinear 1e-04"),
    "float64": ("unstable F", "vague prior", "collinear 1e-04", "collinear 1e-08"),
}
_NOTE = (
    "Code is the bytes of the filter's own object file, with its tables, under -Os. Stack is the "
    "most bytes that a run touched. Digits are as in `accuracy`, for the worst of six variants."
)


def run(arguments: Namespace) -> Report:
    if missing := BOARD.missing():
        raise OSError(
            f"this needs {missing}; Debian has it in gcc-arm-none-eabi, libnewlib-arm-none-eabi "
            "and qemu-system-arm"
        )
    tables: dict[str, list[Row]] = {dtype: [] for dtype in arguments.types}
    for dtype, rotator in progress(list(product(arguments.types, arguments.rotators))):
        row: Row = {"rotator": rotator}
        for size in arguments.sizes or _SIZES:
            row |= _footprint(size, rotator, dtype)
        for name in _PROBLEMS[dtype]:
            row[name] = min(_digits(each, rotator) for each in problems(dtype)[name].variants)
        tables[dtype].append(row)

    def draw(figure: Any) -> None:
        code = f"code {(arguments.sizes or _SIZES)[0]}"
        rows = [row | {"type": dtype} for dtype, own in tables.items() for row in own]
        bars(figure.subplots(), rows, "type", "rotator", code)

    return Report(tables, [_NOTE], draw)


def _footprint(size: str, rotator: str, dtype: str) -> Row:
    w = named(size, 10, dtype)
    model = sqrtkf.Model(F=w.F, H=w.H, Q=w.Q, R=w.R, P0=w.P0)
    y = w.y.copy()
    y[1, 0] = np.nan  # which takes the longest way
    with TemporaryDirectory() as folder:
        program = Program(BOARD, model, Path(folder), rotator=rotator, precision=_precision(dtype))
        return {f"code {size}": program.code_bytes(), f"stack {size}": program.run(y).stack}


def _digits(problem: Problem, rotator: str) -> float:
    model = sqrtkf.Model(**problem.arguments)
    precision = _precision(problem.y.dtype.name)
    with TemporaryDirectory() as folder:
        out = Program(BOARD, model, Path(folder), rotator=rotator, precision=precision).run(
            problem.y
        )
    return round(problem.digits(out.mean[-1], out.cov[-1]), 1)


def _precision(dtype: str) -> str:
    return "single" if dtype == "float32" else "double"
