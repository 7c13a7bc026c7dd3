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
    size = shape[-1]
    root = normal(rng, (*shape, size), dtype)
    return (root @ root.conj().swapaxes(-1, -2) / size + np.eye(size) / 2).astype(dtype)


def _usual_steps(n: int) -> int:
    """Larger models get fewer, so that no run takes long."""
    for limit, steps in ((8, 20_000), (24, 5_000), (64, 1_000), (256, 100)):
        if n < limit:
            return steps
    return 10


def dense(
    n: int, p: int, steps: int | None = None, series: int | None = None, dtype: Any = float
) -> Workload:
    """A stable model without zeros, on white noise."""
    rng = np.random.default_rng(0)
    lead = (series,) if series else ()
    steps = steps or _usual_steps(n)
    F = 0.95 * np.linalg.qr(normal(rng, (*lead, n, n), dtype))[0]
    Q = covariance(rng, (n,), dtype)
    R = covariance(rng, (p,), dtype)
    return Workload(F, normal(rng, (p, n), dtype), Q, R, normal(rng, (*lead, steps, p), dtype))


def with_gaps(w: Workload) -> Workload:
    """One value in twenty is missing."""
    return replace(w, y=np.where(np.random.default_rng(1).random(w.y.shape) < 0.05, np.nan, w.y))


def gappy() -> Workload:
    """A new H in each step, too."""
    base = with_gaps(dense(4, 2))
    return replace(base, H=normal(np.random.default_rng(2), (base.steps, 2, 4)))


def _simulated(F: Any, H: Any, Q: Any, R: float, steps: int) -> Workload:
    y = sqrtkf.simulate(sqrtkf.Model(F=F, H=H, Q=Q, R=R, P0=1), steps, rng=0)[1]
    return Workload(F, H, Q, R * np.eye(1), y)


def seasonal(period: int = 12, steps: int = 2_400) -> Workload:
    """A local linear trend and seasonal dummies."""
    n = period + 1
    F = np.eye(n, k=-1)  # earlier seasons move down
    F[:3] = 0
    F[0, :2] = 1  # level+ = level + slope
    F[1, 1] = 1  # slope+ = slope
    F[2, 2:] = -1  # the seasons of a period sum to zero
    H = np.zeros((1, n))
    H[0, [0, 2]] = 1  # y = level + season
    Q = np.zeros(n)
    Q[:3] = 0.1, 0.01, 0.05
    return _simulated(F, H, np.diag(Q), 1, steps)


def airline(period: int = 12, steps: int = 1_000) -> Workload:
    """ARIMA(0,1,1)(0,1,1). The states are y, its last `period` changes, and the moving average."""
    n = 2 * period + 3
    average = period + 1  # the first state of the moving average
    F = np.zeros((n, n))
    F[1:average, 1:average] = np.eye(period, k=-1)
    F[average:, average:] = np.eye(period + 2, k=1)
    F[:2, [period, average]] = 1  # change = that of a period ago + moving average
    F[0, 0] = 1  # y = the last y + change
    H = F[:1].copy()
    G = np.zeros(n)
    G[average:] = np.convolve([1, -0.5], [1, *[0] * (period - 1), -0.625])
    return _simulated(F, H, np.outer(G, G), 0, steps)


def wide(n: int, p: int, steps: int = 300) -> Workload:
    """A few factors behind many outputs, each with noise of its own."""
    rng = np.random.default_rng(1)
    base = dense(n, 1, steps)
    R = np.diag(rng.uniform(0.5, 2, p))
    return replace(base, H=normal(rng, (p, n)), R=R, y=normal(rng, (steps, p)))


LIVE_JOBS = ("live", "live-new")


def live_steps(w: Workload, job: str) -> list[tuple[Any, ...]]:
    """What a tracker is given in each step: y, and new F, Q and R or else None."""
    scales = np.random.default_rng(0).uniform(0.9, 1, len(w.y))
    is_new = job == "live-new"
    pairs = zip(w.y, scales, strict=True)
    return [(y, *(a * scale if is_new else None for a in (w.F, w.Q, w.R))) for y, scale in pairs]


NAMED: dict[str, Callable[[], Workload]] = {
    "batch": partial(dense, 4, 2, 200, 4096),
    "gappy": gappy,
    "seasonal": seasonal,
    "weekly": partial(seasonal, 52, 1_000),
    "airline": lambda: with_gaps(airline()),
    "wide": partial(wide, 5, 200),
    "wide-gaps": lambda: with_gaps(wide(5, 200)),
    "wider-gaps": lambda: with_gaps(wide(6, 1_000, 100)),
    "long": lambda: with_gaps(dense(4, 2, 500_000)),
}
SIZES = ("2,1", "4,2", "12,4", "32,8", "128,32")


def named(name: str, steps: int | None = None, dtype: Any = float) -> Workload:
    """By name, or by its sizes as in "4,2"."""
    if name in NAMED:
        return NAMED[name]()
    n, p = map(int, name.split(","))
    return dense(n, p, steps, dtype=dtype)
