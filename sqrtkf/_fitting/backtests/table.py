"""The rows of a backtest: by series, output, cutoff and date."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import ModelError, optional_module
from ..._base.numbers import Array
from ..._estimates.frames import stacked_index
from ..many.members import Member


class _Rows(NamedTuple):
    """Of one series."""

    name: Any
    dates: Any
    cutoffs: Any
    outputs: Array
    values: dict[str, Array]


def table_of(
    members: Sequence[Member], held_out: Array, windows: Sequence[dict[str, Array]], columns: Any
) -> Any:
    """Each window has arrays (series, steps, outputs), and has held out so many last steps."""
    pandas = optional_module("pandas")
    stacks = {name: np.stack([window[name] for window in windows], 1) for name in windows[0]}
    each = [
        _rows_of(member, held_out, {name: stack[place] for name, stack in stacks.items()})
        for place, member in enumerate(members)
        if len(member.y) > held_out[-1]
    ]
    if not each:
        raise ModelError(f"no series is longer than the horizon, {held_out[-1]}")
    names, dates, cutoffs, outputs, values = zip(*each, strict=True)
    table = pandas.DataFrame(
        {"cutoff": cutoffs[0].append(list(cutoffs[1:])).to_flat_index()}
        | {name: np.concatenate([own[name] for own in values]) for name in values[0]}
    )
    table = table.set_axis(stacked_index(names, dates))
    count = stacks["forecast"].shape[-1]
    if count == 1:
        return table
    return _with_level(table, pandas.Index(columns or range(count))[np.concatenate(outputs)])


def _rows_of(member: Member, held_out: Array, stacks: dict[str, Array]) -> _Rows:
    """`stacks` are (windows, steps, outputs). A window with no data before it is left out."""
    _, horizon, p = stacks["forecast"].shape
    is_there = held_out < len(member.y)
    firsts = len(member.y) - held_out[is_there]
    steps = np.add.outer(firsts, np.arange(horizon)).ravel()
    index = member.index
    if index is None:
        index = optional_module("pandas").RangeIndex(len(member.y))
    by_step = {"y": member.y[steps]} | {name: own[is_there] for name, own in stacks.items()}
    return _Rows(
        name=member.name,
        dates=index[np.tile(steps, p)],
        cutoffs=index[np.tile(firsts.repeat(horizon) - 1, p)],
        outputs=np.arange(p).repeat(len(steps)),
        values={name: own.reshape(-1, p).T.ravel() for name, own in by_step.items()},
    )


def _with_level(table: Any, outputs: Any) -> Any:
    """It follows that of the series."""
    last = table.index.nlevels
    table = table.set_index(outputs.rename("output"), append=True)
    return table.reorder_levels([0, last, *range(1, last)])
