"""`fit` for many series. Those with the same family and length are searched together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.containers import is_dask, is_dask_table
from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._base.schedule import Workers
from ..._estimates.box_cox import transformed
from ..._run.options import read_options
from ...models import Family
from ...models._auto_arima import automatic_part
from ..answer import warn_of_failures
from ..batched.checks import check_family, collinearities
from ..batched.fit import SERIES_AT_ONCE, Job, read_fixed, read_start
from ..each import even_groups, grouped, in_turn, on_dask, progress_of
from ..orders.choice import Choice, check_request, choose
from ..request import Request, fault_in_domain
from .groups import Group, Grouping, Roster
from .members import Member, read_members, warn_of_series
from .result import ManyFits
from .tables import Collection, read_collection

_CHOSEN_AT_ONCE = 128
"""The orders of so many series take about a second."""


class _Entry(NamedTuple):
    """A member that is ready to be fitted."""

    place: int
    y: Array
    """On the scale of the fit."""
    family: Family
    start: Any


class _Outcome(NamedTuple):
    """Of a task. The dicts go by the members' places."""

    groups: list[Group]
    faults: dict[int, str]
    collinearities: dict[int, str]
    candidates: dict[int, Array]


def fit_many(family: Family, request: Request) -> ManyFits:
    collection = read_collection(request.y, "y")
    members = read_members(family, collection)
    with progress_of(request, len(members)) as progress:
        found = fit_members(members, columns_of(collection), request, progress)
    warn_of_failures(found, found.series)
    return found


def columns_of(collection: Collection) -> list[Any] | None:
    """The names of the outputs, if all series agree on them."""
    first, *others = [one.columns for one in collection.series if not one.fault] or [None]
    return first if all(columns == first for columns in others) else None


def fit_members(
    members: Sequence[Member], columns: Any, request: Request, progress: Workers
) -> ManyFits:
    """It warns only of collinear regressors."""
    entries, faults = _entries(members, request)
    progress.advance(len(faults))
    if automatic_part(members[0].family):
        check_request(members[0].family, request)

    outcome = _fit_entries(entries, request, progress)
    collinear = sorted(outcome.collinearities.items())
    warn_of_series({members[place].name: f"y {fault}" for place, fault in collinear})
    roster = Roster(
        names=tuple(member.name for member in members),
        indexes=[member.index for member in members],
        lengths=[len(member.y) for member in members],
        columns=columns,
        faults=faults | outcome.faults,
        power=request.power,
    )
    return ManyFits(Grouping(roster, outcome.groups), outcome.candidates or None)


def _fit_entries(entries: list[_Entry], request: Request, progress: Workers) -> _Outcome:
    """In tasks of similar lengths."""
    whole = _Outcome([], {}, {}, {})
    if not entries:
        return whole
    entries.sort(key=lambda entry: len(entry.y))
    size = _CHOSEN_AT_ONCE if automatic_part(entries[0].family) else SERIES_AT_ONCE
    is_on_dask = is_dask(request.y) or is_dask_table(request.y)
    if is_on_dask:  # a task for each of its blocks, or more
        size = min(size, math.ceil(len(entries) / request.y.npartitions))
    tasks = [entries[own.start : own.stop] for own in even_groups(len(entries), size)]
    quiet = request._replace(y=None, start=None, each=True, options=request.quiet_options)
    work = partial(_fit_task, quiet)
    for outcome in on_dask(work, tasks) if is_on_dask else in_turn(work, tasks, progress):
        whole.groups.extend(outcome.groups)
        whole.faults.update(outcome.faults)
        whole.collinearities.update(outcome.collinearities)
        whole.candidates.update(outcome.candidates)
    return whole


def _entries(members: Sequence[Member], request: Request) -> tuple[list[_Entry], dict[int, str]]:
    """Those that can be fitted, and the faults of the others."""
    starts = _starts(request.start, members)
    entries = []
    faults = {}
    for place, member in enumerate(members):
        fault = member.fault or ("" if len(member.y) else "y is too short: it has no values")
        if not fault and request.power is not None:
            fault = fault_in_domain(member.y, request.power, member.index) or ""
        if fault:
            faults[place] = fault
        else:
            y = transformed(member.y, request.power)
            entries.append(_Entry(place, y, member.family, starts[place]))
    return entries, faults


def _starts(given: Any, members: Sequence[Member]) -> list[Any]:
    """For each member. An earlier `ManyFits` goes by the series' names."""
    if isinstance(given, ManyFits):
        rows = dict(zip(given.series, given.params.tolist(), strict=True))
        return [_Earlier(given.names, rows.get(member.name)) for member in members]
    params = getattr(given, "params", given)
    if given is None or hasattr(params, "items") or np.ndim(params) < 2:
        return [given] * len(members)
    if len(params) != len(members):
        raise ModelError(f"start has rows for {len(params)} series, and y has {len(members)}")
    return list(np.asarray(params))


class _Earlier(NamedTuple):
    """As `read_start` takes a result."""

    names: tuple[str, ...]
    row: list[float] | None

    @property
    def params(self) -> Any:
        return [np.nan] * len(self.names) if self.row is None else self.row


def _fit_task(request: Request, entries: Sequence[_Entry]) -> _Outcome:
    outcome = _Outcome([], {}, {}, {})
    if automatic_part(entries[0].family) is None:
        for group in grouped(entries, lambda entry: (id(entry.family), len(entry.y))):
            _fit_as_given(group, request, outcome)
        return outcome

    options = read_options(request.options)
    choices = choose([entry.y for entry in entries], [entry.family for entry in entries], options)
    chosen = []
    for entry, choice in zip(entries, choices, strict=True):
        if isinstance(choice, Choice):
            outcome.candidates[entry.place] = choice.candidates
            chosen.append((entry, choice))
        else:
            outcome.faults[entry.place] = choice
    for pairs in grouped(chosen, lambda pair: (id(pair[0].family), len(pair[0].y), pair[1].key)):
        _, first = pairs[0]
        start = np.array([choice.params for _, choice in pairs])
        job = Job(first.family, request, first.fixed)
        _fit_group([entry for entry, _ in pairs], job, start, outcome)
    return outcome


def _fit_as_given(entries: Sequence[_Entry], request: Request, outcome: _Outcome) -> None:
    first = entries[0]
    family = first.family.for_outputs(first.y.shape[1])
    check_family(family, first.y[None], None)
    start = None
    if first.start is not None:
        start = np.concatenate([read_start(entry.start, family.names, 1) for entry in entries])  # type: ignore[misc]
    _fit_group(
        entries, Job(family, request, read_fixed(request.fixed, family.names)), start, outcome
    )


def _fit_group(entries: Sequence[_Entry], job: Job, start: Array | None, outcome: _Outcome) -> None:
    y = np.array([entry.y for entry in entries])
    places = np.array([entry.place for entry in entries])
    solutions = job.solutions(y, start)
    for series, fault in collinearities(job.family, solutions.is_undetermined).items():
        outcome.collinearities[int(places[series])] = fault
    outcome.groups.append(Group(places, job.result_for_each(y, solutions)))
