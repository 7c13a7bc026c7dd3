"""Which rows and columns of a future X belong to the steps of a forecast."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.containers import is_pandas, tags_of
from .._base.errors import InputWarning, ModelError, optional_module, warn
from .._base.numbers import Array
from .._estimates.calendar import following
from .._estimates.regularity import dates_of, has_breaks, intervals_of, written

_AS_ARRAY = "to take its rows as they come, give X as an array"
_LONGEST_BREAK = 2
"""Between uneven dates, as a multiple of the longest so far: a holiday may lengthen a weekend."""


def named_columns(X: Any, names: list[Any] | None, what: str = "the future X") -> Any:
    """X with the columns of these names in their order, if both have names."""
    given = tags_of(X).columns
    if not names or not given or given == names:
        return X
    lacking = [name for name in names if name not in given]
    if lacking:
        if _are_positions(given) or _are_positions(names):
            return X
        raise ModelError(
            f"{what} has no column {lacking[0]!r}; it has {given}, and the fit had {names}"
        )
    return X[names] if hasattr(X, "columns") else X[:, [given.index(name) for name in names]]


def _are_positions(columns: list[Any]) -> bool:
    """Whether they are 0, 1, ..., as pandas numbers the columns of an array."""
    return columns == list(range(len(columns)))


def labels_of_rows(X: Any, names: list[Any] | None) -> Any:
    """Its index, unless a pandas frame has its dates in one of the columns beside these `names`."""
    index = tags_of(X).index
    if not (names and is_pandas(X) and X.ndim == 2) or dates_of(index) is not None:
        return index
    others = (X.iloc[:, k] for k, name in enumerate(X.columns) if name not in names)
    dates = [dates_of(optional_module("pandas").Index(column)) for column in others]
    dates = [each for each in dates if each is not None]
    return dates[0] if len(dates) == 1 else index


class Coming(NamedTuple):
    """What tells the labels of the steps after the data."""

    past: Any
    """The index of the data, or of its last steps."""
    has_seasons: bool
    known: Any = None
    """The labels themselves, if new data brings them."""


def dated_rows(labels: Any, coming: Coming, steps: int) -> Array | None:
    """The rows of an X with these `labels` for the steps after the data.

    It is None, for all rows as they come, unless the labels and the data's are of one kind.
    """
    past, has_seasons, known = coming
    dates = dates_of(labels)
    past_dates = dates_of(past)
    if dates is None or past_dates is None:
        return _numbered_rows(labels, past, steps)
    if (dates.tz is None) != (past_dates.tz is None):
        raise ModelError(f"only one of the future X and the data has a time zone; {_AS_ARRAY}")
    if dates_of(known) is not None:
        return _rows_of(dates_of(known), dates, shown=known)
    wanted = following(past if hasattr(past, "freq") else past_dates, steps)
    if wanted is None:
        return _next_rows(dates, past_dates, steps)
    is_complete = dates_of(wanted).isin(dates).all()
    if not is_complete and not has_seasons and has_breaks(past_dates):
        return _next_rows(dates, past_dates, steps)  # trading days, with a holiday to come
    return _rows_of(dates_of(wanted), dates, shown=wanted)


def _numbered_rows(labels: Any, past: Any, steps: int) -> Array | None:
    """Whole numbers may be years, or may only count the rows of some other table."""
    if not (_are_whole_numbers(labels) and _are_whole_numbers(past)):
        return None
    wanted = following(past, steps)
    if wanted is None:
        return None
    if wanted.isin(labels).all():
        return _rows_of(wanted, labels, shown=wanted)
    if labels[0] != 0:
        warn(
            f"the future X begins at {labels[0]}, but its rows are taken for the steps from "
            f"{wanted[0]} on, which follow the data; if that is meant, give X as an array",
            InputWarning,
        )
    return None


def _are_whole_numbers(index: Any) -> bool:
    return index is not None and len(index) > 0 and index.dtype.kind in "iu"


def _rows_of(wanted: Any, labels: Any, shown: Any) -> Array:
    """The row of each wanted label. An error writes those labels as they are `shown`."""
    rows = np.flatnonzero(labels.isin(wanted))
    repeated = rows[labels[rows].duplicated()]
    if len(repeated):
        raise ModelError(f"the future X has two rows for {written(labels[repeated[0]])}")
    places = labels[rows].get_indexer(wanted)
    is_absent = places < 0
    if is_absent.any():
        step = is_absent.argmax()
        raise ModelError(
            f"the future X has no row for {written(shown[step])}; the forecast is for "
            f"{written(shown[0])} to {written(shown[-1])}, which follow the data; {_AS_ARRAY}"
        )
    return rows[places]


def _next_rows(dates: Any, past: Any, steps: int) -> Array:
    """Where no calendar tells the coming dates, they are the next of X, if it has no long gap."""
    last = past.max()
    rows = np.flatnonzero(dates > last)
    rows = rows[dates[rows].argsort()][:steps]
    if len(rows) < steps:
        raise ModelError(
            f"the future X has {len(rows)} rows after {written(last)}, where the data ends, and "
            f"needs {steps}; {_AS_ARRAY}"
        )
    ahead = dates[rows].insert(0, last.tz_convert(dates.tz) if dates.tz else last)
    _check_intervals(ahead, past)
    return rows


def _check_intervals(ahead: Any, past: Any) -> None:
    """The dates `ahead`, from the last of the data on, must be spaced much as the `past` ones."""
    intervals = intervals_of(ahead)
    is_repeated = intervals == 0
    if is_repeated.any():
        raise ModelError(f"the future X has two rows for {written(ahead[is_repeated.argmax()])}")
    if len(past) < 2:
        return
    usual = intervals_of(past.dropna().sort_values())
    is_long = intervals > _LONGEST_BREAK * usual.max(initial=0)
    are_all_short = _LONGEST_BREAK * intervals.max() < usual.min(initial=np.inf)
    is_unusual = is_long | are_all_short
    if is_unusual.any():
        step = is_unusual.argmax()
        raise ModelError(
            f"the future X goes from {written(ahead[step])} to {written(ahead[step + 1])}, "
            f"unlike any step of the data; {_AS_ARRAY}"
        )
