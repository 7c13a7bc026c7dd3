"""Fingerprints of the Python code that writes kernels.

They are taken as soon as it is imported, so they hold for a process whose files are replaced while
it runs. They are read through the module's loader, so they hold for zip and .pyc installs too.
"""

from __future__ import annotations

import hashlib
import marshal
import os
import sys
import time
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from .. import IMPORT_BEGAN
from .cache import warn_of_no_cache

_fingerprints: dict[str, bytes | Exception] = {}
"""For each watched module, that of all which were watched with it, or why there is none."""


def watch(*packages: str) -> None:
    """Take one fingerprint of these packages' imported modules. Only their code is ever stored."""
    prefixes = tuple(f"{package}." for package in packages)
    names = sorted(name for name in list(sys.modules) if f"{name}.".startswith(prefixes))
    found: bytes | Exception
    try:
        found = hashlib.sha256(b"\0".join(_content(sys.modules[name]) for name in names)).digest()
    except Exception as error:  # a loader may fail in any way, and the library still works
        found = error
    _fingerprints.update(dict.fromkeys(names, found))


def is_watched(module: str) -> bool:
    return module in _fingerprints


def _content(module: ModuleType) -> bytes:
    loader: Any = module.__spec__ and module.__spec__.loader
    try:
        content: bytes = loader.get_data(module.__file__)
    except (AttributeError, OSError):  # a frozen program has code, and no files
        return marshal.dumps(loader.get_code(module.__name__))
    path = str(getattr(loader, "archive", module.__file__))
    if os.path.exists(path) and _has_changed(os.stat(path)):
        raise ImportError(f"{path} has changed since sqrtkf was imported")
    return content


def _has_changed(status: os.stat_result) -> bool:
    """On Windows `st_ctime` is the time of creation. A time to come is from another clock."""
    now = time.time()
    return any(IMPORT_BEGAN <= moment <= now for moment in (status.st_ctime, status.st_mtime))


def fingerprint(modules: Iterable[str]) -> bytes | None:
    """For these modules, and those that were watched with them; None if any is not known."""
    digests = set()
    for name in modules:
        found = _fingerprints.get(name)
        if isinstance(found, Exception):
            warn_of_no_cache("the library's source cannot be identified", found)
        if not isinstance(found, bytes):
            return None
        digests.add(found)
    return b"".join(sorted(digests))
