"""The file of a saved `OnlineFilter`; docs/online.md describes the format.

`write` takes, and `unpacked` gives, a dictionary like that of the filter's `__getstate__`.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from .._base.errors import ModelError
from .._calls.kinds import kind_of
from .._run.options import written_options
from .files import Arrays, Header, check_format, group, write_file
from .stored_model import joined_model, option_as_json, option_from_json, split_model, version_for

FORMAT = "sqrtkf.OnlineFilter"
SWITCHING_FORMAT = "sqrtkf.SwitchingFilter"

_GROUPS = ("state", "revealed", "window")
"""The entries of a saved filter that are dictionaries of arrays."""
_OPTIONS_OF_THE_STATE = ("algorithm", "rotator", "precision")
"""If `load` is given another of these, the saved state must be converted."""


def write(path: str | os.PathLike[str], saved: dict[str, Any]) -> None:
    arrays = {f"{entry}.{name}": a for entry in _GROUPS for name, a in saved[entry].items()}
    model_header: dict[str, Any] = {}
    if "nonlinear" not in saved:  # a file holds no code
        model_header, model_arrays = split_model(saved["model"])
        arrays |= model_arrays
    header = {
        "format": FORMAT,
        "time": saved["time"],
        "model": model_header,
        "options": {name: option_as_json(value) for name, value in saved["options"].items()},
        "last_loglik": saved["last_loglik"],
        "lag": saved["lag"],
        "nonlinear": saved.get("nonlinear"),
    }
    write_file(path, header, arrays, version_for(model_header))


def unpacked(
    header: Header, arrays: Arrays, given: Mapping[str, Any], model: Any
) -> dict[str, Any]:
    """What `__getstate__` would give. The `given` options replace those in the file."""
    check_format(header, FORMAT)
    needs_model = bool(header.get("nonlinear"))
    is_linear = kind_of(model).is_linear
    if needs_model == is_linear or (is_linear and model is not None):
        raise ModelError(
            "load takes a model for a nonlinear filter, which stores no code, and for no other"
        )
    if model is None:
        model = joined_model(header["model"], arrays)

    stored = header["options"]
    options = {name: option_from_json(name, v) for name, v in stored.items() if name not in given}
    options.update(given)
    return {
        "model": model,
        "options": options,
        "time": header["time"],
        "converts": _must_convert(model, options, stored, given),
        "last_loglik": header.get("last_loglik", 0.0),
        "lag": header.get("lag"),
        "nonlinear": header.get("nonlinear"),
        **{name: group(arrays, name) for name in _GROUPS},
    }


def _must_convert(
    model: Any, options: dict[str, Any], stored: dict[str, Any], given: Mapping[str, Any]
) -> bool:
    """Whether the `given` ones among the `options` ask for another kind of state than is stored."""
    chosen = written_options(kind_of(model).read_options(options))
    return any(
        option_as_json(chosen[name]) != stored.get(name, "auto")
        for name in _OPTIONS_OF_THE_STATE
        if name in given
    )
