"""Arrays of recording numbers, and NumPy's ufuncs on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .refusals import NEEDS_FLOATS, PLAIN_ARITHMETIC, Unrecordable
from .ufuncs import UFUNCS, Recorded, as_number, call_ufunc, select


class Nodes(np.ndarray):
    """An array of recording numbers. NumPy's own loops would compare them, as in `minimum`.

    It stands for an array of floats, and any of its entries may be plain.
    """

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return ufunc_on_arrays(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.nan_to_num:  # it would hand objects back as they are
            refuse("it calls nan_to_num on x or u; use np.where(np.isnan(a), 0, a)", arguments)
        takes_only_floats = function is np.interp or function.__module__ == "numpy.linalg"
        if takes_only_floats and not is_recorded(arguments):
            return with_room(function(*map(as_floats, arguments), **options))
        return as_nodes(super().__array_function__(function, types, arguments, options))

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index.astype(bool) if _is_mask(index) else index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if _is_mask(index) and index.shape == self.shape and np.ndim(value) == 0:
            index, value = ..., by_entry(select, index, value, self)
        if isinstance(value, np.ndarray) and value.size == 1:  # an entry could hold the array
            value = value.item()
        super().__setitem__(index.astype(bool) if _is_mask(index) else index, value)

    def astype(self, dtype: Any, *others: Any, **options: Any) -> Any:
        if np.dtype(dtype) == bool or not is_recorded(self):  # each truth value is a branch
            return np.asarray(self).astype(dtype, *others, **options)
        require_double(dtype, self)
        if options.get("copy", True) or any(each.is_truth for each in _recorded_in(self)):
            return by_entry(as_number, self)
        return self


def _is_mask(index: Any) -> bool:
    return type(index) is Nodes and any(each.is_truth for each in _recorded_in(index))


def _recorded_in(value: Any) -> Iterator[Recorded]:
    if isinstance(value, Recorded):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _recorded_in(each)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from _recorded_in(list(value.flat))


def graph_of(value: Any) -> Any:
    """That of the first recording number in a number, array, list or tuple; or else None."""
    return next((each.graph for each in _recorded_in(value)), None)


def is_recorded(value: Any) -> bool:
    return graph_of(value) is not None


def as_nodes(value: Any) -> Any:
    """A plain array of objects as `Nodes`, and anything else as it is."""
    is_plain_array = type(value) is np.ndarray
    return value.view(Nodes) if is_plain_array and value.dtype == object else value


def with_room(value: Any) -> Any:
    """An array of floats as one that can hold recording numbers, and anything else as it is."""
    has_floats = type(value) is np.ndarray and value.dtype == float
    return value.astype(object).view(Nodes) if has_floats else value


def as_floats(value: Any) -> Any:
    """The opposite of `with_room`, for an array that has no recording number."""
    is_plain = type(value) is Nodes and not is_recorded(value)
    return np.array(value, float) if is_plain else value


def by_entry(rule: Callable[..., Any], *operands: Any) -> Any:
    """A rule for single numbers, broadcast over arrays."""
    arrays = [np.asarray(each, object) for each in operands]
    return as_nodes(np.frompyfunc(rule, len(arrays), 1)(*arrays))


def require_double(dtype: Any, operands: Any) -> None:
    """Any other type would round or truncate. "object" is what `x.dtype` gives in a recording."""
    if dtype is not None and np.dtype(dtype) not in (float, object):
        refuse(f"it converts x or u to {np.dtype(dtype)}; keep them as float64", operands)


def ufunc_on_arrays(
    ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """NumPy broadcasts and reduces, on plain arrays of objects, and we supply each entry."""
    if method == "__call__" and "out" in options and is_recorded(options.get("where")):
        (out,) = options["out"]
        out[...] = by_entry(select, options["where"], ufunc(*inputs), out)
        return out
    if "out" not in options and method != "at" and not is_recorded(inputs):
        return with_room(getattr(ufunc, method)(*map(as_floats, inputs), **options))
    if "out" in options:
        options["out"] = tuple(np.asarray(each) for each in options["out"])
        if any(each.dtype != object for each in options["out"]):
            refuse(NEEDS_FLOATS, inputs)
    name = ufunc.__name__
    if name != "matmul":  # whose own loop needs only the entries' operators
        if name not in UFUNCS:
            refuse(f"it calls {name} on x or u; {PLAIN_ARITHMETIC}", inputs)
        has_identity = method == "reduce" and ufunc.identity is not None
        identity = {"identity": ufunc.identity} if has_identity else {}
        ufunc = np.frompyfunc(partial(call_ufunc, name), ufunc.nin, 1, **identity)
    dtype = options.pop("dtype", None)
    if not name.startswith("logical"):  # `any` and `all` ask for bool
        require_double(dtype, inputs)
    arrays = [np.asarray(each, object) for each in inputs]
    return as_nodes(getattr(ufunc, method)(*arrays, **options))


def refuse(reason: str, operands: Any) -> NoReturn:
    """Void the recording that these numbers or arrays belong to."""
    graph = graph_of(operands)
    if graph is not None:
        graph.refuse(reason)
    raise Unrecordable(reason)
