"""What a function sees in place of the numpy module, so that its new arrays can hold nodes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from ..._base.numbers import Array
from .graph import Graph, as_nodes, require_double

_FILLING = ("zeros", "ones", "empty", "eye", "identity", "full", "zeros_like", "empty_like")
"""NumPy's functions that make an array from a shape."""
_CONVERTING = ("array", "asarray", "asanyarray")
"""Those that make one from given numbers."""


def with_stand_ins(function: Callable[..., Any], graph: Graph) -> Callable[..., Any]:
    """A copy of the function with other globals, so that no other code sees the stand-ins."""
    if not isinstance(function, FunctionType):
        return function
    numpy = _NumPy(graph)
    names = {name: numpy if value is np else value for name, value in function.__globals__.items()}
    copy = FunctionType(
        function.__code__, names, argdefs=function.__defaults__, closure=function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class _NumPy:
    """The numpy module, except that its new arrays of floats are `Nodes`."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def __getattr__(self, name: str) -> Any:
        if name in _FILLING:
            # What happened to lie in memory would become constants of the program.
            fill = getattr(np, name.replace("empty", "zeros"))
            return lambda *given, **options: self._able_to_hold_nodes(fill(*given, **options))
        if name in _CONVERTING:
            return partial(self._converted, getattr(np, name))
        return getattr(np, name)

    def _converted(self, convert: Any, value: Any, dtype: Any = None, **options: Any) -> Any:
        if np.asarray(value).dtype == object:
            require_double(dtype, [value])
            return as_nodes(convert(value, object, **options))
        array = convert(value, dtype, **options)
        # The function may write through an array that it did not copy.
        return array if array is value else self._able_to_hold_nodes(array)

    def _able_to_hold_nodes(self, array: Array) -> Any:
        if array.dtype != float:
            return array
        nodes = as_nodes(array.astype(object))
        nodes.graph = self._graph  # so that it shows if the function keeps this array
        return nodes
