"""The arrays of one step, by named block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqrtkf_kernels.rotator import Rotator

from .._base.errors import ModelError, check_count
from .._base.numbers import Array, adjoint
from .._base.triangularize import triangularize
from .._loop.block_array import COLUMNS
from .._loop.inspection import shown_rows
from .._loop.variant import Role
from .._model.model import Model
from .._run.diffuse import is_diffuse
from .._run.information import add_information_form
from .._run.options import read_options
from .._run.plan import Purpose
from .._run.runner import Runner
from .._run.segment import Segment
from .._run.state import StateArrays
from ..arrays import C1, C2, I0, I1, I2, Builder, D, I2q, Row, Stage
from ..arrays._rows import NOISE

_CLEARED = {C1: "nm", C2: "m", I1: "p", I2: "pn", I2q: "pn", I0: ""}
"""The block columns in which a pivot row ends as zero."""


@dataclass(frozen=True, eq=False, repr=False)
class Blocks:
    """An array in blocks: `a["C1"]` is a block row, and `a["C1", "n"]` or `a["C1", 1]` a block.

    Block columns go by their widths, "p", "n" and "m". Covariance rows stand for themselves times
    √weights, and information rows for themselves divided by it.
    """

    matrix: Array
    weights: Array
    rows: dict[str, slice]
    columns: dict[str, slice]

    def __getitem__(self, key: str | tuple[str, str | int]) -> Array:
        row, column = key if isinstance(key, tuple) else (key, None)
        columns: dict[Any, slice] = {**self.columns, **dict(enumerate(self.columns.values()))}
        if row not in self.rows or column not in (None, *columns):
            raise KeyError(f"no block {key!r}; rows are {[*self.rows]}, columns {[*self.columns]}")
        return self.matrix[self.rows[row], columns.get(column, slice(None))]

    def __repr__(self) -> str:
        lines = []
        for name in self.rows:
            for i in range(len(self[name])):
                cells = (" ".join(f"{x:10.4g}" for x in self[name, c][i]) for c in self.columns)
                lines.append(f"{'' if i else name:4}" + " |".join(cells))
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class StageArrays:
    """One rotation. `pre` and `post` are as in the paper, whatever the rotator.

    `raw_pre` and `raw_post` hold the very numbers that a weighted rotator took and left.
    """

    kind: str
    pre: Blocks
    post: Blocks
    raw_pre: Blocks
    raw_post: Blocks


@dataclass(frozen=True, eq=False, repr=False)
class StepArrays:
    """What `inspect_step` gives: one stage, or a measurement and a time stage.

    Kb = Q G' P+⁻¹ and Qt = Q - Kb G Q are the gain and covariance of u given the next state.
    """

    stages: tuple[StageArrays, ...]
    Kb: Array
    Qt: Array

    @property
    def pre(self) -> Blocks:
        """The pre-array of the first stage."""
        return self.stages[0].pre

    @property
    def post(self) -> Blocks:
        """The post-array of the last stage."""
        return self.stages[-1].post

    def __repr__(self) -> str:
        return "\n".join(
            f"{stage.kind} {name}-array\n{getattr(stage, name)}"
            for stage in self.stages
            for name in ("pre", "post")
        )


def inspect_step(
    model: Model,
    y: Any,
    step: int = 0,
    *,
    algorithm: str | Builder = "auto",
    rotator: str | Rotator = "auto",
    precision: Any = "auto",
) -> StepArrays:
    """Filter one series up to `step`, and show that step's arrays before and after rotation."""
    options = read_options({"algorithm": algorithm, "rotator": rotator, "precision": precision})
    options = options._replace(specialize=False, shortcuts=False)
    runner = Runner(model, y, options)
    if runner.plan.batched or check_count("step", step) >= runner.plan.steps:
        raise ModelError(
            f"y must be one series that reaches step {step}; got shape {runner.y.shape}"
        )
    stages, sizes = runner.plan.builder.stages, {"p": model.p, "n": model.n, "m": model.m, "1": 1}
    height = sum(2 + 2 * sum(sizes[row.height] for row in shown_rows(stage)) for stage in stages)
    recorded = np.zeros((height, model.p + model.n + model.m), runner.plan.dtype)
    whole = Runner(model, y, options._replace(rotator=runner.plan.rotator), Purpose.SHOW)
    with runner.workers() as workers:
        state, this = _state_at(runner, step), Segment(step, step + 1, np.zeros(1, np.int64))
        code = whole.engine.forward(Role.INSPECT, records=True, sized=False)
        whole.launch(code, this, {**state, "arrays": recorded[None, None]}, workers)
    shown = []
    for stage in stages:
        raw_pre, recorded = _take(recorded, stage, sizes)
        raw_post, recorded = _take(recorded, stage, sizes)
        for row in stage.pivots:
            for column in set(_CLEARED[row]) & raw_post.columns.keys():
                raw_post[row.name, column][...] = 0
        pre, post = _as_in_paper(raw_pre, stage), _as_in_paper(raw_post, stage)
        shown.append(StageArrays(stage.kind, *map(_without_noise, (pre, post, raw_pre, raw_post))))
    inverse = adjoint(post["I1", "n"]) if I1 in stage.rows else np.linalg.pinv(post["C2", "n"])
    Kb, rest = post[NOISE.name, "n"] @ inverse, post[NOISE.name, "m"]
    return StepArrays(tuple(shown), Kb, rest @ adjoint(rest))


def _state_at(runner: Runner, step: int) -> StateArrays:
    state = runner.new_state()
    with runner.workers() as workers:
        for segment in runner.segments(state, workers):
            if segment.start < step:
                part = segment._replace(stop=min(segment.stop, step), is_last=segment.stop >= step)
                runner.advance(part, state, {}, workers)
            if segment.stop > step:
                break
    if segment.diffuse and (not step or is_diffuse(state, 0)):
        raise ModelError(f"step {step} is in the diffuse phase, where the arrays are not finite")
    if segment.diffuse and runner.plan.builder.uses(D):
        add_information_form(state, segment.members, runner.plan.builder, step)
    return state


def _slices(lengths: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum([*lengths.values()]).tolist()
    return {
        name: slice(end - size, end)
        for (name, size), end in zip(lengths.items(), ends, strict=True)
    }


def _take(recorded: Array, stage: Stage, sizes: dict[str, int]) -> tuple[Blocks, Array]:
    """The array at the top of the record, and the rest of the record."""
    heights = {row.name: sizes[row.height] for row in shown_rows(stage)}
    widths = {column: sizes[column] for column in COLUMNS[stage.kind]}
    height, width = sum(heights.values()), sum(widths.values())
    matrix, weights = recorded[:height, :width].copy(), recorded[height, :width].real.copy()
    return Blocks(matrix, weights, _slices(heights), _slices(widths)), recorded[height + 1 :]


def _as_in_paper(raw: Blocks, stage: Stage) -> Blocks:
    """Without weights, and with the last block column, which no pivot may fix, triangular."""
    blocks = Blocks(raw.matrix.copy(), np.ones_like(raw.weights), raw.rows, raw.columns)
    rows: tuple[Row, ...] = shown_rows(stage)
    for row in rows:
        blocks[row.name][...] *= raw.weights ** (0.5 if row.family == "covariance" else -0.5)
    if C2 in stage.pivots and not raw["C2", "m"].any():
        last, noise = blocks.matrix[:, raw.columns["m"]], blocks[NOISE.name, "m"]
        last[...] = triangularize(np.vstack([noise, last]))[len(noise) :]
    return blocks


def _without_noise(blocks: Blocks) -> Blocks:
    rows = {name: part for name, part in blocks.rows.items() if name != NOISE.name}
    height = max(part.stop for part in rows.values())
    return Blocks(blocks.matrix[:height], blocks.weights, rows, blocks.columns)
