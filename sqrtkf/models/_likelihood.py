"""A family's likelihood and its exact gradient, in the free numbers that the search runs on."""

from __future__ import annotations

import numpy as np

from .._base.errors import ModelError, NumericalError
from .._base.numbers import Array, Numbers, identity
from .._gradient.routes import gradients_of
from .._run.options import Options
from .._run.plan import Purpose
from ._family import Family, assembled, at_end, diffuse_mask, placed, shares
from ._part import TINY

_FEWEST_FOR_LANES = 4
_MOST_ENTRIES = 1 << 22


class Likelihood:
    """For the series y (B, T, p), each alone or all under one `shared` set of parameters."""

    def __init__(
        self, family: Family, y: Array, scale: Array, options: Options, shared: bool
    ) -> None:
        self.family, self._y, self._scale, self._shared = family, y, scale, shared
        self._options, self.evaluations = options._replace(progress=False), 0
        self._diffuse = diffuse_mask(family)
        self.unseen: dict[int, Array] = {}
        """The diffuse directions that a series leaves undetermined."""

    def params(self, series: Array, free: Array) -> Array:
        """With a further axis before the last, and a tiny imaginary step in each free number."""
        stepped = free[:, None] + TINY * identity(free.shape[1])
        scale = self._scale[series, None]
        own = [part.constrained(values, scale) for part, values in shares(self.family, stepped)]
        return np.concatenate(own, -1)

    def jacobian(self, series: Array, free: Array) -> tuple[Array, Array]:
        params = self.params(series, free)
        return params[:, 0].real, params.imag.swapaxes(1, 2) / TINY.imag

    def __call__(self, series: Array, free: Array) -> tuple[Array, Array]:
        """The negative log-likelihood and its gradient. It is infinite for an invalid model."""
        most = _MOST_ENTRIES // (free.shape[1] ** 2 + self._y[0].size)
        if len(series) > 1 and (self._shared or len(series) > most):
            return self._in_halves(series, free)
        try:
            with np.errstate(all="ignore"):
                costs, slopes = self._evaluate(series, free)
        except (ModelError, NumericalError):
            if len(series) > 1:  # one series must not spoil another
                return self._in_halves(series, free)
            return np.full(1, np.inf), np.zeros_like(free)
        is_finite = np.isfinite(costs) & np.isfinite(slopes).all(1)
        return np.where(is_finite, costs, np.inf), np.where(is_finite[:, None], slopes, 0)

    def _in_halves(self, series: Array, free: Array) -> tuple[Array, Array]:
        half = len(series) // 2
        halves = self(series[:half], free[:half]), self(series[half:], free[half:])
        return np.concatenate([x[0] for x in halves]), np.concatenate([x[1] for x in halves])

    def _evaluate(self, series: Array, free: Array) -> tuple[Array, Array]:
        params, self.evaluations = self.params(series, free), self.evaluations + 1
        blocks, is_one = placed(self.family, params), len(series) == 1
        moving = [each for each in blocks if each[2].dtype.kind == "c"]
        values = [
            (
                name,
                at,
                block[0 if is_one else slice(None), 0].real if block.ndim > len(at) else block,
            )
            for name, at, block in blocks
        ]
        y = self._y if self._shared else self._y[series[0] if is_one else series]
        # Only the columns of F and H that the parameters reach are worth their cost.
        reached = [
            at[-1].start + k
            for name, at, block in moving
            if name in "FH"
            for k in np.flatnonzero(block.imag.reshape(-1, block.shape[-1]).any(0)).tolist()
        ]
        # Code for lanes has to be compiled. With this many parameters the Hessian needs it too.
        is_few = not self._shared and max(free.shape) < _FEWEST_FOR_LANES
        found = gradients_of(
            assembled(values, () if is_one else series.shape, self._diffuse),
            Numbers(y, False),
            self._options,
            {name for name, _, _ in moving},
            slice(min(reached, default=0), max(reached, default=0) + 1),
            Purpose.FEW if is_few else Purpose.OTHER,
        )
        self.unseen.update(
            {0 if self._shared else int(series[k]): x for k, x in found.unseen.items()}
        )
        slopes = np.zeros((len(found.loglik), free.shape[1]))
        for name, at, block in moving:
            stack = found.stacks[name] if name == "H" else found.stacks[name][:, 0]
            stack = stack.diagonal(0, 1, 2) if name in "QR" and stack.ndim == 3 else stack
            moves = block.imag.reshape(*block.shape[:2], -1)
            slopes -= (moves @ stack[at_end(at)].reshape(len(stack), -1, 1))[..., 0] / TINY.imag
        if self._shared:
            return -found.loglik.sum(keepdims=True), slopes.sum(0, keepdims=True)
        return -found.loglik, slopes
