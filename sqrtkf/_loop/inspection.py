"""Copies of the arrays before and after their rotation, for `sqrtkf.inspect_step`."""

from __future__ import annotations

from sqrtkf_kernels.staging import Record, Size, span

from ..arrays import Row, Stage
from ..arrays._rows import NOISE
from .block_array import COLUMNS, BlockArray
from .context import Step
from .variant import Role


def shown_rows(stage: Stage) -> tuple[Row, ...]:
    """The stage's own, and the row from which Kb and Qt are read if it has a time update."""
    return stage.rows if stage.kind == "measurement" else (*stage.rows, NOISE)


class Recorder:
    """Writes arrays one below the other into the "arrays" output, each followed by its weights."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self._top: Size = 0

    def note(self, array: BlockArray) -> None:
        if self._step.variant.role is not Role.INSPECT:
            return
        stream = self._step.run.stream("arrays")
        out = self._step.record("arrays", stream.length(2), stream.length(3))
        for row in shown_rows(array.stage):
            self._write_row(out, array, row)
        self._write_weights(out, array)

    def _write_row(self, out: Record, array: BlockArray, row: Row) -> None:
        left: Size = 0
        for column in COLUMNS[array.stage.kind]:
            block = array[row, column]
            for j in span(0, block.columns):
                for i in span(0, block.rows):
                    out[self._top + i, left + j] = block[i, j]
            left += block.columns
        self._top += block.rows

    def _write_weights(self, out: Record, array: BlockArray) -> None:
        any_row = array.stage.rows[0]
        left: Size = 0
        for column in COLUMNS[array.stage.kind]:
            width = array[any_row, column].columns
            for j in span(0, width):
                out[self._top, left + j] = array.weights(column)[j]
            left += width
        self._top += 1
