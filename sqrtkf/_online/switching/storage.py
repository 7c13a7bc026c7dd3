"""The file of a saved `SwitchingFilter`; docs/switching.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

from ..._base.errors import ModelError
from ..._calls.kinds import kind_of
from ..._nonlinear.method import Unscented
from ..files import Arrays, Header, check_format, group, write_file
from ..storage import SWITCHING_FORMAT
from ..stored_model import joined_model, option_as_json, option_from_json, split_model
from .model import Switching

_VERSION = 5


def write(
    path: str | os.PathLike[str], model: Switching, options: Mapping[str, Any], state: Arrays
) -> None:
    arrays = {f"state.{name}": values for name, values in state.items()}
    arrays |= {"transitions": model.transitions, "probabilities": model.probabilities}
    mode_headers = []
    if all(kind_of(mode).is_linear for mode in model.models):  # a file holds no code
        for place, mode in enumerate(model.models):
            mode_header, mode_arrays = split_model(mode, prefix=f"model{place}")
            mode_headers.append(mode_header)
            arrays |= mode_arrays
    header = {
        "format": SWITCHING_FORMAT,
        "models": mode_headers,
        "options": {name: _as_json(value) for name, value in options.items()},
    }
    write_file(path, header, arrays, _VERSION)


def unpacked(
    header: Header, arrays: Arrays, given: Mapping[str, Any], model: Any
) -> dict[str, Any]:
    """What `__getstate__` would give. The `given` options replace those in the file."""
    check_format({"format": "sqrtkf.OnlineFilter"} | header, SWITCHING_FORMAT)
    if model is None:
        if not header["models"]:
            raise ModelError("a file holds no code, so load needs this filter's Switching again")
        modes = [joined_model(h, arrays, f"model{k}") for k, h in enumerate(header["models"])]
        model = Switching(modes, arrays["transitions"], arrays["probabilities"])
    stored = header["options"]
    options = {name: _from_json(name, v) for name, v in stored.items() if name not in given}
    return {"model": model, "options": options | dict(given), "state": group(arrays, "state")}


def _as_json(option: Any) -> Any:
    return astuple(option) if isinstance(option, Unscented) else option_as_json(option)


def _from_json(name: str, value: Any) -> Any:
    return Unscented(*value) if isinstance(value, list) else option_from_json(name, value)
