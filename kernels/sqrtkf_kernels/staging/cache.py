"""Compiled code on disk.

An entry is written atomically and carries a checksum, so a damaged or half-written file is merely
a miss. Without a writable folder, code lives as long as the process.
"""

from __future__ import annotations

import hashlib
import os
import re
import secrets
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

_DIGEST_BYTES = hashlib.sha256().digest_size
_DAY_SECONDS = 86_400
_MOST_IDLE_DAYS = 30
"""Each upgrade leaves entries behind that will never be read again."""
_MOST_BYTES = 1 << 28
"""Beyond this total, the entries that have been idle longest are dropped."""
_OURS = re.compile(r"sqrtkf_[0-9a-f]{32}(\.[0-9a-f]{16})?")
"""An entry or its draft. The folder may hold other files, which are left alone."""


class Entry(NamedTuple):
    code: bytes
    callees: tuple[str, ...]
    """The entries to load first."""


def entry_name(key: bytes) -> str:
    return f"sqrtkf_{hashlib.sha256(key).hexdigest()[:32]}"


def folder() -> Path | None:
    """Where entries are kept, or None when the user has no such place."""
    if chosen := os.environ.get("SQRTKF_CACHE_DIR"):
        return Path(chosen)
    user_caches = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    if shared := os.environ.get("NUMBA_CACHE_DIR") or os.environ.get(user_caches):
        return Path(shared, "sqrtkf")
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
                callees, _, code = content.partition(b"\n")
                return Entry(code, tuple(callees.decode().split()))
    return None


def _note_use(path: Path) -> None:
    """A file's time of change tells when it was last used, to within a day."""
    with suppress(OSError):
        if path.stat().st_mtime < time.time() - _DAY_SECONDS:
            os.utime(path)


def write(name: str, entry: Entry) -> None:
    if place := folder():
        content = " ".join(entry.callees).encode() + b"\n" + entry.code
        draft = place / f"{name}.{secrets.token_hex(8)}"
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            _prune(place)
            try:
                draft.write_bytes(_checksum(name, content) + content)
                draft.replace(place / name)
            finally:
                draft.unlink(missing_ok=True)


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
