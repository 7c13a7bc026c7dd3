"""Runs the kernel that collapses a block of steps."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Target, recipe

from ..._base.numbers import Array
from ..._run.engine import Code
from ..._run.segment import Arrays
from .staged import COLLAPSE_LOOP, collapse_loop


class Collapsed(NamedTuple):
    """The model y = H x + v with n white outputs, and then those that were kept."""

    y: Array
    H: Array
    rest: Array
    """(members, steps): what each step adds to the log-likelihood beside these outputs."""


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
    """For the "members" of a batch of `count` series.

    The collapsed H `is_constant` if the model's H and R are, and y has no gaps.
    """
    given = {name: arrays[name] for name in ("members", "y", "H", "d", "scales", "logs")}
    members = given["members"][:, 0]
    dtype, steps = given["y"].dtype, given["y"].shape[1]
    n = given["H"].shape[-1]
    y = np.empty((count, steps, n + len(kept)), dtype)
    H = np.empty((count, 1 if is_constant else steps, n + len(kept), n), dtype)
    rest = np.empty((count, steps))
    code = _code(dtype, rotator, is_constant, diffuse, optimised)
    code.bind({**given, "collapsed_H": H, "collapsed_y": y, "rest": rest})()

    def kept_part(name: str) -> Array:
        stack = given[name][:, :, kept]
        return stack[members] if len(stack) > 1 else stack

    if len(kept):
        y[members, :, n:] = kept_part("y") - kept_part("d")
        H[members, :, n:] = kept_part("H")
    return Collapsed(y, H, rest[members])


@cache
def _code(
    dtype: np.dtype, rotator: Rotator, is_constant: bool, diffuse: bool, optimised: bool
) -> Code:
    layout = Target.general(dtype.name)
    code = Code(
        recipe(collapse_loop, layout, Link.to(rotator, layout)),
        COLLAPSE_LOOP,
        rotator=rotator_argument(rotator, layout),
        is_constant=int(is_constant),
        clears_residue=int(diffuse),
    )
    if optimised:
        code.blank.optimised()
    return code
