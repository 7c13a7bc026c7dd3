"""Nonlinear races: range and bearing of a target at constant velocity."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import sqrtkf

from .fits import Makers
from .peers import Runner, configured_jax

JOBS = {"ekf": 20_000, "ukf": 20_000, "live-ekf": 5_000, "live-ukf": 5_000}
"""With their steps."""

_F = np.kron([[1, 0.1], [0, 1]], np.eye(2))
_Q = 0.01 * np.eye(4)
_R = np.diag([0.25, 1e-4])
_START = np.array([100.0, 100, 1, 1])
_P = np.eye(4)


def _sense(x: Any) -> Any:
    return np.array([np.sqrt(x[0] ** 2 + x[1] ** 2), np.arctan2(x[1], x[0])])


def _sense_jacobian(x: Any) -> Any:
    square = x[0] ** 2 + x[1] ** 2
    return np.array([[x[0], x[1], 0, 0], [-x[1], x[0], 0, 0]]) / [[square**0.5], [square]]


def makers(job: str) -> Makers:
    """The peers predict before they update."""
    method = job.removeprefix("live-")
    steps = JOBS[job]
    model = sqrtkf.NonlinearModel(f=lambda x: _F @ x, h=_sense, Q=_Q, R=_R, x0=_START, P0=_P)
    y = sqrtkf.simulate(model.replace(Q=0, P0=0), steps, rng=0)[1]

    def last(mean: Any) -> dict[str, Any]:
        return {"mean": np.asarray(mean).reshape(-1, 4)[-1]}

    def whole() -> Any:
        filtered = sqrtkf.filter(model, y, method=method).filtered
        return filtered.mean, filtered.cov

    def live() -> Any:
        online = sqrtkf.OnlineFilter(model, method=method)
        for measured in y:
            online.predict()
            online.update(measured)
            mean = online.state.mean
        return mean

    if job.startswith("live"):
        return {
            "sqrtkf": partial(Runner, live, last),
            "filterpy": partial(Runner, partial(_filterpy, method, y), last),
        }
    return {
        "sqrtkf": partial(Runner, whole, lambda out: last(out[0])),
        "kalman-py": lambda: Runner(_kalman_py(method, y), last),
    }


def _kalman_py(method: str, y: Any) -> Any:
    jax = configured_jax()
    import kalman_py

    def sense(x: Any) -> Any:
        return jax.numpy.array(
            [jax.numpy.sqrt(x[0] ** 2 + x[1] ** 2), jax.numpy.arctan2(x[1], x[0])]
        )

    kind = kalman_py.ExtendedKalmanFilter if method == "ekf" else kalman_py.UnscentedKalmanFilter
    F, y = jax.device_put((_F, y))
    engine = kind(lambda x, dt: F @ x, sense, _Q, _R, _START, _P)
    return lambda: jax.block_until_ready(engine.filter(y, 0.1, backend="jax").means)


def _filterpy(method: str, y: Any) -> Any:
    from filterpy import kalman

    if method == "ekf":
        engine = kalman.ExtendedKalmanFilter(4, 2)
        functions = [_sense_jacobian, _sense]
    else:
        points = kalman.MerweScaledSigmaPoints(4, 1, 2, 0)
        engine = kalman.UnscentedKalmanFilter(4, 2, 0.1, _sense, lambda x, dt: _F @ x, points)
        functions = []
    vars(engine).update(F=_F, Q=_Q, R=_R, x=_START, P=_P)
    for measured in y:
        engine.predict()
        engine.update(measured, *functions)
    return engine.x
