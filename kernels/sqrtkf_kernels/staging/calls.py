"""Calls from Python into compiled code."""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Mapping
from typing import Any

from .arguments import REPORT_WORDS
from .functions import OUT_OF_MEMORY

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # calls release the GIL


def code_address(function: Any) -> int:
    """The address of a ctypes function."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def places_of(names: tuple[str, ...]) -> dict[str, int]:
    """Where each of a kernel's arguments lies in its block of words, from their names in order."""
    return {name: place for place, name in enumerate(names, REPORT_WORDS)}


class Call:
    """A kernel bound to its arguments. Running it again costs only the foreign call."""

    __slots__ = ("_address", "_arguments", "_function", "_words")

    def __init__(self, function: Any, words: array[int], arguments: object) -> None:
        self._function = function
        self._words = words
        self._address, _ = words.buffer_info()
        self._arguments = arguments  # the code reads these arrays, so they must stay alive

    def __call__(self) -> int:
        status: int = self._function(self._address)
        if status == OUT_OF_MEMORY:
            raise MemoryError("not enough memory for the kernel's working arrays")
        return status

    def replacing(self, places: Mapping[str, int], arrays: Mapping[str, Any]) -> Call:
        """The same call with some other arrays, whose names `places_of` has placed."""
        words = self._words[:]
        for name, values in arrays.items():
            words[places[name]] = id(values)
        return Call(self._function, words, (self._arguments, arrays))

    @property
    def addresses(self) -> tuple[int, int]:
        """The addresses of the code and its arguments, by which a kernel can make this call."""
        return code_address(self._function), self._address

    @property
    def report(self) -> tuple[int, ...]:
        return tuple(self._words[:REPORT_WORDS])


class Kernel:
    """Machine code at an address. Its arguments are Python ints and NumPy arrays."""

    def __init__(self, name: str, address: int, owner: object = None) -> None:
        self.name = name
        self.address = address
        self._function = _PROTOTYPE(address)
        self._owner = owner  # the code lives as long as this does

    def bind(self, *arguments: Any) -> Call:
        # An object goes as its address, and the kernel reads its fields from there.
        words = [0] * REPORT_WORDS + [x if type(x) is int else id(x) for x in arguments]
        return Call(self._function, array("q", words), arguments)
