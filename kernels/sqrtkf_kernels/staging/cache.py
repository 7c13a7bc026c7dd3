"""Compiled code on disk.

An entry is written atomically and carries a checksum, so a damaged or half-written file is merely
a miss. Without a writable folder, code lives as long as the process, and a warning says why.
"""

from __future__ import annotations

import hashlib
import marshal
import os
import re
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .trace import Trace

_DIGEST_BYTES = hashlib.sha256().digest_size
_DAY_SECONDS = 86_400
_MOST_IDLE_DAYS = 30
"""Each upgrade leaves entries behind that will never be read again."""
_MOST_BYTES = 1 << 28
"""Beyond this total, the entries that have been idle longest are dropped."""
_OURS = re.compile(r"sqrtkf_[0-9a-f]{32}(\.[0-9a-f]{16})?")
"""An entry, finished or not. The folder may hold other files, which are left alone."""
_MARSHAL_VERSION = 4
"""Every supported Python reads it."""


warn: Callable[[str], None] = warnings.warn
"""The library that uses the kernels may put its own kind of warning here."""
_has_warned = False


class Entry(NamedTuple):
    """A kernel as it is stored."""

    code: bytes
    """An object file."""
    callees: tuple[str, ...]
    """The entries to load first."""
    array_types: dict[int, str]
    """The dtype of each argument that is an array."""
    delegates: bool
    """As in its `Trace`."""
    packed_source: bytes
    """A draft keeps its IR, so that any process can optimise it. Optimised code has none."""

    @classmethod
    def of_trace(cls, trace: Trace) -> Entry:
        """It has no code yet."""
        packed_source = zlib.compress(str(trace.function.module).encode(), level=1)
        callees = tuple(sorted(trace.callees))
        return cls(b"", callees, trace.array_types, trace.delegates, packed_source)

    @property
    def source(self) -> str:
        return zlib.decompress(self.packed_source).decode()

    @property
    def is_draft(self) -> bool:
        return bool(self.packed_source)

    def symbol(self, name: str) -> str:
        """Of the function in the object file. A process may load both kinds of code."""
        return f"{name}.draft" if self.is_draft else f"{name}.code"


def entry_name(key: bytes) -> str:
    return f"sqrtkf_{hashlib.sha256(key).hexdigest()[:32]}"


def folder() -> Path | None:
    """Where entries are kept, or None when the user has no such place."""
    if chosen := os.environ.get("SQRTKF_CACHE_DIR"):
        return Path(os.path.expanduser(chosen))
    user_caches = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    if shared := os.environ.get("NUMBA_CACHE_DIR") or os.environ.get(user_caches):
        return Path(os.path.expanduser(shared), "sqrtkf")
    with suppress(RuntimeError, OSError):
        if Path.home().is_dir():
            return Path.home() / ".cache" / "sqrtkf"
    return None


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> Entry | None:
    if place := folder():
        with suppress(OSError):
            stored = (place / name).read_bytes()
            content = stored[_DIGEST_BYTES:]
            if stored[:_DIGEST_BYTES] == _checksum(name, content):
                _note_use(place / name)
                return Entry(*marshal.loads(content))
    return None


def _note_use(path: Path) -> None:
    """A file's time of change tells when it was last used, to within a day."""
    with suppress(OSError):
        if path.stat().st_mtime < time.time() - _DAY_SECONDS:
            os.utime(path)


def write(name: str, entry: Entry) -> None:
    place = folder()
    if place is None:
        warn_of_no_cache("there is no home folder; set SQRTKF_CACHE_DIR to a writable one")
        return
    content = marshal.dumps((*entry,), _MARSHAL_VERSION)
    try:
        place.mkdir(parents=True, exist_ok=True)
        _prune(place)
        _write_atomically(place / name, _checksum(name, content) + content)
    except OSError as error:
        warn_of_no_cache(f"{place} cannot be written; set SQRTKF_CACHE_DIR to one that can", error)


def _write_atomically(path: Path, content: bytes) -> None:
    unfinished = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
    try:
        unfinished.write_bytes(content)
        try:
            unfinished.replace(path)
        except PermissionError:
            if sys.platform != "win32":  # which refuses while another process has the entry open
                raise
    finally:
        unfinished.unlink(missing_ok=True)


def warn_of_no_cache(reason: str, cause: Exception | None = None) -> None:
    """Once in a process."""
    global _has_warned
    if not _has_warned:
        _has_warned = True
        detail = f" ({type(cause).__name__}: {cause})" if cause else ""
        warn(f"compiled code is not kept, so each process compiles again: {reason}{detail}")


@cache
def _prune(place: Path) -> None:
    """Once in a process that adds to the folder, drop what has long been idle or does not fit."""
    files = []
    for path in place.iterdir():
        with suppress(OSError):
            if _OURS.fullmatch(path.name):
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
    oldest_kept = time.time() - _MOST_IDLE_DAYS * _DAY_SECONDS
    total_bytes = 0
    for last_used, size, path in sorted(files, reverse=True):
        total_bytes += size
        if last_used < oldest_kept or total_bytes > _MOST_BYTES:
            with suppress(OSError):
                path.unlink()
