"""The file of a saved `OnlineFilter`; docs/online.md describes the format.

`write` takes, and `read` restores, a dictionary like that of the filter's `__getstate__`.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array
from .._base.rotators import ROTATORS
from .._calls.kinds import kind_of
from .._model.model import Model
from .._model.shapes import COVARIANCES
from .._run.algorithms import ALGORITHMS
from .._run.options import written_options
from ..arrays import Builder

FORMAT = "sqrtkf.OnlineFilter"
VERSION = 4
_VERSION_OF_PLAIN_MODELS = 3
"""Without forgetting or a `Diagonal` a file needs no more, and earlier releases can open it."""

_GROUPS = ("state", "revealed", "window")
"""The entries of a saved filter that are dictionaries of arrays."""
_OPTIONS_OF_THE_STATE = ("algorithm", "rotator", "precision")
"""If `load` is given another of these, the saved state must be converted."""


def write(path: str | os.PathLike[str], saved: dict[str, Any]) -> None:
    arrays = {f"{group}.{name}": a for group in _GROUPS for name, a in saved[group].items()}
    model_header: dict[str, Any] = {}
    if "nonlinear" not in saved:  # a file holds no code
        model_header, model_arrays = _split_model(saved["model"])
        arrays |= model_arrays
    header = {
        "format": FORMAT,
        "time": saved["time"],
        "model": model_header,
        "options": {name: _option_as_json(value) for name, value in saved["options"].items()},
        "lag": saved["lag"],
        "nonlinear": saved.get("nonlinear"),
    }
    arrays["version"] = np.array(_version_for(model_header), np.int64)
    arrays["header"] = np.array(json.dumps(header, default=np.generic.item))
    arrays["checksum"] = np.array(_checksum(arrays))
    _replace_file(path, arrays)


def _version_for(model_header: dict[str, Any]) -> int:
    has_diagonal = any("diagonal" in (model_header.get(name) or ()) for name in COVARIANCES)
    return VERSION if has_diagonal or "forgetting" in model_header else _VERSION_OF_PLAIN_MODELS


def _split_model(model: Model) -> tuple[dict[str, Any], dict[str, Array]]:
    """What goes into the header, and the arrays."""
    header: dict[str, Any] = {}
    arrays = {}
    for name, value in model.__getstate__().items():
        if isinstance(value, tuple):  # an argument's numbers, and then the form it was given in
            numbers, *form = value
            arrays[f"model.{name}"] = numbers
            header[name] = form
        elif name == "diffuse":
            header[name] = value.tolist()
        else:
            header[name] = value
    return header, arrays


def _joined_model(header: dict[str, Any], arrays: dict[str, Array]) -> Model:
    """The opposite of `_split_model`."""
    arguments = {name: (a, *header[name]) for name, a in _group(arrays, "model").items()}
    model = object.__new__(Model)
    model.__setstate__(header | arguments)
    return model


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


def read(
    path: str | os.PathLike[str],
    restore: Callable[[dict[str, Any]], None],
    options: Mapping[str, Any],
    model: Any = None,
) -> None:
    """Hand the saved filter to `restore`. The `options` replace those in the file."""
    arrays = _checked_arrays(path)
    try:
        restore(_unpacked(arrays, options, model))
    except ModelError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, repr(error)) from error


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
    return ModelError(f"{path} is damaged, or is no saved OnlineFilter: {reason}")


def _unpacked(arrays: dict[str, Array], given: Mapping[str, Any], model: Any) -> dict[str, Any]:
    header = json.loads(str(arrays["header"]))
    needs_model = bool(header.get("nonlinear"))
    if needs_model == kind_of(model).is_linear or isinstance(model, Model):
        raise ModelError(
            "load takes a model for a nonlinear filter, which stores no code, and for no other"
        )
    if model is None:
        model = _joined_model(header["model"], arrays)

    stored = header["options"]
    options = {name: _option_from_json(name, v) for name, v in stored.items() if name not in given}
    options.update(given)
    return {
        "model": model,
        "options": options,
        "time": header["time"],
        "converts": _must_convert(model, options, stored, given),
        "lag": header.get("lag"),
        "nonlinear": header.get("nonlinear"),
        **{name: _group(arrays, name) for name in _GROUPS},
    }


def _group(arrays: dict[str, Array], group: str) -> dict[str, Array]:
    prefix = f"{group}."
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _must_convert(
    model: Any, options: dict[str, Any], stored: dict[str, Any], given: Mapping[str, Any]
) -> bool:
    """Whether the `given` ones among the `options` ask for another kind of state than is stored."""
    chosen = written_options(kind_of(model).read_options(options))
    return any(
        _option_as_json(chosen[name]) != stored.get(name, "auto")
        for name in _OPTIONS_OF_THE_STATE
        if name in given
    )


def _option_as_json(option: Any) -> Any:
    """A builder or a rotator goes by its name, and a built-in builder has its choices too."""
    if not hasattr(option, "name"):
        return option
    built_in = isinstance(option, Builder) and type(option) is type(ALGORITHMS.get(option.name))
    return {"name": option.name, "choices": vars(option) if built_in else None}


def _option_from_json(option: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value["choices"] is not None:
        return replace(ALGORITHMS[value["name"]], **value["choices"])
    if option == "rotator" and value["name"] in ROTATORS:
        return value["name"]
    raise ModelError(
        f"the filter was saved with your own {option} {value['name']!r}; pass it to load"
    )


def _checksum(arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, values in sorted(arrays.items()):
        digest.update(f"{name} {values.dtype.str} {values.shape}".encode() + values.tobytes())
    return digest.hexdigest()
