"""Forecasts from several points of the past, beside what then happened."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from .._base.containers import is_frame, tags_of
from .._base.errors import ModelError, check_count, optional_module
from .._base.lazy import late_import
from .._base.numbers import Array
from .._calls.forecast import bounded
from .._estimates.box_cox import read_power
from .._estimates.frames import stacked_index
from .._run.options import OptionArguments
from ..models import Family
from ..models._family import family_of
from ..models._regression import regressions_of
from .answer import warn_of_failures
from .each import progress_of
from .many.fit import columns_of, fit_members
from .many.members import Member, read_members
from .many.tables import Collection, is_long, named, read_collection
from .request import Request


def backtest(
    family: Family,
    y: Any,
    *,
    horizon: int,
    windows: int,
    step: int | None = None,
    refit: bool = True,
    level: float = 0.95,
    each: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    start: Any = None,
    transform: str | float | None = None,
    max_evaluations: int | None = None,
    **options: Unpack[OptionArguments],
) -> Any:
    """A pandas DataFrame of `cutoff`, `y`, `forecast`, `lower` and `upper`, by date.

    Each of the `windows` forecasts `horizon` steps from the data up to its cutoff. They are `step`
    apart, which is the horizon by default, and the last ends with y. Without `refit`, the first
    one's parameters serve for all. Many series get a level of the index; `each` says whether y
    holds many, if its form does not. The other arguments are those of `fit`.
    """
    if not isinstance(family, Family):
        raise ModelError(f"backtest needs a family from sqrtkf.models; got {family!r}")
    horizon = check_count("horizon", horizon, 1)
    windows = check_count("windows", windows, 1)
    step = horizon if step is None else check_count("step", step, 1)
    if max_evaluations is not None:
        max_evaluations = check_count("max_evaluations", max_evaluations, 1)
    request = Request(y, True, max_evaluations, options, fixed, start, read_power(transform))

    is_many = _holds_many(family, y) if each is None else each
    collection = read_collection(y, "y") if is_many else Collection([named("y", y, "y")], False)
    members = read_members(family, collection)
    held_out = [horizon + step * later for later in reversed(range(windows))]
    if not is_many:
        _check_one(members[0], held_out[0])

    columns = columns_of(collection)
    forecasts = []
    with progress_of(request, len(members) * windows) as progress:
        for window, count in enumerate(held_out):
            if refit or not window:
                found = fit_members(_before(members, count), columns, request, progress)
                if not is_many and np.isnan(found.loglik[0]):
                    raise ModelError(f"the fit of window {window + 1} {found.message[0]}")
                warn_of_failures(found, found.series)
            else:
                found = found.extend(*_stretch(members, count + step, step))
                progress.advance(len(members))
            _, X = _stretch(members, count, horizon)
            forecasts.append(bounded(found.forecast(horizon, X).observations, level, request.power))
    table = _frame(members, held_out, forecasts, columns)
    framed = late_import("_fitting.backtest_frame").Backtest
    return framed(table if is_many else table.droplevel("series"))


def _holds_many(family: Family, y: Any) -> bool:
    if isinstance(y, list | tuple):
        is_table = all(part.takes_many_outputs for part in family.parts)
        return len(y) > 0 and np.ndim(y[0]) > is_table
    if isinstance(y, Mapping) or hasattr(y, "npartitions") or getattr(y, "ndim", 0) == 3:
        return getattr(y, "ndim", 3) != 1
    if is_long(y):
        return True
    is_wide = is_frame(y) and len(tags_of(y).columns or ()) > 1
    return is_wide and not all(part.takes_many_outputs for part in family.parts)


def _check_one(member: Member, held_out: int) -> None:
    if member.fault:
        raise ModelError(member.fault)
    if held_out >= len(member.y):
        raise ModelError(
            f"the windows take {held_out} steps, and y has only {len(member.y)}; "
            "some must be left to fit"
        )


def _before(members: Sequence[Member], held_out: int) -> list[Member]:
    """Without their last steps, and without labels, since the table takes those from y itself."""
    families: dict[int, Family] = {}
    shortened = []
    for member in members:
        if member.fault or len(member.y) <= held_out:
            fault = member.fault or f"y is too short to leave out {held_out} steps"
            shortened.append(member._replace(fault=fault, index=None))
            continue
        key = id(member.family)
        if key not in families:
            own = {
                part: part.with_rows(part.X[:-held_out]) for part in regressions_of(member.family)
            }
            families[key] = family_of([own.get(part, part) for part in member.family.parts])  # type: ignore[call-overload]
        shortened.append(Member(member.name, member.y[:-held_out], None, families[key]))
    return shortened


def _stretch(members: Sequence[Member], back: int, steps: int) -> tuple[dict[Any, Array], Any]:
    """y and X of the steps that begin so far `back` from each series' end."""
    rows = slice(-back, steps - back or None)
    present = [member for member in members if not member.fault and len(member.y) > back]
    shared: dict[int, Array] = {}
    by_regression: list[dict[Any, Array]] = [{} for _ in regressions_of(members[0].family)]
    for member in present:
        for tables, part in zip(by_regression, regressions_of(member.family), strict=True):
            tables[member.name] = shared.setdefault(id(part), part.X[rows])
    X = by_regression if len(by_regression) > 1 else next(iter(by_regression), None)
    return {member.name: member.y[rows] for member in present}, X


def _frame(
    members: Sequence[Member], held_out: list[int], forecasts: list[dict[str, Array]], columns: Any
) -> Any:
    """By series, any output, cutoff and date. A window that begins before a series is left out."""
    pandas = optional_module("pandas")
    stacks = {name: np.stack([one[name] for one in forecasts], 1) for name in forecasts[0]}
    _, _, horizon, p = stacks["forecast"].shape
    names, dates, cutoffs, outputs = [], [], [], []
    values: dict[str, list[Array]] = {name: [] for name in ("y", *stacks)}
    for place, member in enumerate(members):
        starts = len(member.y) - np.array(held_out)
        is_there = starts > 0
        if not is_there.any():
            continue
        rows = np.add.outer(starts[is_there], np.arange(horizon)).ravel()
        index = pandas.RangeIndex(len(member.y)) if member.index is None else member.index
        names.append(member.name)
        dates.append(index[np.tile(rows, p)])
        cutoffs.append(index[np.tile(starts[is_there].repeat(horizon) - 1, p)])
        outputs.append(np.arange(p).repeat(len(rows)))
        values["y"].append(member.y[rows].T.ravel())
        for name, stack in stacks.items():
            values[name].append(stack[place, is_there].reshape(-1, p).T.ravel())
    if not names:
        raise ModelError(f"no series is longer than the horizon, {horizon}")

    table = pandas.DataFrame(
        {"cutoff": cutoffs[0].append(cutoffs[1:]).to_flat_index()}
        | {name: np.concatenate(parts) for name, parts in values.items()}
    ).set_axis(stacked_index(names, dates))
    if p == 1:
        return table
    level = pandas.Index(columns or range(p), name="output")[np.concatenate(outputs)]
    last = table.index.nlevels
    return table.set_index(level, append=True).reorder_levels([0, last, *range(1, last)])
