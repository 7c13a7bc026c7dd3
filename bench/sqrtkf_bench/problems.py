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
        steps, others = len(self.y) if self.start else min(len(self.y), _STEPS_TO_FORGET), []
        for k in range(1, 6):
            scaled = {name: self.arguments[name] * (1 + k / 7) for name in ("Q", "R", "P0")}
            if "P0" in self.start:  # the prior's rounding comes from F
                scaled["F"] = self.arguments["F"] * (1 - 64 * k * self.eps)
            facts = self.name, self.y.dtype.name, steps, self.condition, self.units
            others.append(_problem(*facts, seed=1 + k, start=self.start, **self.arguments | scaled))
        return [self, *others]

    def solved(self, algorithm: Any, rotator: str, precision: Any = "auto") -> tuple[Any, Any]:
        model = sqrtkf.Model(**self.arguments | self.start)
        options: Any = {"algorithm": algorithm, "rotator": rotator, "specialize": False}
        last = sqrtkf.filter(model, self.y, steady=False, precision=precision, **options).filtered[
            -1
        ]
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
    H, R, still = [[1, 1, 1], [1, 1, 1 + delta]], delta**2 * np.eye(2), np.zeros((3, 3))
    name = f"collinear {delta:.0e}"
    return _problem(
        name, dtype, 20, 1 / delta, seed=seed, F=np.eye(3), H=H, Q=still, R=R, P0=np.eye(3)
    )


def harmonics(count: int, period: int, dtype: str = "float64") -> Problem:
    """A level and smooth seasons. The first few steps determine them, but only on paper."""
    F = np.eye(2 * count + 1)
    for k in range(1, count + 1):
        c, s = np.cos(2 * np.pi * k / period), np.sin(2 * np.pi * k / period)
        F[2 * k - 1 : 2 * k + 1, 2 * k - 1 : 2 * k + 1] = [[c, s], [-s, c]]
    given: dict[str, Any] = {
        "F": F,
        "H": [[1] + [1, 0] * count],
        "Q": 0 * F,
        "R": [[0.1]],
        "P0": 0 * F,
    }
    return _problem("harmonics", dtype, period, 1e3, start={"diffuse": True}, **given)


def near_unit_root(root: float, order: int, dtype: str = "float64") -> Problem:
    """The stationary prior of (1 - root · B)^order, seen too vaguely to be forgotten."""
    F, first = np.eye(order, k=-1), np.eye(order)[:1]
    F[0] = -np.poly([root] * order)[1:]
    condition, start = (2 / (1 - root)) ** order, {"P0": "stationary"}
    given: dict[str, Any] = {
        "F": F,
        "H": first,
        "Q": first.T @ first,
        "R": [[condition**2]],
        "P0": 0 * F,
    }
    return _problem("near unit root", dtype, 2, condition, start=start, **given)


def _problems(dtype: str) -> Iterator[Problem]:
    is_double, eye = dtype == "float64", np.eye(2)
    for power in range(2, 15, 2) if is_double else (2, 4):
        yield collinear(10.0**-power, dtype)
    tiny = 1e-9 if is_double else 1e-4  # 1 + tiny² rounds to 1
    still: dict[str, Any] = {"F": eye, "Q": 0 * eye, "R": [[1]]}
    yield _problem(
        "Bierman", dtype, 2, 1 / tiny, H=[[[1, tiny]], [[1, 1]]], P0=eye / tiny**2, **still
    )
    vague, precise = (1e12, 1e-6) if is_double else (1e5, 1e-3)
    moving: dict[str, Any] = {"F": [[1, 1], [0, 1]], "H": [[1, 0]], "Q": 0 * eye, "R": [[precise]]}
    yield _problem("vague prior", dtype, 10, (vague / precise) ** 0.5, P0=vague * eye, **moving)
    turn, noise = np.array([[0.8, -0.6], [0.6, 0.8]]), np.array([[1, 0.3], [0.3, 0.5]])
    plain = {"F": 0.9 * turn, "H": np.array([[1, 0.5]]), "Q": noise, "R": [[1]], "P0": eye}
    yield _problem("unstable F", dtype, 40, 10, **plain | {"F": 1.5 * turn, "Q": 1e-6 * noise})
    flattened = turn @ np.diag([0.9, tiny]) @ turn
    yield _problem("nearly singular F", dtype, 30, 10, **plain | {"F": flattened})
    units = np.array([1e10, 1e-10])
    rescaled = {"F": plain["F"] * units[:, None] / units, "H": plain["H"] / units, "R": [[1]]}
    rescaled.update(Q=noise * units * units[:, None], P0=np.diag(units**2))
    yield _problem("units 1e20 apart", dtype, 30, 10, units, **rescaled)
    two_sensors: dict[str, Any] = {
        "F": np.diag([0.9, 0.8, 0.7]) + np.eye(3, k=1),
        "H": [[1, 1, 0], [0, 1, 2]],
    }
    two_sensors.update(Q=1e-2 * np.eye(3), R=np.diag([0, 1]), P0=np.eye(3))
    yield _problem("exact sensor", dtype, 30, 10, **two_sensors)
    yield _problem("million steps", dtype, 10**6, 10, **plain)
    yield harmonics(6, 365, dtype) if is_double else harmonics(3, 52, dtype)
    yield near_unit_root(0.99, 4, dtype) if is_double else near_unit_root(0.9, 2, dtype)


@cache
def problems(dtype: str) -> dict[str, Problem]:
    return {problem.name: problem for problem in _problems(dtype)}
