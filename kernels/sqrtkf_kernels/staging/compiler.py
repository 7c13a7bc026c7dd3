"""The one JIT policy: start quick, then get fast, and keep the code for later processes.

Specialised code is optimised at once, since it was asked for its speed. General code starts as a
draft, which compiles in a fraction of the time and gives the same bits. A draft counts its own
work, and is optimised once that repays it.
"""

from __future__ import annotations

import gc
import sys
from _thread import RLock  # gevent replaces that of `threading` by one that threads cannot share
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache as memoize
from functools import partial
from itertools import count
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ..host import has_room, hold_across_fork
from . import backend, cache, ir, sources
from .cache import Entry
from .calls import Kernel
from .functions import define
from .loader import load_code
from .settings import all_settings, wants_drafts
from .targets import Target, processor
from .trace import Trace

_lock = RLock()
_kernels: dict[str, _Tiered] = {}
"""All the code in this process. Kernels call one another by these names."""
_serial_numbers = count()
_PRIVATE = "sqrtkf_private_"
"""Begins the name of a kernel that is valid in this process alone."""
_BYTES_TO_COMPILE = 1 << 26
"""With some to spare. LLVM aborts the process if it runs out of memory."""
_UNKNOWN = "?"
"""In the place of a module. It has no fingerprint, so the kernel is not stored."""

# A child must not inherit a compiler in mid-flight. The program's own numba code uses LLVM too.
hold_across_fork(_lock, llvm.ffi.lib._lock)  # noqa: SLF001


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

    def _name(self) -> str:
        source = self._source
        fingerprint = sources.fingerprint({__name__, source.__module__, *_modules(self._choices)})
        if fingerprint is None:
            return f"{_PRIVATE}{next(_serial_numbers)}"
        what = source.__module__, source.__qualname__, self.target, self._choices
        how = llvmlite.__version__, object.__basicsize__, processor(), all_settings()
        return cache.entry_name(repr((what, how)).encode() + fingerprint)

    def is_ready(self) -> bool:
        """Whether `kernel` can be had without compiling."""
        with _lock:
            self._kernel = self._kernel or _find(self._name())
        return self._kernel is not None

    @property
    def kernel(self) -> Kernel:
        """The best code that is at hand, or else new code."""
        return self._kernel or self._provide(at_once=self.target.sized)

    @property
    def optimised_kernel(self) -> Kernel:
        """For code that must be fast from its first call. It spares the draft."""
        kernel = self._kernel or self._provide(at_once=True)
        kernel.optimise()
        return kernel

    def _provide(self, at_once: bool) -> Kernel:
        at_once = at_once or not wants_drafts()
        with _lock:
            if self._kernel is None:
                name = self._name()
                self._kernel = _find(name) or self._compile(name, at_once)
            if at_once:
                self._kernel.optimise()
            return self._kernel

    def _compile(self, name: str, at_once: bool) -> Kernel:
        if not has_room(_BYTES_TO_COMPILE):
            raise MemoryError("not enough memory to compile a kernel")
        trace = self._trace(name)
        written = Entry.of_trace(trace)
        entry = backend.optimised(written) if at_once else backend.drafted(name, written)
        is_private = trace.holds_address or name.startswith(_PRIVATE)
        kernel = _Tiered(name, entry, is_stored=not is_private)
        kernel.store()
        return kernel

    def _trace(self, name: str) -> Trace:
        body = partial(self._source, *self._choices)
        parameters = getattr(self._source, "parameters", 1)
        with _lock, _without_collection():
            return define(ir.Module(), f"{name}.code", self.target, body, parameters)

    def llvm_code(self) -> str:
        """The optimised LLVM IR, for inspection."""
        return backend.optimised_ir(Entry.of_trace(self._trace(_PRIVATE)))

    def assembly(self) -> str:
        return backend.assembly(Entry.of_trace(self._trace(_PRIVATE)))


@memoize
def recipe(source: Callable[..., None], target: Target, *choices: Hashable) -> Recipe:
    return Recipe(source, target, *choices)


class _Tiered(Kernel):
    """A kernel whose draft can give way to optimised code, while its callers stay as they are."""

    def __init__(self, name: str, entry: Entry, is_stored: bool) -> None:
        super().__init__(name, entry.array_types)
        self._is_stored = is_stored
        llvm.add_symbol(name, self.address)
        self._use(entry)
        _kernels[name] = self

    def _use(self, entry: Entry) -> None:
        self.point_to(load_code(entry.code, entry.symbol(self.name)), entry.is_draft)
        self._entry = entry

    def store(self) -> None:
        if self._is_stored:
            cache.write(self.name, self._entry)

    def optimise(self, with_callees: bool = True) -> None:
        if with_callees:
            for callee in self._entry.callees:
                _kernels[callee].optimise()
        if self.is_draft:
            with _lock:
                self._replace_draft()

    def _replace_draft(self) -> None:
        if not self.is_draft:  # another thread was first
            return
        stored = cache.read(self.name) if self._is_stored else None
        if stored and not stored.is_draft:  # another process was
            self._use(stored)
        elif has_room(2 * _BYTES_TO_COMPILE):  # for numba's import too; else the draft will do
            self._use(backend.optimised(self._entry))
            self.store()


def _find(name: str) -> Kernel | None:
    """In this process or on disk."""
    if name in _kernels:
        return _kernels[name]
    entry = None if name.startswith(_PRIVATE) else cache.read(name)
    if entry is None or not all(map(_find, entry.callees)):
        return None
    return _Tiered(name, entry, is_stored=True)


def optimise_all() -> None:
    """Give every kernel that has been used the code which long work would reach."""
    for kernel in list(_kernels.values()):
        kernel.optimise()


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
