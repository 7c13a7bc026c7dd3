"""Calls from Python into compiled code."""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, TypeAlias

import llvmlite.binding as llvm
import numpy as np

from .arguments import REPORT_WORDS
from .functions import OUT_OF_MEMORY

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # calls release the GIL

_WORK_THAT_REPAYS_OPTIMISING = 3e8
"""In multiplications. A draft takes a good part of a second for them."""


Places: TypeAlias = dict[str, tuple[int, np.dtype | None]]
"""By an argument's name: its place in the block of words, and its type if it is an array."""


class Field(IntEnum):
    """The words at a kernel's `address`."""

    CODE = 0
    """Where its machine code now lies. Every call reads this, so the code can be replaced."""
    WORK = 1
    """The instructions that its draft has run."""
    IS_DUE = 2
    """Its draft has run enough of them to be optimised."""


ANY_DUE = "sqrtkf_any_due"
"""The symbol of a word that a draft sets when it becomes due, so that a call has one to test."""
_any_due = array("q", [0])
llvm.add_symbol(ANY_DUE, _any_due.buffer_info()[0])
_drafts: dict[str, Kernel] = {}
_all_fields: dict[str, array[int]] = {}
"""Code that has been loaded may write to them, even if making its kernel was then interrupted."""


def code_address(function: Any) -> int:
    """The address of a ctypes function."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Kernel:
    """Machine code. Its arguments are Python ints, NumPy arrays and kernels that it is to call."""

    def __init__(self, name: str, array_types: Mapping[int, str]) -> None:
        """`array_types` has the dtype of each argument that the code reads as an array."""
        self.name = name
        self._types = {index: np.dtype(kind) for index, kind in array_types.items()}
        self._fields = _all_fields.setdefault(name, array("q", [0] * len(Field)))
        self.address, _ = self._fields.buffer_info()

    def point_to(self, code: int, is_draft: bool) -> None:
        self.function = _PROTOTYPE(code)
        self._fields[Field.CODE] = code
        if is_draft:
            _drafts[self.name] = self
        else:
            _drafts.pop(self.name, None)

    @property
    def is_draft(self) -> bool:
        return self.name in _drafts

    @property
    def is_due(self) -> bool:
        return bool(self._fields[Field.IS_DUE])

    def optimise(self, with_callees: bool = True) -> None:
        """Replace a draft. Its callees are the kernels that it calls by name."""
        raise NotImplementedError

    def bind(self, *arguments: Any) -> Call:
        for index, dtype in self._types.items():
            values = arguments[index]
            if type(values) is not np.ndarray or values.dtype is not dtype:
                _check_type(values, dtype, index)
        # An array goes as its address, and the kernel reads its fields from there.
        words = [id(each) if type(each) is np.ndarray else _word_for(each) for each in arguments]
        return Call(self, array("q", [0] * REPORT_WORDS + words), arguments)

    def places_of(self, names: tuple[str, ...]) -> Places:
        """From the names of its arguments, in order."""
        return {
            name: (REPORT_WORDS + index, self._types.get(index)) for index, name in enumerate(names)
        }


def _word_for(argument: Any) -> int:
    if type(argument) is int:
        return argument
    if isinstance(argument, np.ndarray):
        return id(argument)
    if isinstance(argument, Kernel):
        return argument.address
    kind = type(argument).__name__
    raise TypeError(f"a kernel takes arrays and Python ints, and was given a {kind}")


def _check_type(values: Any, dtype: np.dtype, name: str | int) -> None:
    """A kernel would misread another type, and might write past its end.

    Equal types are nearly always one object, which callers test first since it is quick.
    """
    if not isinstance(values, np.ndarray):
        raise TypeError(f"a kernel's argument {name!r} must be an array; got {values!r}")
    if values.dtype != dtype and values.size:
        raise TypeError(f"a kernel's argument {name!r} must hold {dtype}; got {values.dtype}")


def _optimise_due() -> None:
    """Other threads go on with the drafts meanwhile."""
    _any_due[0] = 0
    try:
        for kernel in list(_drafts.values()):
            if kernel.is_due:
                kernel.optimise(with_callees=False)  # they keep counts of their own
    except BaseException:  # such as Ctrl-C, after which the next call tries again
        _any_due[0] = 1
        raise


class Call:
    """A kernel bound to its arguments. Running it again costs only the foreign call."""

    __slots__ = ("_address", "_arguments", "_is_optimised", "_kernel", "_replacements", "_words")

    def __init__(
        self,
        kernel: Kernel,
        words: array[int],
        arguments: tuple[Any, ...],
        replacements: Any = (),
        is_optimised: list[bool] | None = None,
    ) -> None:
        self._kernel = kernel
        self._words = words
        self._address, _ = words.buffer_info()
        # The code reads these arrays, so they must stay alive.
        self._arguments = arguments
        self._replacements = replacements
        self._is_optimised = is_optimised or [False]
        """One flag for all the calls that differ from this only in their arrays."""

    def __call__(self) -> int:
        if _any_due[0]:
            _optimise_due()
        status: int = self._kernel.function(self._address)
        if status == OUT_OF_MEMORY:
            raise MemoryError("not enough memory for the kernel's working arrays")
        return status

    def replacing(self, places: Places, arrays: Mapping[str, Any]) -> Call:
        """The same call with some other arrays, whose names `places_of` has placed."""
        words = self._words[:]
        for name, values in arrays.items():
            place, dtype = places[name]
            words[place] = id(values)
            if values.dtype is not dtype and dtype is not None:
                _check_type(values, dtype, name)
        return Call(
            self._kernel, words, self._arguments, (self._replacements, arrays), self._is_optimised
        )

    def keeping(self, other: object) -> Call:
        """The same call, which keeps alive what it knows only by address, such as another call."""
        return Call(
            self._kernel,
            self._words,
            self._arguments,
            (self._replacements, other),
            self._is_optimised,
        )

    def optimised(self) -> Call:
        """This call, once no code that it runs is a draft."""
        if not self._is_optimised[0]:
            for kernel in (self._kernel, *self._arguments):
                if isinstance(kernel, Kernel):
                    kernel.optimise()
            self._is_optimised[0] = True
        return self

    def expecting(self, multiplications: float) -> Call:
        """This call, optimised first if it alone repays that. Nothing replaces code that runs."""
        return self.optimised() if multiplications > _WORK_THAT_REPAYS_OPTIMISING else self

    @property
    def addresses(self) -> tuple[int, int]:
        """The addresses of the kernel and its arguments, by which another can make this call."""
        return self._kernel.address, self._address

    @property
    def report(self) -> tuple[int, ...]:
        return tuple(self._words[:REPORT_WORDS])
