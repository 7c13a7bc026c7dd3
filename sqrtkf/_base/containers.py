"""Other libraries' containers, and the labels that they carry.

No library is imported just to test a value: if it is not loaded yet, the value cannot be from it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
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


def is_dask_table(value: Any) -> bool:
    return _is_from(value, "dask.dataframe", "DataFrame") or _is_from(value, "dask.bag", "Bag")


def is_sparse(value: Any) -> bool:
    return _is_from(value, "scipy.sparse", "sparray") or _is_from(value, "scipy.sparse", "spmatrix")


def is_masked(value: Any) -> bool:
    return _is_from(value, "numpy.ma", "MaskedArray")


def holds_framework_array(value: Any) -> bool:
    """Whether it is an array of JAX or PyTorch, or nested lists with one in them."""
    if "jax" not in sys.modules and "torch" not in sys.modules:
        return False
    return any(
        _is_from(leaf, "jax", "Array") or _is_from(leaf, "torch", "Tensor")
        for leaf in leaves_of(value)
    )


def leaves_of(value: Any) -> Iterator[Any]:
    """What nested lists hold. Anything else is its own leaf."""
    if isinstance(value, list | tuple):
        for entry in value:
            yield from leaves_of(entry)
    else:
        yield value


def is_frame(value: Any) -> bool:
    return _is_from(value, "pandas", "DataFrame") or is_polars_frame(value)


def is_polars_frame(value: Any) -> bool:
    return _is_from(value, "polars", "DataFrame")


def has_labels(index: Any) -> bool:
    """A `RangeIndex` only counts the rows."""
    return index is not None and type(index).__name__ != "RangeIndex"


def _only_counts(index: Any) -> bool:
    """Whether it is absent, or numbers the rows from zero. Any other range may be of years."""
    return not has_labels(index) and (index is None or (index.start, index.step) == (0, 1))


def are_comparable(index: Any, other: Any) -> bool:
    """Whether the rows of two tables are to be matched by their labels, and not by their places."""
    if has_labels(index) and has_labels(other):
        return True
    if _only_counts(index) or other is None:
        return False
    return index.dtype.kind in "iu" and other.dtype.kind in "iu"


def is_stacked(index: Any) -> bool:
    """Whether it has several levels that vary, as one for names and one for dates do."""
    if getattr(index, "nlevels", 1) == 1:
        return False
    return sum(len(codes) > 0 and codes.min() < codes.max() for codes in index.codes) > 1


def holds_many_tables(value: Any) -> bool:
    """Whether it can only be a table for each of many series, and not one of shape (T, k)."""
    if isinstance(value, Mapping):
        return True
    if isinstance(value, list | tuple):
        shapes = {getattr(entry, "shape", None) for entry in value} - {None, ()}
        return len(shapes) > 1 or any(len(shape) > 1 for shape in shapes)  # type: ignore[arg-type]
    if not is_frame(value):
        return getattr(value, "ndim", 0) == 3
    if is_polars_frame(value):
        labels = sum(kind.is_temporal() or kind.to_python() is str for kind in value.dtypes)
    else:
        labels = sum(kind.kind in "OUM" for kind in value.dtypes)
        if labels > 1 and _holds_only_numbers(value):
            return False
    return labels > 1 or "unique_id" in value.columns  # a name and a date


def _holds_only_numbers(frame: Any) -> bool:
    """A column of objects may."""
    try:
        frame.iloc[:1].astype(float)
    except (ValueError, TypeError):
        return False
    return True


def _date_column(value: Any) -> Any:
    """The name of a frame's one column of dates, if that stands for its index. polars has none."""
    if is_polars_frame(value):
        dated = [name for name, kind in value.schema.items() if kind.is_temporal()]
    elif _is_from(value, "pandas", "DataFrame") and value.index.dtype.kind in "iu":
        dated = [name for name, kind in value.dtypes.items() if kind.kind == "M"]
    else:
        return None
    return dated[0] if len(dated) == 1 and len(value.columns) > 1 else None


def without_dates(value: Any) -> Any:
    name = _date_column(value)
    if name is None:
        return value
    return value.drop(name) if is_polars_frame(value) else value.drop(columns=name)


def tags_of(y: Any) -> Tags:
    if not hasattr(y, "name") and not hasattr(y, "columns") and not hasattr(y, "dims"):
        return _UNTAGGED  # the quick way out, for arrays and lists
    if _is_from(y, "xarray", "DataArray") and y.ndim:
        if y.ndim == 1:
            return Tags(y.indexes.get(y.dims[0]), _name_of(y))
        step_axis, output_axis = y.dims[-2:]
        return Tags(y.indexes.get(step_axis), _listed(y.indexes.get(output_axis)))
    if is_polars_frame(y):
        return Tags(_polars_index(y), without_dates(y).columns)
    if _is_from(y, "polars", "Series"):
        return Tags(index=None, columns=_name_of(y))
    if is_pandas(y):
        if (name := _date_column(y)) is not None:
            y = y.set_index(name)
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
            return as_pandas_index(frame[name])
    return None


def as_pandas_index(column: Any) -> Any:
    """A polars column. Its own conversion would need pyarrow."""
    import pandas

    index = pandas.Index(column.to_numpy(), name=column.name)
    zone = getattr(column.dtype, "time_zone", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index
