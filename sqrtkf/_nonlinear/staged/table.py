"""A program as a table that the kernel interprets, so that other programs need no compiling.

A row is an operation: its place in the `Vocabulary`, and its operands. Those are the rows of
earlier results, or for a source the place in it. The bits are those of the compiled program.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sqrtkf_kernels.programs import Program, run_program
from sqrtkf_kernels.staging import Matrix, Number, Record, Size, as_real, span, when

from ..._loop.context import Run
from .description import Vocabulary

_ALWAYS = {"x": 1, "u": 1, "constant": 1, "whole": 1, "add": 2, "sub": 2, "mul": 2, "div": 2}
"""A function may come to need any of these at another size."""
_ROW = 5
"""The entries of a row, which leave room for four operands."""


def vocabulary_of(program: Program) -> Vocabulary:
    operations, _ = program
    counts = {name: len(operands) for name, *operands in operations} | _ALWAYS
    return tuple(sorted(counts.items()))


def table_of(program: Program) -> dict[str, Any]:
    """The kernel's arguments."""
    operations, outputs = program
    codes = {name: code for code, (name, _) in enumerate(vocabulary_of(program))}
    rows = [(codes[name], *operands, 0, 0, 0)[:_ROW] for name, *operands in operations]
    return {
        "table": np.array([rows], np.int64),
        "table_outputs": np.array(outputs, np.int64).reshape(1, -1, 1),
    }


def run_table(
    run: Run, vocabulary: Vocabulary, sources: Mapping[str, Callable[[Any], Number]]
) -> Callable[[Size], Number]:
    """Gives a function that reads an output by its index."""
    table = run.stream("table")
    results = Matrix.new(table.length(1))
    for place in span(0, results.rows):
        row = table.at(0, place, _ROW)
        code = row[0]
        for candidate, (name, count) in enumerate(vocabulary):
            with when(code == candidate):
                results[place] = _result(name, count, row, results, sources)
    return lambda index: results[run.stream("table_outputs").at(0, index, 1)[0]]


def _result(
    name: str, count: int, row: Record, earlier: Matrix, sources: Mapping[str, Any]
) -> Number:
    """Of one operation with `count` operands."""
    if name == "whole":
        return as_real(row[1])
    if name in sources:
        return sources[name](row[1])
    operations = *(("operand", k) for k in range(count)), (name, *range(count))
    (result,) = run_program((operations, (count,)), {"operand": lambda k: earlier[row[1 + k]]})
    return result
