"""The data of a fit, and what `extend` appends to it without copying any."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.containers import are_comparable
from .._base.errors import ModelError
from .._base.numbers import Array
from .._estimates.calendar import following
from .._estimates.gaussian import Gaussian, labels_of, relabelled
from .._estimates.labels import Labels
from .._estimates.regularity import dates_of, has_breaks, irregularity, written

_LABELS_KEPT = 400
"""At the end of the data. A year of days shows any calendar."""


class FitData(NamedTuple):
    """What a fit was given, on the scale of any transform."""

    y: Array
    index: Any  # type: ignore[assignment]
    columns: list[Any] | None
    options: dict[str, Any]


class End(NamedTuple):
    """All that a forecast or an extension needs of the data."""

    state: Gaussian
    index: Any  # type: ignore[assignment]
    """Of all the steps, or of the last ones."""
    steps: int

    def labelled_state(self, columns: list[Any] | None) -> Gaussian:
        own = labels_of(self.state)
        if own is not None and own.times is not None:  # a forecast goes on from its time
            return relabelled(self.state, own._replace(columns=columns))
        index = self.index
        # Step numbers count from the start of the data, which the last labels do not show.
        if index is not None and len(index) < self.steps and following(index, 1) is None:
            index = None
        position = self.steps if index is None else len(index)
        return relabelled(self.state, Labels(index, position, columns))

    def after(self, state: Gaussian, index: Any, steps: int) -> End:
        """Once so many more steps, with this index, have led to this state."""
        recent = None if index is None else _in_numpy(last_labels(self.index)).append(index)
        return End(state, recent, self.steps + steps)


class Appended(NamedTuple):
    """The steps of one extension, as a link of a chain."""

    earlier: Appended | None
    y: Array
    index: Any  # type: ignore[assignment]
    regressors: list[Array]
    """For each regression of a family, a nonlinear model's inputs, or a continuous one's times."""

    def in_order(self) -> list[Appended]:
        links = [self]
        while (earlier := links[-1].earlier) is not None:
            links.append(earlier)
        return links[::-1]


def joined_data(first: FitData, links: Sequence[Appended]) -> FitData:
    y = np.concatenate([first.y, *(link.y for link in links)], step_axis(first.y))
    indexes = [link.index for link in links]
    is_labelled = all(index is not None for index in (first.index, *indexes))
    options = first.options
    if options.get("inputs") is not None:
        inputs = [np.asarray(options["inputs"]), *(link.regressors[0] for link in links)]
        options = options | {"inputs": np.concatenate(inputs, step_axis(inputs[0]))}
    if options.get("times") is not None:
        stamps = [options["times"], *(link.regressors[0] for link in links)]
        lead = np.broadcast_shapes(*(each.shape[:-1] for each in stamps))
        rows = [np.broadcast_to(each, (*lead, each.shape[-1])) for each in stamps]
        options = options | {"times": np.concatenate(rows, -1)}
    return FitData(
        y, _in_numpy(first.index).append(indexes) if is_labelled else None, first.columns, options
    )


def step_axis(y: Array) -> int:
    return 1 if y.ndim == 3 else 0


def shaped_like(old: Array, new: Array) -> Array:
    """New data with the axes of the old. One step may come without its own axis."""
    batch = old.shape[:1] if old.ndim == 3 else ()
    outputs = old.shape[-1:] if old.ndim > 1 else ()
    shape = new.shape[len(batch) :]
    p = outputs[0] if outputs else 1
    has_outputs = shape[-1:] == (p,) and len(shape) <= 2
    if new.shape[: len(batch)] != batch or not (has_outputs or (p == 1 and len(shape) <= 1)):
        wanted = ", ".join(map(str, (*batch, "steps", *outputs)))
        raise ModelError(f"the new y must have shape ({wanted}); got {new.shape}")
    return np.array(new, np.result_type(new, float)).reshape(*batch, -1, *outputs)


def last_labels(index: Any) -> Any:
    return index[-_LABELS_KEPT:]


def new_labels(past: Any, given: Any, steps: int, periods: Sequence[float]) -> tuple[Any, str]:
    """The index of so many steps after the index `past`, if any, and what is odd about it."""
    if past is None:
        return None, ""
    past, given = _in_numpy(last_labels(past)), _in_numpy(given)
    expected = following(past, steps)
    if not (steps and are_comparable(given, past)):
        return (None if expected is None else expected.rename(past.name)), ""
    given = given.rename(past.name) if given.nlevels == 1 else given
    if expected is not None and given.equals(expected):
        return expected.rename(past.name), ""

    _check_order(past, given)
    fault = None if irregularity(past, periods) else irregularity(past.append(given), periods)
    dates = dates_of(past)
    if not fault and expected is not None and (dates is None or not has_breaks(dates)):
        step = np.argmax(np.asarray(given != expected))
        fault = (
            f"the new y has {written(given[step])} where {written(expected[step])} was due, and "
            "each row is taken as one step; insert the absent rows as NaN"
        )
    return given, fault or ""


def _in_numpy(index: Any) -> Any:
    """Dates that Arrow holds do not compare with others."""
    return (
        dates_of(index) if index is not None and len(index) and index.dtype.kind == "M" else index
    )


def _check_order(past: Any, given: Any) -> None:
    past_dates, dates = dates_of(past), dates_of(given)
    is_one_kind = past.dtype.kind == given.dtype.kind and (past_dates is None) == (dates is None)
    if not is_one_kind or (dates is not None and (past_dates.tz is None) != (dates.tz is None)):
        raise ModelError(
            f"the new y has labels such as {given[0]!r}, and the data such as {past[-1]!r}; "
            "make them alike, or give an array"
        )
    if dates is not None:
        comes_back = dates.min() <= past_dates.max()
    else:
        comes_back = past.dtype.kind in "iuf" and given.min() <= past.max()
    if comes_back:
        raise ModelError(
            f"the new y has {written(given.min())}, and the data ends at {written(past[-1])}; "
            "give only what follows that"
        )


def is_inconceivable(loglik: Any, steps: Any) -> Any:
    """Whether new steps with this likelihood lie some ten thousand deviations from the model."""
    return loglik < -1e8 * steps


INCONCEIVABLE = (
    "the new y lies far outside what the model allows, as after a series that was constant, and "
    "the parameters do not follow it; fit again"
)
