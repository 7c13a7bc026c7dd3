"""The one JIT policy: numba compiles a staged kernel once, and later processes load its code."""

from __future__ import annotations

import gc
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache as memoize
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

import llvmlite
import llvmlite.binding as llvm
from llvmlite import ir

from . import cache, sources
from .calls import Kernel
from .functions import define
from .settings import all_settings
from .targets import Target, processor
from .trace import Trace

if TYPE_CHECKING:
    from .backend import Compiled

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit the compiler in mid-flight.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )

_kernels: dict[str, Kernel] = {}
"""All the code in this process. Kernels call one another by these names."""
_serial_numbers = count()
_UNKNOWN = "?"
"""In the place of a module. It has no fingerprint, so the kernel is not stored."""


def _modules(choice: Any) -> Iterator[str]:
    """The modules whose source decides what code a choice produces."""
    kind = type(choice)
    if kind in (bool, int, str, type(None)):
        return
    if isinstance(choice, type):
        yield _module_of(choice)
        return
    if kind is not tuple:
        yield (module := _module_of(kind))
        if module == _UNKNOWN:
            return
    parts = choice if isinstance(choice, tuple) else getattr(choice, "__dict__", {}).values()
    for part in parts:
        yield from _modules(part)


def _module_of(kind: type) -> str:
    """A class that only bears the name of a watched one may hold any code."""
    is_genuine = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    return kind.__module__ if is_genuine and sources.is_watched(kind.__module__) else _UNKNOWN


class Recipe:
    """A staged function, with the target and the hashable choices that it is compiled for.

    Only code that comes wholly from watched modules is kept on disk.
    """

    def __init__(self, source: Callable[..., None], target: Target, *choices: Hashable) -> None:
        self._source, self.target, self._choices = source, target, choices
        self._kernel: Kernel | None = None

    def _stored_name(self) -> str | None:
        source = self._source
        fingerprint = sources.fingerprint({__name__, source.__module__, *_modules(self._choices)})
        if fingerprint is None:
            return None
        what = source.__module__, source.__qualname__, self.target, self._choices
        how = llvmlite.__version__, object.__basicsize__, processor(), all_settings()
        return cache.entry_name(repr((what, how)).encode() + fingerprint)

    def is_ready(self) -> bool:
        """Whether `kernel` can be had without compiling."""
        with _lock:
            self._kernel = self._kernel or _load(self._stored_name())
        return self._kernel is not None

    @property
    def kernel(self) -> Kernel:
        if self._kernel is None:
            with _lock:
                name = self._stored_name()
                self._kernel = self._kernel or _load(name) or self._add(name)
        return self._kernel

    def _add(self, stored_name: str | None) -> Kernel:
        name = stored_name or _private_name()
        compiled, trace = self._compile(name)
        if stored_name and compiled.code and not trace.holds_address:
            cache.write(name, cache.Entry(compiled.code, tuple(sorted(trace.callees))))
        return _registered(Kernel(name, compiled.address, compiled.library))

    def _compile(self, name: str) -> tuple[Compiled, Trace]:
        from .backend import compile_function

        traces = []

        def write(module: ir.Module) -> ir.Function:
            body = partial(self._source, *self._choices)
            parameters = getattr(self._source, "parameters", 1)
            traces.append(define(module, name, self.target, body, parameters))
            return traces[-1].function

        # General-size code that leaves its inner loops to others gains nothing by being optimised.
        def thorough() -> bool:
            return self.target.sized or not traces[-1].callees

        with _lock, _without_collection():
            return compile_function(name, write, thorough), traces[-1]

    def llvm_code(self) -> str:
        """The optimised LLVM IR, for inspection."""
        return str(self._compile(_private_name())[0].library.get_llvm_str())

    def assembly(self) -> str:
        return str(self._compile(_private_name())[0].library.get_asm_str())


@memoize
def recipe(source: Callable[..., None], target: Target, *choices: Hashable) -> Recipe:
    return Recipe(source, target, *choices)


def _private_name() -> str:
    return f"sqrtkf_private_{next(_serial_numbers)}"


@contextmanager
def _without_collection() -> Iterator[None]:
    """Looking for garbage among the instructions would take longer than writing them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _registered(kernel: Kernel) -> Kernel:
    llvm.add_symbol(kernel.name, kernel.address)
    _kernels[kernel.name] = kernel
    return kernel


def _load(name: str | None) -> Kernel | None:
    if name is None or name in _kernels:
        return _kernels[name] if name else None
    entry = cache.read(name)
    if entry is None or not all(map(_load, entry.callees)):
        return None
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(entry.code))
    engine.finalize_object()
    return _registered(Kernel(name, engine.get_function_address(name)))


@memoize
def _engine() -> llvm.ExecutionEngine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
