"""Copies of the arrays before and after their rotation, for `sqrtkf.inspect_step`."""

from __future__ import annotations

from typing import Any

from sqrtkf_kernels.staging import Size, span

from ..arrays import Row, Stage
from ..arrays._rows import NOISE
from .block_array import COLUMNS, BlockArray
from .context import Step
from .variant import Role


def shown_rows(stage: Stage) -> tuple[Row, ...]:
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
        rows: list[Any] = [*shown_rows(array.stage), None]
        for row in rows:
            left: Size = 0
            for column in COLUMNS[array.stage.kind]:
                block = array[row or rows[0], column]
                height = block.rows if row else 1
                for j in span(0, block.columns):
                    for i in span(0, height):
                        value = block[i, j] if row else array.weights(column)[j]
                        out[self._top + i, left + j] = value
                left += block.columns
            self._top += height
