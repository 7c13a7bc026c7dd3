"""Noise in the u that f gets. The kernel takes such an f as a function of the joint [x; u]."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.programs import Program

from .._base.errors import ModelError, SpeedWarning, warn
from .._base.numbers import Array, read_finite
from .._model.covariances import CovarianceForm, Diagonal, Factor, lower_factors, numbers_of
from .recording.derivatives import with_jacobian
from .recording.primitives import PRIMITIVES
from .recording.refusals import Unrecordable
from .user_function import UserFunction


def input_factors(noise: Any, size: int) -> Array:
    """The lower factors (series or 1, steps or 1, size, size), from any form that Q may have."""
    is_form = isinstance(noise, CovarianceForm)
    numbers = numbers_of(noise) if is_form else read_finite("input_noise", noise)
    values = numbers.values
    if values.dtype.kind == "c":
        raise ModelError("input_noise must be real; got complex numbers")
    matrices = values
    if not values.ndim:
        matrices = values * np.eye(size)
    elif values.ndim == 1 or isinstance(noise, Diagonal):
        matrices = values[..., None] * np.eye(values.shape[-1])

    is_factor = isinstance(noise, Factor)
    rows, columns = matrices.shape[-2:]
    if matrices.ndim > 4 or not matrices.size or rows != size or not (is_factor or columns == size):
        raise ModelError(
            f"input_noise must be a covariance of the {size} numbers in u; got shape {values.shape}"
        )
    stack = np.array(matrices, float, ndmin=4)
    factors, _ = lower_factors("input_noise", stack, is_factor, numbers.single)
    return np.ascontiguousarray(factors)


def check_extent(factors: Array, count: int, steps: int) -> None:
    """A stack must be for all the series and steps of a run."""
    if factors.shape[0] not in (1, count) or factors.shape[1] not in (1, steps):
        raise ModelError(
            f"input_noise must suit {count} series of {steps} steps; "
            f"got {factors.shape[0]} of {factors.shape[1]}"
        )


class Programs(NamedTuple):
    """What the kernel runs for a function. The fields are those of a `UserFunction`."""

    program: Program | None
    program_with_jacobian: Program | None
    constants: Array


def joint_programs(f: UserFunction, n: int, size: int) -> Programs:
    """Those of f as a function of n states and then `size` inputs."""
    if f.program is None:
        return Programs(None, None, f.constants)
    program = _on_joint(f.program, n)
    if f.program_with_jacobian is None:
        return Programs(program, None, f.constants)
    try:
        derived, further = with_jacobian(program, n + size, f.constants.size)
    except Unrecordable as error:
        warn(f"{f.name} is differenced through Python, since {error}", SpeedWarning)
        return Programs(None, None, f.constants)
    if f.has_given_jacobian:
        derived = _with_given_columns(derived, _on_joint(f.program_with_jacobian, n), n, size)
    return Programs(program, derived, np.append(f.constants, further)[None, None])


def _on_joint(program: Program, n: int) -> Program:
    operations, outputs = program
    renamed = (("x", n + each[1]) if each[0] == "u" else each for each in operations)
    return tuple(renamed), outputs


def _with_given_columns(derived: Program, given: Program, n: int, size: int) -> Program:
    """The user's Jacobian by the states, beside the derived one by the inputs."""
    operations = list(given[0])
    start = len(operations)
    for name, *places in derived[0]:
        shift = start if name in PRIMITIVES else 0
        operations.append((name, *(place + shift for place in places)))

    by_states = np.reshape(given[1][n:], (n, n))
    by_inputs = np.reshape(derived[1][n:], (n, n + size))[:, n:] + start
    jacobian = np.hstack([by_states, by_inputs]).ravel().tolist()
    return tuple(operations), (*given[1][:n], *jacobian)
