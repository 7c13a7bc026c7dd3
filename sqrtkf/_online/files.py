"""The container of every saved filter: an .npz file with a version, a header and a checksum."""

from __future__ import annotations

import hashlib
import io
import json
import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array

VERSION = 5
"""The newest that is read. A file has the oldest one that can hold it."""

Header = dict[str, Any]
Arrays = dict[str, Array]
Restored = TypeVar("Restored")


def write_file(path: str | os.PathLike[str], header: Header, arrays: Arrays, version: int) -> None:
    """The header's "format" names the public class whose `load` reads it."""
    whole = arrays | {
        "version": np.array(version, np.int64),
        "header": np.array(json.dumps(header, default=np.generic.item)),
    }
    _replace_file(path, whole | {"checksum": np.array(_checksum(whole))})


def read_file(
    path: str | os.PathLike[str], restore: Callable[[Header, Arrays], Restored]
) -> Restored:
    """Whatever `restore` finds lacking is reported as damage."""
    arrays = _checked_arrays(path)
    try:
        return restore(json.loads(str(arrays["header"])), arrays)
    except ModelError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, repr(error)) from error


def check_format(header: Header, wanted: str) -> None:
    found = header.get("format", wanted)
    if found != wanted:
        raise ModelError(f"the file holds a {found}; open it with {found}.load")


def group(arrays: dict[str, Array], group: str) -> dict[str, Array]:
    prefix = f"{group}."
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _replace_file(path: str | os.PathLike[str], arrays: dict[str, Any]) -> None:
    """Write beside the target and rename, so that a crash leaves the old file or the new."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        if error.filename is None:
            raise
        # Name the user's file, and not the draft.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _checked_arrays(path: str | os.PathLike[str]) -> dict[str, Array]:
    content = Path(path).read_bytes()
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays["version"])
    except Exception as error:  # zipfile and NumPy answer damage with a dozen kinds of error
        raise _damaged(path, str(error)) from error
    if version > VERSION:
        raise ModelError(
            f"{path} has format version {version}, newer than the {VERSION} that this release "
            "reads; upgrade sqrtkf"
        )
    stored_checksum = str(arrays.pop("checksum", None))
    if stored_checksum != _checksum(arrays):
        raise _damaged(path, "its checksum does not match")
    return arrays


def _damaged(path: str | os.PathLike[str], reason: str) -> ModelError:
    return ModelError(f"{path} is damaged, or is no saved filter: {reason}")


def _checksum(arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, values in sorted(arrays.items()):
        digest.update(f"{name} {values.dtype.str} {values.shape}".encode() + values.tobytes())
    return digest.hexdigest()
