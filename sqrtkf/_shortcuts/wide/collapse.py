"""Runs a model of many outputs as one of few, in time and memory that are linear in p."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import Link, address_of
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Target, recipe

from ..._base.errors import ModelError
from ..._base.numbers import Array, all_finite, converted, real_type
from ..._run.engine import Code
from .staged import COLLAPSE_ARGUMENTS, collapse_loop


class Sensors(NamedTuple):
    """Independent noises, as stacks (series, steps, p)."""

    std: Array
    scales: Array
    logs: Array
    exact: Array
    """The outputs that lack noise somewhere, or nearly. They follow the collapsed ones."""

    @classmethod
    def of(cls, std: Array, dtype: np.dtype) -> Sensors:
        std = converted("R", std, real_type(dtype))
        is_noisy = std.all((0, 1))
        with np.errstate(all="ignore"):
            scales, logs = np.where(is_noisy, 1 / std, 0), np.log(std, dtype=float)
        if not all_finite(scales):
            raise ModelError(f"R is out of range for {dtype}")
        return cls(std, scales, logs, np.flatnonzero(~is_noisy))

    def keeping(self, outputs: Array) -> Sensors:
        """With these outputs left as they are too."""
        scales = self.scales.copy()
        scales[..., outputs] = 0
        return self._replace(scales=scales, exact=np.union1d(self.exact, outputs))

    def collapsed_noise(self, n: int, dtype: np.dtype) -> Array:
        std = self.std[..., self.exact] if len(self.exact) else self.std[:1, :1, :0]
        diagonal = np.concatenate([np.ones((*std.shape[:2], n), dtype), std], -1)
        return diagonal[..., None] * np.eye(diagonal.shape[-1], dtype=dtype)


@cache
def _code(dtype: np.dtype, rotator: Rotator, is_constant: bool, flushes: bool) -> Code:
    layout = Target.general(dtype.name)
    kernel = recipe(collapse_loop, layout, Link.to(rotator, layout)).kernel
    flags = {"is_constant": int(is_constant), "flushes": int(flushes)}
    return Code(kernel, COLLAPSE_ARGUMENTS, layout, rotator=address_of(rotator, layout), **flags)


def collapsed(
    arrays: Mapping[str, Array], rotator: Rotator, exact: Array, is_constant: bool, diffuse: bool
) -> tuple[dict[str, Array], Array]:
    """A kernel's arguments with few outputs, and what each step adds to its log-likelihood.

    H `is_constant` for the kernel if it is for the model, as is R, and y has no gaps.
    """
    y, H, d = (arrays[name] for name in "yHd")
    count, steps, n = len(arrays["loglik"]), y.shape[1], H.shape[-1]
    members, p = arrays["members"][:, 0], n + len(exact)
    rest, few = np.empty((count, steps)), np.empty((count, steps, p), y.dtype)
    rows = np.empty((count, 1 if is_constant else steps, p, n), y.dtype)
    given = {name: arrays[name] for name in ("members", "y", "H", "d", "scales", "logs")}
    code = _code(y.dtype, rotator, is_constant, diffuse)
    code.bind({**given, "collapsed_H": rows, "collapsed_y": few, "rest": rest})()
    if len(exact):
        y, H, d = (a[:, :, exact][members if len(a) > 1 else [0]] for a in (y, H, d))
        few[members, :, n:], rows[members, :, n:] = y - d, H
    changed = {**arrays, "y": few, "H": rows, "d": np.zeros((1, 1, p), y.dtype)}
    del changed["scales"], changed["logs"]
    return changed, rest[members]
