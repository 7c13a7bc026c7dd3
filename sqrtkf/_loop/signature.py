"""The named arguments of a kernel. Its staged code reads them, and Python binds them, by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import with_lows
from sqrtkf_kernels.staging import Call, Int, Kernel, Stream, integer_argument

ABSENT = np.empty((0, 0, 0, 0))
"""In the place of an array that is not given. Its stream is not `present`."""


class Argument(NamedTuple):
    """How an array of shape (series, steps, ...) holds its numbers."""

    number: Literal["working", "real", "double", "integer"] = "working"
    by_columns: bool = False
    strided: bool = False


WORKING = Argument()
"""Matrices of the working type, by rows."""
BY_COLUMNS = Argument(by_columns=True)
"""The kernels' own order, in which a matrix is copied by whole vectors."""
STRIDED = Argument(strided=True)
"""Vectors of any stride, so that the user's y is read where it lies."""
REAL = Argument("real")
DOUBLE = Argument("double")
INTEGERS = Argument("integer")
SCALAR = Argument("integer")
"""Not an array but one Python int, such as a flag or an address."""


class Signature:
    def __init__(self, **arguments: Argument) -> None:
        self._arguments = arguments
        self._places = {name: place for place, name in enumerate(arguments)}

    def __add__(self, other: Signature) -> Signature:
        return Signature(**self._arguments, **other._arguments)

    def stream(self, name: str) -> Stream:
        """Inside a kernel: an array."""
        number, by_columns, strided = self._arguments[name]
        return Stream(self._places[name], number, strided=strided, by_columns=by_columns)

    def scalar(self, name: str) -> Int:
        """Inside a kernel: an integer."""
        return integer_argument(self._places[name])

    def names(self, extended: bool = False) -> tuple[str, ...]:
        """In the kernel's order. An extended kernel takes the arrays' low parts too."""
        names = tuple(self._arguments)
        return with_lows(names) if extended else names

    def bind(self, kernel: Kernel, given: Mapping[str, Any], extended: bool = False) -> Call:
        """What is not `given` is absent, and what the kernel does not take is ignored."""
        return kernel.bind(*[given.get(name, ABSENT) for name in self.names(extended)])
