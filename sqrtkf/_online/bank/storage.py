"""The file of a saved bank; docs/banks.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import LOW
from sqrtkf_kernels.rotator import Rotator

from ..._base.errors import ModelError
from ..._base.lazy import late_import
from ..._run.state import StateArrays
from ..files import Arrays, Header, check_format, group, write_file
from ..restoring import fold_in_weights
from ..stored_model import joined_model, option_as_json, option_from_json, split_model

FORMAT = "sqrtkf.FilterBank"
_VERSION = 5


def write(path: str | os.PathLike[str], saved: dict[str, Any]) -> None:
    options = dict(saved["options"])
    arrays = {"ids": saved["ids"]} | {f"state.{name}": a for name, a in saved["state"].items()}
    header = {"format": FORMAT, "next_id": saved["next_id"], "model": None}
    if "method" in options:  # the model is nonlinear, and a file holds no code
        sigma = options.pop("method")
        header["sigma"] = None if sigma == "ekf" else astuple(sigma)
    else:
        header["model"], model_arrays = split_model(saved["model"])
        arrays |= model_arrays
    header["options"] = {name: option_as_json(value) for name, value in options.items()}
    write_file(path, header, arrays, _VERSION)


def unpacked(
    header: Header, arrays: Arrays, given: Mapping[str, Any], model: Any
) -> dict[str, Any]:
    """What `__getstate__` would give. The `given` options replace those in the file."""
    check_format(header, FORMAT)
    if (model is None) == (header["model"] is None):
        raise ModelError(
            "load takes a model for a nonlinear bank, which stores no code, and for no other"
        )
    stored = {name: value for name, value in header["options"].items() if name not in given}
    options = {name: option_from_json(name, value) for name, value in stored.items()}
    if "sigma" in header:
        unscented = late_import("_nonlinear.method").Unscented
        options["method"] = unscented(*header["sigma"]) if header["sigma"] else "ekf"
    return {
        "model": joined_model(header["model"], arrays) if model is None else model,
        "options": {**options, **given},
        "ids": arrays["ids"],
        "next_id": header["next_id"],
        "state": group(arrays, "state"),
    }


def restore(state: StateArrays, saved: StateArrays, rotator: Rotator) -> None:
    """Fill a blank state. One from another rotator or precision keeps its estimates."""
    if saved["mean"].shape != state["mean"].shape:
        raise ModelError(
            f"the saved bank has {saved['mean'].shape[-1]} states, "
            f"and the model {state['mean'].shape[-1]}"
        )
    for name, values in state.items():
        if name in saved or not name.endswith(LOW):
            np.copyto(values, saved[name].reshape(values.shape), casting="same_kind")
    if not rotator.weighted and (state["weights"] != 1).any():
        fold_in_weights(state)
