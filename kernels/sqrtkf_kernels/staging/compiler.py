"""The one JIT policy: numba compiles a staged kernel once, and later processes load its code."""

from __future__ import annotations

import ctypes
import dataclasses
import os
import threading
from array import array
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache as memoize
from typing import Any

import llvmlite.binding as llvm

from . import cache
from .arguments import REPORT_WORDS
from .functions import OUT_OF_MEMORY, define
from .targets import Target
from .trace import POINTER

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # calls release the GIL

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit the compiler in mid-flight.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Call:
    """A kernel bound to its arguments. Running it again costs only the foreign call."""

    __slots__ = ("_address", "_arguments", "_function", "_words")

    def __init__(self, function: Any, words: array[int], arguments: object) -> None:
        self._function, self._words, self._address = function, words, words.buffer_info()[0]
        self._arguments = arguments  # the code reads these arrays, so they must stay alive

    def __call__(self) -> int:
        status: int = self._function(self._address)
        if status == OUT_OF_MEMORY:
            raise MemoryError("not enough memory for the kernel's working arrays")
        return status

    def replacing(self, places: Mapping[str, int], arrays: Mapping[str, Any]) -> Call:
        """The same call with some other arrays, whose names `places` turns into positions."""
        words = self._words[:]
        for name, values in arrays.items():
            words[places[name] + REPORT_WORDS] = id(values)
        return Call(self._function, words, (self._arguments, arrays))

    @property
    def report(self) -> tuple[int, ...]:
        return tuple(self._words[:REPORT_WORDS])


class Kernel:
    """Machine code at an address. Its arguments are Python ints and NumPy arrays."""

    def __init__(self, address: int, owner: object = None) -> None:
        self.address = address
        self._function = _PROTOTYPE(address)
        self._owner = owner

    def bind(self, *arguments: Any) -> Call:
        words = [0] * REPORT_WORDS + [x if type(x) is int else id(x) for x in arguments]
        return Call(self._function, array("q", words), arguments)


def _modules(value: Any) -> Iterator[str]:
    """The modules whose source decides what code a choice produces."""
    yield type(value).__module__
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, tuple):
        for part in value:
            yield from _modules(part)


class Recipe:
    """A staged function, with the target and the hashable choices that it is compiled for.

    Only code that comes wholly from watched packages is kept on disk.
    """

    def __init__(self, source: Callable[..., None], target: Target, *choices: Hashable) -> None:
        self._source, self.target, self._choices = source, target, choices
        modules = {source.__module__, *_modules(choices)} - {"builtins"}
        self._storable = all(map(cache.is_watched, modules))
        description = f"{source.__module__}.{source.__qualname__}{target}{choices}"
        self._name = cache.entry_name(description, {m.partition(".")[0] for m in modules})
        if not self._storable:
            self._name += f"_{id(self):x}"
        self._kernel: Kernel | None = None

    def is_ready(self) -> bool:
        """Whether `kernel` can be had without compiling."""
        return self._kernel is not None or (self._storable and cache.read(self._name) is not None)

    @property
    def kernel(self) -> Kernel:
        if self._kernel is None:
            with _lock:
                self._kernel = self._kernel or self._load() or self._compile()
        return self._kernel

    def _load(self) -> Kernel | None:
        code = cache.read(self._name) if self._storable else None
        if code is None:
            return None
        engine = _engine()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return Kernel(engine.get_function_address(self._name))

    def _numba_function(self) -> Any:
        import numba  # only a process that compiles pays for this import
        from numba.extending import intrinsic

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def body() -> None:
                self._source(*self._choices)

            function = define(builder.module, self._name, self.target, body)
            return builder.call(function, [builder.inttoptr(arguments[0], POINTER)])

        signature = numba.int64(numba.int64)
        staged = intrinsic(lambda context, words: (signature, generate))
        return numba.cfunc(signature)(lambda words: staged(words))

    def _compile(self) -> Kernel:
        library = self._numba_function()._library
        if self._storable:
            _, _, (code, _) = library.serialize_using_object_code()
            cache.write(self._name, code)
        return Kernel(library.get_pointer_to_function(self._name), library)

    def llvm_code(self) -> str:
        """The optimised LLVM IR, for inspection."""
        with _lock:
            return str(self._numba_function().inspect_llvm())

    def assembly(self) -> str:
        with _lock:
            return str(self._numba_function()._library.get_asm_str())


@memoize
def recipe(source: Callable[..., None], target: Target, *choices: Hashable) -> Recipe:
    return Recipe(source, target, *choices)


@memoize
def _engine() -> llvm.ExecutionEngine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
