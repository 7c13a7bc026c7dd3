"""`backtest`: each window is a fit, or an extension of the one before, and a forecast."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..._base.containers import is_frame, tags_of
from ..._base.errors import ModelError, check_count
from ..._base.lazy import late_import
from ..._base.numbers import Array
from ..._base.schedule import Workers
from ..._calls.forecast import bounded
from ..._estimates.gaussian import Gaussian
from ..._run.options import OptionArguments
from ...models import Family
from ...models._regression import regressions_of, with_regressions
from ..answer import warn_of_failures
from ..each import progress_of
from ..many.fit import columns_of, fit_members
from ..many.frames import is_long
from ..many.members import Member, read_members
from ..many.named import named
from ..many.result import ManyFits
from ..many.tables import Collection, read_collection
from ..request import Request, checked_transform, warn_if_stacked
from .table import table_of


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
    plan = _Windows.of(horizon, windows, step)
    request = Request.of(y, True, max_evaluations, options, fixed, start, transform)
    is_many = _holds_many(family, y) if each is None else each
    collection = read_collection(y, "y") if is_many else _alone(y, plan)
    members = read_members(family, collection)
    if not is_many:
        _check_alone(members[0], plan, request.power)

    run = _Run(members, columns_of(collection), request, is_many)
    forecasts = [bounded(ahead, level, request.power) for ahead in run.forecasts(plan, refit)]
    table = table_of(members, plan.held_out, forecasts, run.columns)
    backtest_frame = late_import("_fitting.backtests.frame").Backtest
    return backtest_frame(table if is_many else table.droplevel("series"))


class _Windows(NamedTuple):
    horizon: int
    step: int
    held_out: Array
    """For each window, how many last steps its fit does not see."""

    @classmethod
    def of(cls, horizon: Any, count: Any, step: Any) -> _Windows:
        horizon = check_count("horizon", horizon, 1)
        step = horizon if step is None else check_count("step", step, 1)
        return cls(
            horizon, step, horizon + step * np.arange(check_count("windows", count, 1))[::-1]
        )


class _Run(NamedTuple):
    members: Sequence[Member]
    columns: Any
    request: Request
    is_many: bool

    def forecasts(self, plan: _Windows, refit: bool) -> Iterator[Gaussian]:
        members = self.members
        found: Any = None
        with progress_of(self.request, len(members) * len(plan.held_out)) as progress:
            for window, held_out in enumerate(plan.held_out.tolist(), 1):
                if refit or found is None:
                    found = self._fit(window, held_out, progress)
                else:
                    found = found.extend(*_stretch(members, held_out + plan.step, plan.step))
                    progress.advance(len(members))
                _, X = _stretch(members, held_out, plan.horizon)
                yield found.forecast(plan.horizon, X).observations

    def _fit(self, window: int, held_out: int, progress: Workers) -> ManyFits:
        found = fit_members(_before(self.members, held_out), self.columns, self.request, progress)
        if not self.is_many and np.isnan(found.loglik[0]):
            raise ModelError(f"the fit of window {window} {found.message[0]}")
        warn_of_failures(found if self.is_many else found[0], found.series, f"window {window}: ")
        return found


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


def _alone(y: Any, plan: _Windows) -> Collection:
    warn_if_stacked(y)
    series = named("y", y, "y")
    if plan.held_out[0] >= len(series.values) and not series.fault:
        raise ModelError(
            f"the windows take {plan.held_out[0]} steps, and y has only {len(series.values)}; "
            "some must be left to fit"
        )
    return Collection([series], are_named=False)


def _check_alone(member: Member, plan: _Windows, power: float | None) -> None:
    if member.fault:
        raise ModelError(member.fault)
    checked_transform(member.y[: -plan.horizon], power, member.index)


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
            earlier = [part.with_rows(part.X[:-held_out]) for part in regressions_of(member.family)]
            families[key] = with_regressions(member.family, earlier)
        shortened.append(Member(member.name, member.y[:-held_out], None, families[key]))
    return shortened


def _stretch(members: Sequence[Member], back: int, steps: int) -> tuple[dict[Any, Array], Any]:
    """y and X of the steps that begin so far `back` from each series' end."""
    rows = slice(-back, steps - back or None)
    present = [member for member in members if not member.fault and len(member.y) > back]
    regressions = [regressions_of(member.family) for member in present]
    X: list[Any] = []
    for parts in zip(*regressions, strict=True):
        if all(part is parts[0] for part in parts):  # one table keeps the series in their groups
            X.append(parts[0].X[rows])
        else:
            X.append({one.name: part.X[rows] for one, part in zip(present, parts, strict=True)})
    y = {member.name: member.y[rows] for member in present}
    return y, X if len(X) > 1 else next(iter(X), None)
