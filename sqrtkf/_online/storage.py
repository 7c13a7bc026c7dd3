"""The file of a saved `OnlineFilter`; docs/online.md describes the format."""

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
from .._nonlinear.model import NonlinearModel
from .._run.algorithms import ALGORITHMS
from .._run.options import written_options
from ..arrays import Builder

FORMAT, VERSION = "sqrtkf.OnlineFilter", 3
_GROUPS = ("state", "revealed", "window")


def write(path: str | os.PathLike[str], saved: dict[str, Any]) -> None:
    arrays = {f"{group}.{name}": a for group in _GROUPS for name, a in saved[group].items()}
    arguments = {}
    model = {} if "nonlinear" in saved else saved["model"].__getstate__()
    for name, value in model.items():
        if isinstance(value, tuple):
            arrays[f"model.{name}"], *arguments[name] = value
        else:
            arguments[name] = value.tolist() if name == "diffuse" else value
    options = {name: _described(value) for name, value in saved["options"].items()}
    header = {"format": FORMAT, "time": saved["time"], "model": arguments, "options": options}
    header.update(lag=saved["lag"], nonlinear=saved.get("nonlinear"))
    arrays.update(
        version=np.array(VERSION, np.int64),
        header=np.array(json.dumps(header, default=np.generic.item)),
    )
    arrays["checksum"] = np.array(_checksum(arrays))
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
    content, damaged = Path(path).read_bytes(), f"{path} is damaged, or is no saved OnlineFilter"
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays["version"])
    except Exception as error:  # zipfile and NumPy answer damage with a dozen kinds of error
        raise ModelError(f"{damaged}: {error}") from error
    if version > VERSION:
        raise ModelError(
            f"{path} has format version {version}, newer than the {VERSION} that this release "
            "reads; upgrade sqrtkf"
        )
    if str(arrays.pop("checksum", None)) != _checksum(arrays):
        raise ModelError(f"{damaged}: its checksum does not match")
    try:
        restore(_unpacked(arrays, options, model))
    except ModelError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{damaged}: {error!r}") from error


def _unpacked(arrays: dict[str, Array], given: Mapping[str, Any], model: Any) -> dict[str, Any]:
    def group(prefix: str) -> dict[str, Array]:
        return {
            name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)
        }

    header = json.loads(str(arrays["header"]))
    if bool(header.get("nonlinear")) != isinstance(model, NonlinearModel) or isinstance(
        model, Model
    ):
        raise ModelError(
            "load takes a model for a nonlinear filter, which stores no code, and for no other"
        )
    if model is None:
        model, arguments = object.__new__(Model), header["model"]
        model.__setstate__(
            arguments | {name: (a, *arguments[name]) for name, a in group("model.").items()}
        )
    options = {name: _found(name, v) for name, v in header["options"].items() if name not in given}
    saved = {"model": model, "options": {**options, **given}, "time": header["time"]}
    chosen = written_options(kind_of(model).read_options(saved["options"]))
    saved["converts"] = any(
        _described(chosen[name]) != header["options"].get(name, "auto")
        for name in given.keys() & {"algorithm", "rotator", "precision"}
    )
    return {
        **saved,
        "lag": header.get("lag"),
        "nonlinear": header.get("nonlinear"),
        **{name: group(f"{name}.") for name in _GROUPS},
    }


def _described(option: Any) -> Any:
    if not hasattr(option, "name"):
        return option
    built_in = isinstance(option, Builder) and type(option) is type(ALGORITHMS.get(option.name))
    return {"name": option.name, "choices": vars(option) if built_in else None}


def _found(option: str, value: Any) -> Any:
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
