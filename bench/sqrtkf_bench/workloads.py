"""The problems that are timed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import sqrtkf


@dataclass(frozen=True, eq=False)
class Workload:
    """In a batch each series has its own F; H may have one entry for each step."""

    F: Any
    H: Any
    Q: Any
    R: Any
    y: Any

    @property
    def n(self) -> int:
        return len(self.Q)

    @property
    def p(self) -> int:
        return len(self.R)

    @property
    def x0(self) -> Any:
        return np.zeros(self.n, self.Q.dtype)

    @property
    def P0(self) -> Any:
        return np.eye(self.n, dtype=self.Q.dtype)

    @property
    def steps(self) -> int:
        """Of all series together."""
        return int(self.y.size // self.p)

    @property
    def is_batch(self) -> bool:
        return bool(self.y.ndim == 3)

    @property
    def is_constant(self) -> bool:
        return bool(self.H.ndim == 2)

    def model(self) -> sqrtkf.Model:
        F = self.F[:, None] if self.is_batch else self.F
        return sqrtkf.Model(F=F, H=self.H, Q=self.Q, R=self.R, P0=self.P0)


def normal(rng: np.random.Generator, shape: tuple[int, ...], dtype: Any = float) -> Any:
    imaginary = 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else 0
    return (rng.standard_normal(shape) + imaginary).astype(dtype)


def covariance(rng: np.random.Generator, shape: tuple[int, ...], dtype: Any = float) -> Any:
    """Well-conditioned, dense covariances; `shape` ends with their size."""
    root, size = normal(rng, (*shape, shape[-1]), dtype), shape[-1]
    return (root @ root.conj().swapaxes(-1, -2) / size + np.eye(size) / 2).astype(dtype)


def dense(
    n: int, p: int, steps: int | None = None, series: int | None = None, dtype: Any = float
) -> Workload:
    """A stable model without zeros, on white noise."""
    rng, lead = np.random.default_rng(0), (series,) if series else ()
    steps = steps or (20_000 if n < 8 else 5_000 if n < 24 else 1_000 if n < 64 else 100)
    F = 0.95 * np.linalg.qr(normal(rng, (*lead, n, n), dtype))[0]
    Q, R = covariance(rng, (n,), dtype), covariance(rng, (p,), dtype)
    return Workload(F, normal(rng, (p, n), dtype), Q, R, normal(rng, (*lead, steps, p), dtype))


def gappy() -> Workload:
    """A new H in each step, and one value in twenty missing."""
    base, rng = dense(4, 2), np.random.default_rng(1)
    y = np.where(rng.random(base.y.shape) < 0.05, np.nan, base.y)
    return replace(base, H=normal(rng, (base.steps, 2, 4)), y=y)


def seasonal() -> Workload:
    """A local linear trend and eleven monthly dummies."""
    F, H = np.zeros((13, 13)), np.zeros((1, 13))
    F[0, :2] = F[1, 1] = H[0, 0] = H[0, 2] = 1
    F[2, 2:], F[3:, 2:-1] = -1, np.eye(10)
    Q = np.diag([0.1, 0.01, 0.05, *[0.0] * 10])
    model = sqrtkf.Model(F=F, H=H, Q=Q, R=1, P0=1)
    return Workload(F, H, Q, np.eye(1), sqrtkf.simulate(model, 2_400, rng=0)[1])


NAMED: dict[str, Callable[[], Workload]] = {
    "batch": partial(dense, 4, 2, 200, 4096),
    "gappy": gappy,
    "seasonal": seasonal,
}
SIZES = ("2,1", "4,2", "12,4", "32,8", "128,32")


def named(name: str, steps: int | None = None, dtype: Any = float) -> Workload:
    """By name, or by its sizes as in "4,2"."""
    if name in NAMED:
        return NAMED[name]()
    n, p = map(int, name.split(","))
    return dense(n, p, steps, dtype=dtype)
