"""Runs the kernels that collapse a block of steps."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Target, recipe

from ..._base.numbers import Array
from ..._run.engine import Code
from ..._run.segment import Arrays
from .staged.arguments import COLLAPSE_LOOP
from .staged.projection import projection_loop
from .staged.rotation import rotation_loop


class Collapsed(NamedTuple):
    """The model y = H x + v with n white outputs, and then those that were kept."""

    y: Array
    H: Array
    rest: Array
    """(series, steps): what each step adds to the log-likelihood beside these outputs."""


def collapse(
    arrays: Arrays,
    count: int,
    rotator: Rotator,
    kept: Array,
    *,
    is_constant: bool,
    diffuse: bool,
    optimised: bool,
) -> Collapsed:
    """For the "members" of a batch of `count` series. Any "loglik" gains the `rest`.

    The collapsed H `is_constant` if the model's H and R are, and y has no gaps.
    """
    given = {name: arrays[name] for name in ("members", "y", "H", "d", "scales", "logs")}
    if "loglik" in arrays:
        given["loglik"] = arrays["loglik"]
    dtype, steps = given["y"].dtype, given["y"].shape[1]
    n = given["H"].shape[-1]
    y = np.empty((count, steps, n + len(kept)), dtype)
    H = np.empty((count, 1 if is_constant else steps, n + len(kept), n), dtype)
    rest = np.empty((count, steps))
    given.update(collapsed_H=H, collapsed_y=y, rest=rest)
    members: Any = given["members"]
    if is_constant and not len(kept):
        members = _left_by_projection(_projection(dtype, optimised), given)
    if len(members):
        code = _rotation(dtype, rotator, is_constant, diffuse, optimised)
        code.bind({**given, "members": np.asarray(members)})()
    if len(kept):
        _copy_kept(given, kept, y[..., n:], H[..., n:, :])
    return Collapsed(y, H, rest)


def _left_by_projection(code: Code, given: Arrays) -> list[Array]:
    """Project what it can, and give the other members."""
    left = []
    call = code.bind(given)
    members = given["members"]
    while call():
        place, _ = call.report
        left.append(members[place])
        members = members[place + 1 :]
        call = code.bind({**given, "members": members})
    return left


def _copy_kept(given: Arrays, kept: Array, y: Array, H: Array) -> None:
    members = given["members"][:, 0]

    def kept_part(name: str) -> Array:
        stack = given[name][:, :, kept]
        return stack[members] if len(stack) > 1 else stack

    y[members] = kept_part("y") - kept_part("d")
    H[members] = kept_part("H")


@cache
def _projection(dtype: np.dtype, optimised: bool) -> Code:
    code = Code(recipe(projection_loop, Target.general(dtype.name)), COLLAPSE_LOOP)
    if optimised:
        code.blank.optimised()
    return code


@cache
def _rotation(
    dtype: np.dtype, rotator: Rotator, is_constant: bool, diffuse: bool, optimised: bool
) -> Code:
    layout = Target.general(dtype.name)
    code = Code(
        recipe(rotation_loop, layout, Link.to(rotator, layout)),
        COLLAPSE_LOOP,
        rotator=rotator_argument(rotator, layout),
        is_constant=int(is_constant),
        clears_residue=int(diffuse),
    )
    if optimised:
        code.blank.optimised()
    return code
