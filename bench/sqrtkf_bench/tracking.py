"""Tracking races: many boxes, interacting models, and an inertial filter. A step is a frame."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import sqrtkf
from sqrtkf import so3

from .fits import Makers
from .peers import Runner

WORKLOADS = ("boxes-20", "boxes-100", "boxes-1000", "imm", "inertial")
STEPS = 200


def makers(workload: str) -> Makers:
    """Each runner gives the last mean."""
    rng = np.random.default_rng(0)
    runs: dict[str, Callable[[], Any]]
    if workload == "imm":
        y = sqrtkf.simulate(_TURNING, STEPS, rng)[1]
        runs = {"sqrtkf": partial(_our_imm, y)}
        if find_spec("filterpy"):
            runs["filterpy"] = partial(_filterpy_imm, y)
    elif workload == "inertial":
        readings = np.tile(np.r_[0, 3, -_GRAVITY[2], 0, 0, 0.3], (STEPS, 1))
        fixes = sqrtkf.simulate(_INERTIAL, STEPS, rng, inputs=readings)[1]
        runs = {
            "sqrtkf": partial(_our_inertial, readings, fixes),
            "numpy": partial(_numpy_inertial, readings, fixes),
        }
    else:
        count = int(workload.removeprefix("boxes-"))
        frames = rng.uniform(50, 1000, (count, 4)) + rng.normal(size=(STEPS, count, 4))
        runs = {"sqrtkf": partial(_our_boxes, frames), "numpy": partial(_numpy_boxes, frames)}
    return {name: partial(Runner, run, lambda mean: {"mean": mean}) for name, run in runs.items()}


# Boxes have a centre, a width and a height, with their rates. Noise grows with the height.
_BOX = sqrtkf.Model(F=np.eye(8) + np.eye(8, k=4), H=np.eye(4, 8), Q=1, R=1, P0=100)
_PROCESS_NOISE = np.repeat([1 / 20, 1 / 160], 4)
_SENSOR_NOISE = np.full(4, 1 / 20)


def _our_boxes(frames: Any) -> Any:
    """Each frame gives all distances and updates nine boxes in ten. The oldest is replaced."""
    bank = sqrtkf.FilterBank(_BOX)
    bank.add(frames[0] @ _BOX.H)
    seen = np.flatnonzero(np.arange(len(bank)) % 10)
    for step, frame in enumerate(frames):
        y = np.roll(frame, -step, axis=0)
        bank.predict(Q=sqrtkf.Diagonal((bank.state.mean[:, 3:4] * _PROCESS_NOISE) ** 2))
        R = (bank.state.mean[:, 3:4] * _SENSOR_NOISE) ** 2
        bank.distances(y, sqrtkf.Diagonal(R))
        bank.update(y[seen], bank.ids[seen], sqrtkf.Diagonal(R[seen]))
        bank.remove(bank.ids[:1])
        bank.add(y[:1] @ _BOX.H)
    return bank.state.mean


def _numpy_boxes(frames: Any) -> Any:
    F, H, P0 = _BOX.F, _BOX.H, 100 * np.eye(8)[None]
    x = frames[0] @ H
    P = P0.repeat(len(x), axis=0)
    seen = np.flatnonzero(np.arange(len(x)) % 10)
    for step, frame in enumerate(frames):
        y = np.roll(frame, -step, axis=0)
        P = F @ P @ F.T
        P.reshape(-1, 64)[:, ::9] += (x[:, 3:4] * _PROCESS_NOISE) ** 2
        x = x @ F.T
        Re = P[:, :4, :4].copy()
        Re.reshape(-1, 16)[:, ::5] += (x[:, 3:4] * _SENSOR_NOISE) ** 2
        inverse_root = np.linalg.inv(np.linalg.cholesky(Re))
        white = inverse_root @ y.T - inverse_root @ x[:, :4, None]
        np.einsum("tkd,tkd->td", white, white)
        K = (inverse_root[seen] @ P[seen, :4]).swapaxes(1, 2)
        x[seen] += (K @ white[seen, :, seen, None])[..., 0]
        P[seen] -= K @ K.swapaxes(1, 2)
        x, P = np.concatenate([x[1:], y[:1] @ H]), np.concatenate([P[1:], P0])
    return x


def _turn(rate: float) -> sqrtkf.Model:
    """A target in the plane, whose velocity turns by this angle in each step."""
    cos, sin = np.cos(rate), np.sin(rate)
    F = np.eye(4) + np.eye(4, k=2)
    F[2:, 2:] = [[cos, -sin], [sin, cos]]
    return sqrtkf.Model(F=F, H=np.eye(2, 4), Q=0.01, R=1, x0=[0, 0, 10, 0], P0=1)


_TURNING = sqrtkf.Switching([_turn(rate) for rate in (0, 0.1, -0.1)], 0.02 + 0.94 * np.eye(3))


def _our_imm(y: Any) -> Any:
    online = sqrtkf.OnlineFilter(_TURNING)
    for measured in y:
        online.update(measured)
        mean = online.state.mean
        online.predict()
    return mean


def _filterpy_imm(y: Any) -> Any:
    from filterpy.kalman import IMMEstimator, KalmanFilter

    filters = [KalmanFilter(4, 2) for _ in _TURNING.models]
    for own, mode in zip(filters, _TURNING.models, strict=True):
        vars(own).update(F=mode.F, H=mode.H, Q=0.01 * np.eye(4), x=mode.x0.copy())
    engine = IMMEstimator(filters, _TURNING.probabilities.copy(), _TURNING.transitions)
    for measured in y:
        engine.update(measured)
        mean = engine.x.copy()
        engine.predict()
    return mean


_DT = 0.01
_GRAVITY = np.array([0, 0, -9.81])
_READING_NOISE = np.repeat([0.05, 0.005], 3) ** 2
_BIAS_NOISE = np.repeat([0, 0, 0, 1e-10, 1e-12], 3)
_START = np.r_[0, 0, 0, 10, np.zeros(11)]
_START_VARIANCES = np.repeat([1, 0.1, 0.001, 0.01, 0.0002], 3) ** 2
_STEPS_PER_FIX = 20


def _strapdown(x: Any, u: Any) -> Any:
    """Position, velocity, attitude, and the biases of the accelerometer and the gyroscope."""
    acceleration = so3.rotate(x[6:9], u[:3] - x[9:12]) + _GRAVITY
    attitude = so3.compose(x[6:9], _DT * (u[3:] - x[12:]))
    return np.concatenate([x[:3] + _DT * x[3:6], x[3:6] + _DT * acceleration, attitude, x[9:]])


_INERTIAL = sqrtkf.NonlinearModel(
    f=_strapdown,
    h=lambda x: x[:3],
    Q=_BIAS_NOISE,
    R=np.ones(3),
    x0=_START,
    P0=_START_VARIANCES,
    state_rotations=[6],
    input_noise=_READING_NOISE,
)


def _our_inertial(readings: Any, fixes: Any) -> Any:
    online: Any = sqrtkf.OnlineFilter(_INERTIAL, method="ekf")
    for step, u in enumerate(readings):
        if step % _STEPS_PER_FIX == 0:
            online.update(fixes[step])
        mean = online.state.mean
        online.predict(u=u)
    return mean[:6]


def _numpy_inertial(readings: Any, fixes: Any) -> Any:
    """The error-state filter on covariances, with the attitude as a matrix."""
    x, attitude, P, eye = _START.copy(), np.eye(3), np.diag(_START_VARIANCES), np.eye(3)
    Q = np.diag(_BIAS_NOISE + np.r_[0, 0, 0, _DT**2 * _READING_NOISE, np.zeros(6)])
    F = np.eye(15)
    F[:3, 3:6], F[6:9, 12:] = _DT * eye, -_DT * eye
    for step, u in enumerate(readings):
        if step % _STEPS_PER_FIX == 0:
            K = np.linalg.solve(P[:3, :3] + eye, P[:3]).T
            correction = K @ (fixes[step] - x[:3])
            x, attitude, P = x + correction, attitude @ _exp(correction[6:9]), P - K @ P[:3]
        mean = x[:6].copy()
        force, turn = u[:3] - x[9:12], _exp(_DT * (u[3:] - x[12:]))
        F[3:6, 6:9], F[3:6, 9:12] = -_DT * attitude @ _cross(force), -_DT * attitude
        F[6:9, 6:9] = turn.T
        x[:3] += _DT * x[3:6]
        x[3:6] += _DT * (attitude @ force + _GRAVITY)
        attitude, P = attitude @ turn, F @ P @ F.T + Q
    return mean


def _cross(v: Any) -> Any:
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def _exp(v: Any) -> Any:
    """Rodrigues' formula."""
    K, turns = _cross(v), np.linalg.norm(v) / np.pi
    return np.eye(3) + np.sinc(turns) * K + np.sinc(turns / 2) ** 2 / 2 * K @ K
