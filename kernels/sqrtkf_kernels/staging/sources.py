"""Fingerprints of the Python code that writes kernels.

They are taken from bytecode as soon as it is imported, so they hold for zip and .pyc installs, and
for a process whose files are replaced while it runs. Comments and layout play no part.
"""

from __future__ import annotations

import hashlib
import marshal
import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, ModuleType
from typing import NamedTuple

from .. import IMPORT_BEGAN


class _Source(NamedTuple):
    digest: bytes | None
    """None if the code that was imported cannot be known."""
    names: frozenset[str]
    """The last part of each name at its top level, among them all the modules that it imports."""


_sources: dict[str, _Source] = {}


def watch(*packages: str) -> None:
    """Take the fingerprints of these packages' imported modules. Only their code is ever stored."""
    for name, module in list(sys.modules.items()):
        if name not in _sources and f"{name}.".startswith(tuple(f"{p}." for p in packages)):
            _sources[name] = _read(module)


def is_watched(module: str) -> bool:
    return module in _sources


def _read(module: ModuleType) -> _Source:
    with suppress(AttributeError, ImportError, OSError, SyntaxError, EOFError, ValueError):
        code = module.__spec__.loader.get_code(module.__name__)  # type: ignore[union-attr]
        if not _was_replaced(module):
            digest = hashlib.sha256(marshal.dumps(_placeless(code), 2)).digest()
            # An empty name stands for "from . import".
            package = str(module.__package__)
            return _Source(digest, frozenset(_last(name or package) for name in code.co_names))
    return _Source(None, frozenset())


def _was_replaced(module: ModuleType) -> bool:
    """Whether the file has changed since the import began, and may not be what was imported."""
    path = str(getattr(module.__loader__, "archive", module.__file__))
    return os.path.exists(path) and IMPORT_BEGAN <= os.stat(path).st_ctime <= time.time()


def _placeless(code: CodeType) -> CodeType:
    constants = tuple(_placeless(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_consts=constants, co_filename="", co_firstlineno=1, co_linetable=b"")


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def fingerprint(modules: Iterable[str]) -> bytes | None:
    """For these modules and the watched ones that they import; None if any is not known."""
    waiting, found = set(modules), {}
    while waiting:
        name = waiting.pop()
        digest, names = _sources.get(name, (None, ()))
        if digest is None:
            return None
        found[name] = digest
        waiting |= {other for other in _sources if _last(other) in names} - found.keys()
    return b"".join(found[name] for name in sorted(found))
