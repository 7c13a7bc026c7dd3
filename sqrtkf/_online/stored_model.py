"""A model and its options, as the header and the arrays of a file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._base.errors import ModelError
from .._base.lazy import late_import
from .._base.rotators import ROTATORS
from .._model.model import Model
from .._model.shapes import COVARIANCES
from .._run.algorithms import ALGORITHMS
from ..arrays import Builder
from .files import Arrays, Header, group

_VERSION_OF_PLAIN_MODELS = 3
_VERSION_OF_FORGETTING = 4
"""And of a `Diagonal`. A file without either needs no more, and earlier releases can open it."""
_VERSION_OF_CONTINUOUS_MODELS = 5


def version_for(model_header: Header) -> int:
    if _is_continuous(model_header):
        return _VERSION_OF_CONTINUOUS_MODELS
    has_diagonal = any("diagonal" in (model_header.get(name) or ()) for name in COVARIANCES)
    is_plain = not (has_diagonal or "forgetting" in model_header)
    return _VERSION_OF_PLAIN_MODELS if is_plain else _VERSION_OF_FORGETTING


def _is_continuous(model_header: Header) -> bool:
    return "A" in model_header


def split_model(model: Any, prefix: str = "model") -> tuple[Header, Arrays]:
    """What goes into the header, and the arrays, for a `Model` or a `ContinuousModel`."""
    header: dict[str, Any] = {}
    arrays = {}
    for name, value in model.__getstate__().items():
        if isinstance(value, tuple):  # an argument's numbers, and then the form it was given in
            numbers, *form = value
            arrays[f"{prefix}.{name}"] = numbers
            header[name] = form
        elif name == "diffuse":
            header[name] = value.tolist()
        else:
            header[name] = value
    return header, arrays


def joined_model(header: Header, arrays: Arrays, prefix: str = "model") -> Any:
    """The opposite of `split_model`."""
    arguments = {name: (a, *header[name]) for name, a in group(arrays, prefix).items()}
    kind = late_import("_continuous.model").ContinuousModel if _is_continuous(header) else Model
    model = object.__new__(kind)
    model.__setstate__(header | arguments)
    return model


def option_as_json(option: Any) -> Any:
    """A builder or a rotator goes by its name, and a built-in builder has its choices too."""
    if not hasattr(option, "name"):
        return option
    built_in = isinstance(option, Builder) and type(option) is type(ALGORITHMS.get(option.name))
    return {"name": option.name, "choices": vars(option) if built_in else None}


def option_from_json(option: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value["choices"] is not None:
        return replace(ALGORITHMS[value["name"]], **value["choices"])
    if option == "rotator" and value["name"] in ROTATORS:
        return value["name"]
    raise ModelError(
        f"the filter was saved with your own {option} {value['name']!r}; pass it to load"
    )
