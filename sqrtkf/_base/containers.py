"""Other libraries' containers, and the labels that they carry.

No library is imported just to test a value: if it is not loaded yet, the value cannot be from it.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any, NamedTuple


class Tags(NamedTuple):
    """The labels that came with y."""

    index: Any = None  # type: ignore[assignment]
    """A pandas index for the steps."""
    columns: list[Any] | None = None
    """The names of the outputs."""


_UNTAGGED = Tags()


def _is_from(value: Any, module: str, name: str) -> bool:
    """It imports nothing. Another thread may be importing the module, which then lacks the name."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_pandas(value: Any) -> bool:
    return "pandas" in sys.modules and (
        _is_from(value, "pandas", "Series")
        or _is_from(value, "pandas", "DataFrame")
        or _is_from(value, "pandas", "Index")
        or _is_from(value, "pandas.api.extensions", "ExtensionArray")
    )


def is_dask(value: Any) -> bool:
    return _is_from(value, "dask.array", "Array")


def is_sparse(value: Any) -> bool:
    return _is_from(value, "scipy.sparse", "sparray") or _is_from(value, "scipy.sparse", "spmatrix")


def is_masked(value: Any) -> bool:
    return _is_from(value, "numpy.ma", "MaskedArray")


def _date_column(value: Any) -> str | None:
    """A polars frame has no index, so its one column of dates stands for it."""
    if not _is_from(value, "polars", "DataFrame"):
        return None
    dated = [name for name, kind in value.schema.items() if kind.is_temporal()]
    return dated[0] if len(dated) == 1 and value.width > 1 else None


def without_dates(value: Any) -> Any:
    name = _date_column(value)
    return value if name is None else value.drop(name)


def tags_of(y: Any) -> Tags:
    if not hasattr(y, "name") and not hasattr(y, "columns") and not hasattr(y, "dims"):
        return _UNTAGGED  # the quick way out, for arrays and lists
    if _is_from(y, "xarray", "DataArray") and y.ndim:
        if y.ndim == 1:
            return Tags(y.indexes.get(y.dims[0]), _name_of(y))
        step_axis, output_axis = y.dims[-2:]
        return Tags(y.indexes.get(step_axis), _listed(y.indexes.get(output_axis)))
    if _is_from(y, "polars", "DataFrame"):
        return Tags(_polars_index(y), without_dates(y).columns)
    if _is_from(y, "polars", "Series"):
        return Tags(index=None, columns=_name_of(y))
    if is_pandas(y):
        columns = _name_of(y) if y.ndim == 1 else _listed(y.columns)
        return Tags(getattr(y, "index", None), columns)
    return _UNTAGGED


def _listed(labels: Any) -> list[Any] | None:
    return None if labels is None else list(labels)


def _name_of(series: Any) -> list[Any] | None:
    return None if series.name in (None, "") else [series.name]


def _polars_index(frame: Any) -> Any:
    """The column of dates as a pandas index, if there is one and pandas is installed."""
    name = _date_column(frame)
    if name is not None:
        with suppress(ImportError):
            import pandas

            dates = frame[name]
            index = pandas.Index(dates.to_numpy(), name=name)
            zone = getattr(dates.dtype, "time_zone", None)
            return index.tz_localize("UTC").tz_convert(zone) if zone else index
    return None
