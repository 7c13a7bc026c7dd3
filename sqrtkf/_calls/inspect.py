"""The arrays of one step, by named block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqrtkf_kernels.rotator import Rotator

from .._base.errors import ModelError, check_count
from .._base.numbers import Array, adjoint
from .._base.pickles import public_class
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
from .slices import consecutive_slices

_CLEARED: dict[Row, set[str]] = {
    C1: {"n", "m"},
    C2: {"m"},
    I0: set(),
    I1: {"p"},
    I2: {"p", "n"},
    I2q: {"p", "n"},
}
"""The block columns in which a pivot row ends as zero."""


@public_class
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
        by_number = dict(enumerate(self.columns.values()))
        columns: dict[Any, slice] = {**self.columns, **by_number}
        if row not in self.rows or column not in (None, *columns):
            raise KeyError(f"no block {key!r}; rows are {[*self.rows]}, columns {[*self.columns]}")
        return self.matrix[self.rows[row], columns.get(column, slice(None))]

    def __repr__(self) -> str:
        lines = []
        for name in self.rows:
            for i in range(len(self[name])):
                cells = (" ".join(f"{x:10.4g}" for x in self[name, c][i]) for c in self.columns)
                label = name if i == 0 else ""
                lines.append(f"{label:4}" + " |".join(cells))
        return "\n".join(lines)


@public_class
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


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class StepArrays:
    """What `inspect_step` gives: one stage, or a measurement and a time stage.

    Kb = Q G' P+⁻¹ and Qt = Q - Kb G Q are the gain and covariance of u given the next state.
    Under forgetting, the arrays hold √λ Qh and end with √λ P+h, which the filter then scales.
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
    sizes = {"p": model.p, "n": model.n, "m": model.m, "1": 1}
    stages = runner.plan.builder.stages
    record = _record_step(runner, y, step, sizes)
    arrays = []
    for stage in stages:
        raw_pre, record = _take(record, stage, sizes)
        raw_post, record = _take(record, stage, sizes)
        arrays.append(_stage_arrays(stage, raw_pre, raw_post))
    Kb, Qt = _noise_given_next_state(stages[-1], arrays[-1].post)
    return StepArrays(tuple(map(_without_noise_rows, arrays)), Kb, Qt / runner.model.forgetting)


def _record_step(runner: Runner, y: Any, step: int, sizes: dict[str, int]) -> Array:
    """Each stage's pre-array and post-array, one below the other, each followed by its weights."""
    plan = runner.plan
    height = 0
    for stage in plan.builder.stages:
        array_height = sum(sizes[row.height] for row in shown_rows(stage))
        height += 2 * (array_height + 1)
    record = np.zeros((height, sizes["p"] + sizes["n"] + sizes["m"]), plan.dtype)

    # Unlike the filter, this runner leaves G and Qh apart, as the paper does.
    showing = Runner(runner.model, y, plan.options._replace(rotator=plan.rotator), Purpose.SHOW)
    segment = Segment(step, step + 1, members=np.zeros(1, np.int64))
    with runner.workers() as workers:
        state = _state_at(runner, step)
        code = showing.engine.forward(Role.INSPECT, records=True, sized=False)
        showing.launch(code, segment, {**state, "arrays": record[None, None]}, workers)
    return record


def _state_at(runner: Runner, step: int) -> StateArrays:
    """The filter's state as this step begins."""
    state = runner.new_state()
    with runner.workers() as workers:
        for segment in runner.segments(state, workers):
            if segment.start < step:
                part = segment._replace(stop=min(segment.stop, step), is_last=segment.stop >= step)
                runner.advance(part, state, {}, workers)
            if segment.stop > step:
                break
    # `segment` now holds the step. The diffuse phase may have ended earlier within it.
    if segment.diffuse and (step == 0 or is_diffuse(state, 0)):
        raise ModelError(f"step {step} is in the diffuse phase, where the arrays are not finite")
    if segment.diffuse and runner.plan.builder.uses(D):
        add_information_form(state, segment.members, runner.plan.builder, step)
    return state


def _take(record: Array, stage: Stage, sizes: dict[str, int]) -> tuple[Blocks, Array]:
    """The array at the top of the record, and the rest of the record."""
    heights = {row.name: sizes[row.height] for row in shown_rows(stage)}
    widths = {column: sizes[column] for column in COLUMNS[stage.kind]}
    height = sum(heights.values())
    width = sum(widths.values())
    blocks = Blocks(
        matrix=record[:height, :width].copy(),
        weights=record[height, :width].real.copy(),
        rows=_named_slices(heights),
        columns=_named_slices(widths),
    )
    return blocks, record[height + 1 :]


def _named_slices(lengths: dict[str, int]) -> dict[str, slice]:
    return dict(zip(lengths, consecutive_slices(lengths.values()), strict=True))


def _stage_arrays(stage: Stage, raw_pre: Blocks, raw_post: Blocks) -> StageArrays:
    # A rotator need not write the zeros that it makes.
    for row in stage.pivots:
        for column in _CLEARED[row] & raw_post.columns.keys():
            raw_post[row.name, column][...] = 0
    pre = _as_in_paper(raw_pre, stage)
    post = _as_in_paper(raw_post, stage)
    return StageArrays(stage.kind, pre, post, raw_pre, raw_post)


def _as_in_paper(raw: Blocks, stage: Stage) -> Blocks:
    """Without weights, and with the last block column, which no pivot may fix, triangular."""
    blocks = Blocks(raw.matrix.copy(), np.ones_like(raw.weights), raw.rows, raw.columns)
    for row in shown_rows(stage):
        power = 0.5 if row.family == "covariance" else -0.5
        blocks[row.name][...] *= raw.weights**power
    if C2 in stage.pivots and not raw["C2", "m"].any():
        # With the noise row on top, the rotation makes its block triangular.
        last_column = blocks.matrix[:, raw.columns["m"]]
        noise = blocks[NOISE.name, "m"]
        last_column[...] = triangularize(np.vstack([noise, last_column]))[len(noise) :]
    return blocks


def _noise_given_next_state(stage: Stage, post: Blocks) -> tuple[Array, Array]:
    """Kb and Qt, from the noise row of the last post-array, which ends with [Kb Ph+, Qth]."""
    # Row I1 has the adjoint of the inverse of Ph+, and row C2 has Ph+ itself.
    Ph_inverse = adjoint(post["I1", "n"]) if I1 in stage.rows else np.linalg.pinv(post["C2", "n"])
    Kb = post[NOISE.name, "n"] @ Ph_inverse
    Qth = post[NOISE.name, "m"]
    return Kb, Qth @ adjoint(Qth)


def _without_noise_rows(arrays: StageArrays) -> StageArrays:
    """The paper has no noise row, which is carried only for Kb and Qt."""

    def trimmed(blocks: Blocks) -> Blocks:
        rows = {name: part for name, part in blocks.rows.items() if name != NOISE.name}
        height = max(part.stop for part in rows.values())
        return Blocks(blocks.matrix[:height], blocks.weights, rows, blocks.columns)

    return StageArrays(
        kind=arrays.kind,
        pre=trimmed(arrays.pre),
        post=trimmed(arrays.post),
        raw_pre=trimmed(arrays.raw_pre),
        raw_post=trimmed(arrays.raw_post),
    )
