"""The sizes, angles and rotations that a nonlinear model's arguments state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._model.covariances import Diagonal
from .staged.description import Space


def numbers_of(argument: Any) -> Any:
    """The array of a `Factor` or a `Diagonal`, or else the argument itself."""
    return argument.v if isinstance(argument, Diagonal) else getattr(argument, "L", argument)


def shape_of(argument: Any) -> tuple[int, ...]:
    """A `Diagonal` has that of the matrices that it stands for."""
    shape = np.shape(numbers_of(argument))
    return shape + shape[-1:] if isinstance(argument, Diagonal) else shape


def rows_of(argument: Any) -> int | None:
    """Of a matrix, a stack of them, or a diagonal. A scalar suits any size, and gives None."""
    shape = shape_of(argument)
    if not shape:
        return None
    return shape[0] if len(shape) == 1 else shape[-2]


def x0_is_column(given: Mapping[str, Any]) -> bool:
    """An x0 of shape (k, 1) is k series of one state, unless another argument has k states."""
    shape = np.shape(given["x0"])
    if len(shape) != 2 or shape[1] != 1 or shape[0] == 1:
        return False
    k = shape[0]
    noise = given["Q"] if given["G"] is None else given["G"]
    noise_is_matrix = len(shape_of(noise)) >= 2
    return (
        rows_of(given["P0"]) == k
        or (noise_is_matrix and rows_of(noise) == k)
        or np.shape(given["state_names"]) == (k,)
    )


def count_states(given: Mapping[str, Any]) -> int:
    """n, from the first argument that tells it."""
    mean = getattr(given["prior"], "mean", given["x0"])
    if mean is not None:
        shape = np.shape(mean) or (1,)
        return shape[0] if x0_is_column(given) else shape[-1]
    for name in ("P0", "G", "Q"):
        rows = rows_of(given[name])
        if rows is not None:
            return rows
    return 1


def checked_space(prefix: str, angles: Any, rotations: Any, size: int) -> Space:
    """From the arguments "angles" and "rotations" with this prefix, for `size` components."""
    name = f"{prefix}rotations"
    space = Space(_places(f"{prefix}angles", angles, size), _places(name, rotations, size))
    if max(space.rotation_rows, default=0) >= size or len({*space.wrapping}) < len(space.wrapping):
        raise ModelError(
            f"{name} must give the first of three components of each rotation, among {size}, "
            f"that belong to no other rotation or angle; got {rotations!r}"
        )
    return space


def _places(name: str, given: Any, size: int) -> tuple[int, ...]:
    """Places among `size` components, sorted and counted from the front."""
    places = np.atleast_1d([] if given is None else given)
    if not places.size:
        return ()
    if places.dtype.kind not in "iu" or places.min() < -size or places.max() >= size:
        raise ModelError(f"{name} must be places among {size} components; got {given!r}")
    return tuple(sorted({int(k) % size for k in places}))
