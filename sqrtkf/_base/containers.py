"""Other libraries' containers, and the labels that they carry. None is imported to look."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any, NamedTuple


class Tags(NamedTuple):
    """The labels that came with y."""

    index: Any = None  # type: ignore[assignment]
    """A pandas index for the steps."""
    columns: list[Any] | None = None


_UNTAGGED = Tags()


def _is_from(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(
        value,
        pandas.Series | pandas.DataFrame | pandas.Index | pandas.api.extensions.ExtensionArray,
    )


def is_dask(value: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def is_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse") if hasattr(value, "toarray") else None
    return module is not None and bool(module.issparse(value))


def _date_column(value: Any) -> str | None:
    """A polars frame has no index, so its one column of dates stands for it."""
    if not _is_from(value, "polars", "DataFrame"):
        return None
    dated = [name for name, kind in value.schema.items() if kind.is_temporal()]
    return dated[0] if len(dated) == 1 < value.width else None


def without_dates(value: Any) -> Any:
    return value if (name := _date_column(value)) is None else value.drop(name)


def tags_of(y: Any) -> Tags:
    if not hasattr(y, "name") and not hasattr(y, "columns") and not hasattr(y, "dims"):
        return _UNTAGGED
    if _is_from(y, "xarray", "DataArray") and y.ndim:
        steps, *outputs = (y.indexes.get(axis) for axis in y.dims[-2:])
        return Tags(steps, _name_of(y) if y.ndim == 1 else _listed(outputs[0]))
    if _is_from(y, "polars", "DataFrame"):
        return Tags(_polars_index(y), without_dates(y).columns)
    if _is_from(y, "polars", "Series"):
        return Tags(None, _name_of(y))
    if is_pandas(y):
        return Tags(getattr(y, "index", None), _name_of(y) if y.ndim == 1 else _listed(y.columns))
    return _UNTAGGED


def _listed(labels: Any) -> list[Any] | None:
    return None if labels is None else list(labels)


def _name_of(series: Any) -> list[Any] | None:
    return None if series.name in (None, "") else [series.name]


def _polars_index(frame: Any) -> Any:
    if (name := _date_column(frame)) is not None:
        with suppress(ImportError):
            import pandas

            dates = frame[name]
            index = pandas.Index(dates.to_numpy(), name=name)
            zone = getattr(dates.dtype, "time_zone", None)
            return index.tz_localize("UTC").tz_convert(zone) if zone else index
    return None
