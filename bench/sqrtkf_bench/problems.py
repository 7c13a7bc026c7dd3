"""Problems that break ordinary Kalman filters, and how many digits an answer keeps on them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

import sqrtkf

_STEPS_TO_FORGET = 150


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    arguments: dict[str, Any]
    y: Any
    condition: float
    """How far relative changes of ε in the arrays of a step can move the answer, in units of ε."""
    units: Any = field(default=1.0)
    start: dict[str, Any] = field(default_factory=dict)
    """A diffuse or stationary start, which the peers and the textbook filter are not run on."""

    @property
    def eps(self) -> float:
        return float(np.finfo(self.y.dtype).eps)

    @cached_property
    def reference(self) -> tuple[Any, Any]:
        """The last filtered mean and covariance. A long run ends in its steady state."""
        from . import oracle

        if "diffuse" in self.start:
            return oracle.regression(self.y, *(self.arguments[name] for name in "FHR"))
        exact = oracle.solve(self.y[-_STEPS_TO_FORGET:], digits=100, **self.arguments | self.start)
        return exact["filtered_mean"][-1], exact["filtered_cov"][-1]

    def errors(self, mean: Any, cov: Any) -> tuple[float, float]:
        """Of the mean in norm, and of the covariance against the variances of its states."""
        true_mean, true_cov = self.reference
        deviations = np.sqrt(abs(np.diag(true_cov)))
        scale = np.maximum(deviations, deviations.max() * (deviations < 1e-40))
        gap = np.linalg.norm((mean - true_mean) / self.units) / np.linalg.norm(
            true_mean / self.units
        )
        worst = np.max(abs(cov - true_cov) / scale / scale[:, None])
        return tuple(np.nan_to_num([gap, worst], nan=np.inf, posinf=np.inf).tolist())

    def digits(self, mean: Any, cov: Any) -> float:
        return float(np.clip(-np.log10(max(*self.errors(mean, cov), self.eps)), 0, None) + 0.0)

    @cached_property
    def variants(self) -> list[Problem]:
        """This problem and five like it that round differently. Their worst is repeatable."""
        steps = len(self.y) if self.start else min(len(self.y), _STEPS_TO_FORGET)
        others = []
        for k in range(1, 6):
            scaled = {name: self.arguments[name] * (1 + k / 7) for name in ("Q", "R", "P0")}
            if "P0" in self.start:  # the prior's rounding comes from F
                scaled["F"] = self.arguments["F"] * (1 - 64 * k * self.eps)
            other = _problem(
                self.name,
                self.y.dtype.name,
                steps=steps,
                condition=self.condition,
                units=self.units,
                seed=1 + k,
                start=self.start,
                **self.arguments | scaled,
            )
            others.append(other)
        return [self, *others]

    def solved(self, algorithm: Any, rotator: str, precision: Any = "auto") -> tuple[Any, Any]:
        model = sqrtkf.Model(**self.arguments | self.start)
        options: Any = {"algorithm": algorithm, "rotator": rotator, "specialize": False}
        out = sqrtkf.filter(model, self.y, steady=False, precision=precision, **options)
        last = out.filtered[-1]
        return last.mean, last.cov

    def solved_by_textbook(self) -> tuple[Any, Any] | None:
        """The covariance filter with P - K H P."""
        if self.start:
            return None
        F, H, Q, R, P = (self.arguments[name] for name in ("F", "H", "Q", "R", "P0"))
        x = np.zeros(len(F), F.dtype)
        for t, measured in enumerate(self.y[-_STEPS_TO_FORGET:]):
            if t:
                x, P = F @ x, F @ P @ F.T + Q
            sensor = H[t] if H.ndim == 3 else H
            gain = np.linalg.solve(sensor @ P @ sensor.T + R, sensor @ P).T
            x, P = x + gain @ (measured - sensor @ x), P - gain @ sensor @ P
        return x, P


def _problem(
    name: str,
    dtype: str,
    *,
    steps: int,
    condition: float,
    units: Any = 1.0,
    seed: int = 1,
    start: dict[str, Any] | None = None,
    **given: Any,
) -> Problem:
    """The data comes from the model after rounding, from a state of moderate size."""
    arguments = {key: np.asarray(value, dtype) for key, value in given.items()}
    model = sqrtkf.Model(**{key: value.astype(float) for key, value in arguments.items()})
    first = np.arange(1.0, model.n + 1) * units
    y = sqrtkf.simulate(model.replace(x0=first, P0=0), steps, rng=seed)[1]
    return Problem(name, arguments, y.astype(dtype), condition, units, start or {})


def collinear(delta: float, dtype: str = "float64", seed: int = 1) -> Problem:
    return _problem(
        f"collinear {delta:.0e}",
        dtype,
        steps=20,
        condition=1 / delta,
        seed=seed,
        F=np.eye(3),
        H=[[1, 1, 1], [1, 1, 1 + delta]],
        Q=np.zeros((3, 3)),
        R=delta**2 * np.eye(2),
        P0=np.eye(3),
    )


def harmonics(count: int, period: int, dtype: str = "float64") -> Problem:
    """A level and smooth seasons. The first few steps determine them, but only on paper."""
    F = np.eye(2 * count + 1)
    for k in range(1, count + 1):
        angle = 2 * np.pi * k / period
        pair = slice(2 * k - 1, 2 * k + 1)
        F[pair, pair] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return _problem(
        "harmonics",
        dtype,
        steps=period,
        condition=1e3,
        start={"diffuse": True},
        F=F,
        H=[[1] + [1, 0] * count],
        Q=0 * F,
        R=[[0.1]],
        P0=0 * F,
    )


def near_unit_root(root: float, order: int, dtype: str = "float64") -> Problem:
    """The stationary prior of (1 - root · B)^order, seen too vaguely to be forgotten."""
    F = np.eye(order, k=-1)
    F[0] = -np.poly([root] * order)[1:]
    H = np.eye(order)[:1]
    condition = (2 / (1 - root)) ** order
    return _problem(
        "near unit root",
        dtype,
        steps=2,
        condition=condition,
        start={"P0": "stationary"},
        F=F,
        H=H,
        Q=H.T @ H,
        R=[[condition**2]],
        P0=0 * F,
    )


def _tiny(dtype: str) -> float:
    """1 + tiny² rounds to 1."""
    return 1e-9 if dtype == "float64" else 1e-4


def _bierman(dtype: str) -> Problem:
    tiny = _tiny(dtype)
    return _problem(
        "Bierman",
        dtype,
        steps=2,
        condition=1 / tiny,
        H=[[[1, tiny]], [[1, 1]]],
        P0=np.eye(2) / tiny**2,
        F=np.eye(2),
        Q=np.zeros((2, 2)),
        R=[[1]],
    )


def _vague_prior(dtype: str) -> Problem:
    vague, precise = (1e12, 1e-6) if dtype == "float64" else (1e5, 1e-3)
    return _problem(
        "vague prior",
        dtype,
        steps=10,
        condition=(vague / precise) ** 0.5,
        P0=vague * np.eye(2),
        F=[[1, 1], [0, 1]],
        H=[[1, 0]],
        Q=np.zeros((2, 2)),
        R=[[precise]],
    )


_TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
_PLAIN: dict[str, Any] = {
    "F": 0.9 * _TURN,
    "H": np.array([[1, 0.5]]),
    "Q": np.array([[1, 0.3], [0.3, 0.5]]),
    "R": [[1]],
    "P0": np.eye(2),
}
"""An easy model, which several problems make hard in one respect each."""


def _changed(name: str, dtype: str, steps: int, **changes: Any) -> Problem:
    return _problem(name, dtype, steps=steps, condition=10, **_PLAIN | changes)


def _in_distant_units(dtype: str) -> Problem:
    units = np.array([1e10, 1e-10])
    return _problem(
        "units 1e20 apart",
        dtype,
        steps=30,
        condition=10,
        units=units,
        F=_PLAIN["F"] * units[:, None] / units,
        H=_PLAIN["H"] / units,
        R=_PLAIN["R"],
        Q=_PLAIN["Q"] * units * units[:, None],
        P0=np.diag(units**2),
    )


def _exact_sensor(dtype: str) -> Problem:
    return _problem(
        "exact sensor",
        dtype,
        steps=30,
        condition=10,
        F=np.diag([0.9, 0.8, 0.7]) + np.eye(3, k=1),
        H=[[1, 1, 0], [0, 1, 2]],
        Q=1e-2 * np.eye(3),
        R=np.diag([0, 1]),
        P0=np.eye(3),
    )


def _problems(dtype: str) -> Iterator[Problem]:
    is_double = dtype == "float64"
    for power in range(2, 15, 2) if is_double else (2, 4):
        yield collinear(10.0**-power, dtype)
    yield _bierman(dtype)
    yield _vague_prior(dtype)
    yield _changed("unstable F", dtype, steps=40, F=1.5 * _TURN, Q=1e-6 * _PLAIN["Q"])
    flattening = _TURN @ np.diag([0.9, _tiny(dtype)]) @ _TURN
    yield _changed("nearly singular F", dtype, steps=30, F=flattening)
    yield _in_distant_units(dtype)
    yield _exact_sensor(dtype)
    yield _changed("million steps", dtype, steps=10**6)
    yield harmonics(6, 365, dtype) if is_double else harmonics(3, 52, dtype)
    yield near_unit_root(0.99, 4, dtype) if is_double else near_unit_root(0.9, 2, dtype)


@cache
def problems(dtype: str) -> dict[str, Problem]:
    return {problem.name: problem for problem in _problems(dtype)}
