"""Compiled code on disk.

An entry is named by a hash of every source file that can shape generated code, the compiler and
the processor. It is written atomically and carries a checksum, so a damaged or half-written file
is merely a miss. Without a writable folder, code lives as long as the process.
"""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from .targets import cpu_features
from .trace import BOUNDS_CHECKED

_DIGEST_BYTES = hashlib.sha256().digest_size
_watched = {"sqrtkf_kernels": Path(__file__).parents[1]}


def watch(package: str, folder: Path) -> None:
    """Declare that a package holds kernel source, so that editing it retires cached code."""
    _watched[package] = folder


def is_watched(module: str) -> bool:
    return module.partition(".")[0] in _watched


@cache
def _fingerprint(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def entry_name(description: str, packages: set[str]) -> str:
    """The name of the code that `description` and the source of these packages produce."""
    machine = (llvm.get_process_triple(), llvm.get_host_cpu_name(), cpu_features())
    settings = [os.environ.get(name) for name in ("NUMBA_CPU_NAME", "NUMBA_OPT")]
    context = (llvmlite.__version__, object.__basicsize__, BOUNDS_CHECKED, machine, settings)
    digest = hashlib.sha256(f"{description}{context}".encode())
    for package in sorted((packages | {"sqrtkf_kernels"}) & _watched.keys()):
        digest.update(_fingerprint(_watched[package]))
    return f"sqrtkf_{digest.hexdigest()[:32]}"


def folder() -> Path | None:
    """Where entries are kept, or None when the user has no such place."""
    if chosen := os.environ.get("SQRTKF_CACHE_DIR"):
        return Path(chosen)
    shared = ("NUMBA_CACHE_DIR", "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    for base in filter(None, map(os.environ.get, shared)):
        return Path(base, "sqrtkf")
    with suppress(RuntimeError, OSError):
        if Path.home().is_dir():
            return Path.home() / ".cache" / "sqrtkf"
    return None


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def read(name: str) -> bytes | None:
    if place := folder():
        with suppress(OSError):
            content = (place / name).read_bytes()
            code = content[_DIGEST_BYTES:]
            if content[:_DIGEST_BYTES] == _checksum(name, code):
                return code
    return None


def write(name: str, code: bytes) -> None:
    if place := folder():
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=place) as private:
                draft = Path(private, name)
                draft.write_bytes(_checksum(name, code) + code)
                draft.replace(place / name)
