"""Rotations in the states and outputs, and noisy inputs, against a plain error-state filter."""

import pickle
import runpy
import sys

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import sqrtkf
from sqrtkf import ModelError, NonlinearModel, OnlineFilter, so3
from sqrtkf._nonlinear.runner import NonlinearRunner
from support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sqrtkf.SpeedWarning")
GENERAL = {"specialize": False}


def turn(r):
    return Rotation.from_rotvec(np.array(r))  # which refuses a read-only array


# The state is a gyroscope's error of scale and then the attitude. The output is the height of the
# body's first axis, and then the attitude of a camera on the body.

MOUNT = np.array([0.1, -0.2, 0.05])


def spin(x, u):
    return np.concatenate([0.98 * x[:1], so3.compose(x[1:], (1 + x[0]) * u)])


def look(x):
    return np.concatenate([so3.rotate(x[1:], [1, 0, 0])[2:], so3.compose(x[1:], MOUNT)])


def spin_by_scipy(x, u):
    return np.r_[0.98 * x[0], (turn(x[1:]) * turn((1 + x[0]) * u)).as_rotvec()]


def look_by_scipy(x):
    return np.r_[turn(x[1:]).apply([1, 0, 0])[2], (turn(x[1:]) * turn(MOUNT)).as_rotvec()]


Q = np.diag([1e-4, 1e-4, 4e-4, 2e-5])
R = np.diag([1e-2, 4e-3, 1e-3, 9e-3])
P0 = np.diag([1e-2, 2e-2, 1e-2, 3e-2])
NOISE = 1e-3 * np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 0.3]])
MODEL = NonlinearModel(
    f=spin, h=look, Q=Q, R=R, x0=[0, 0.3, 0.2, 2.4], P0=P0,
    state_rotations=[1], output_rotations=[1], input_noise=NOISE,
)  # fmt: skip
IN_PYTHON = MODEL.replace(f=spin_by_scipy, h=look_by_scipy)
U = np.array([0.05, -0.05, 0.2]) + 0.03 * np.random.default_rng(0).normal(size=(8, 3))
X, Y = sqrtkf.simulate(MODEL, len(U), rng=1, inputs=U)
Y[2] = Y[3, 0] = Y[5, 1:] = np.nan


def plus(x, delta):
    return np.r_[x[0] + delta[0], (turn(x[1:]) * turn(delta[1:])).as_rotvec()]


def minus(a, b):
    """For stacks too."""
    a, b = np.broadcast_arrays(a, b)
    turns = turn(-b[..., 1:].reshape(-1, 3)) * turn(a[..., 1:].reshape(-1, 3))
    return np.concatenate([(a - b)[..., :1], turns.as_rotvec().reshape(*a.shape[:-1], 3)], -1)


def moments(g, P, method):
    """The mean and covariance of g(δ), and its covariance with δ, for δ of covariance P."""
    n = len(P)
    centre = g(np.zeros(n))
    if method == "ekf":
        J = np.transpose([minus(g(step), g(-step)) / 2e-5 for step in 1e-5 * np.eye(n)])
        return centre, J @ P @ J.T, P @ J.T
    moves = np.sqrt(n) * np.r_[np.linalg.cholesky(P).T, -np.linalg.cholesky(P).T]
    changes = minus(np.array([g(move) for move in moves]), centre)
    mean = changes.mean(0)
    cov = np.cov(changes.T, bias=True) + {"ukf": 2, "ckf": 0}[method] * np.outer(mean, mean)
    return plus(centre, mean), cov, moves.T @ changes / (2 * n)


def predicted(x, P, u, method):
    joint = block_diag(P, NOISE)
    mean, cov, cross = moments(lambda d: spin_by_scipy(plus(x, d[:4]), u + d[4:]), joint, method)
    return mean, cov + Q, cross[:4]


def expected(x, P, method):
    mean, cov, cross = moments(lambda d: look_by_scipy(plus(x, d)), P, method)
    return mean, cov + R, cross


def updated(x, P, y, method):
    """The correction, the covariance and the log-likelihood."""
    seen = ~np.isnan(y)
    mean, S, cross = expected(x, P, method)
    e, S = minus(np.nan_to_num(y), mean)[seen], S[np.ix_(seen, seen)]
    K = cross[:, seen] @ np.linalg.inv(S)
    loglik = -(np.linalg.slogdet(2 * np.pi * S)[1] + e @ np.linalg.solve(S, e)) / 2
    return K @ e, P - K @ S @ K.T, loglik


def by_hand(method):
    """The filtered and the smoothed (mean, covariance) of each step, and the log-likelihood."""
    x, P, steps, total = MODEL.x0, P0, [], 0
    for y, u in zip(Y, U, strict=True):
        correction, Pf, loglik = updated(x, P, y, method)
        xf = plus(x, correction)
        x, P, cross = predicted(xf, Pf, u, method)
        steps.append((correction, xf, Pf, cross @ np.linalg.inv(P), P))
        total += loglik
    smoothed, error, Ps = [], np.zeros(4), P
    for correction, xf, Pf, gain, P in reversed(steps):
        Ps = Pf + gain @ (Ps - P) @ gain.T
        smoothed.insert(0, (plus(xf, gain @ error), Ps))
        error = correction + gain @ error
    return [step[1:3] for step in steps], smoothed, total


def assert_estimates(got, want, tolerance=1e-8):
    means, covs = map(np.array, zip(*want, strict=True))
    np.testing.assert_allclose(minus(got.mean, means), 0, atol=tolerance)
    np.testing.assert_allclose(got.cov, covs, atol=tolerance / 10)
    assert (np.linalg.norm(got.mean[..., 1:], axis=-1) <= np.pi).all()


def test_the_data_pass_through_a_half_turn():
    assert X[0, 3] > 2
    assert X[-1, 3] < -2


@pytest.mark.parametrize("method", ["ekf", "ukf", "ckf"])
@pytest.mark.parametrize("model", [MODEL, IN_PYTHON])
def test_agrees_with_an_error_state_filter(model, method):
    filtered, smoothed, loglik = by_hand(method)
    rotator = "auto" if method == "ekf" else "ud"
    out = sqrtkf.smooth(model, Y, inputs=U, method=method, rotator=rotator, **GENERAL)
    assert_estimates(out.filtered, filtered)
    assert_estimates(out.smoothed, smoothed)
    assert out.loglik == pytest.approx(loglik, abs=1e-6)


def test_specialised_code_on_a_weighted_rotator():
    out = sqrtkf.filter(MODEL, Y, inputs=U, method="ekf", rotator="sqrt_free")
    assert_estimates(out.filtered, by_hand("ekf")[0])


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_forecast(method):
    x, P, states, outputs = MODEL.x0, P0, [], []
    for u in U:
        states.append((x, P))
        outputs.append(expected(x, P, method)[:2])
        x, P, _ = predicted(x, P, u, method)
    start = sqrtkf.Gaussian(MODEL.x0, np.sqrt(P0))
    ahead = sqrtkf.forecast(MODEL, start, len(U), inputs=U, method=method, **GENERAL)
    assert_estimates(ahead.states, states)
    assert_estimates(ahead.observations, outputs)


def test_only_scipys_functions_go_through_python():
    for g, is_recorded in ((MODEL, True), (IN_PYTHON, False)):
        runner = NonlinearRunner(g, Y, {"inputs": U, "method": "ekf"})
        assert runner._functions.needs_python != is_recorded


def test_a_prior_of_a_whole_turn_is_no_turn():
    one, other = (
        sqrtkf.filter(MODEL.replace(x0=[0, 0, 0, angle]), Y, inputs=U, method="ekf", **GENERAL)
        for angle in (0, 2 * np.pi)
    )
    assert_estimates(other.filtered, zip(one.filtered.mean, one.filtered.cov, strict=True))


def test_sigma_points_stay_within_a_half_turn():
    vague = MODEL.replace(P0=[1e-2, 4, 4, 4], R=1e-4)
    y = np.r_[np.nan, look(plus(MODEL.x0, [0, 1, -1, 0.5]))[1:]]
    out = sqrtkf.filter(vague, y[None], inputs=U[:1], **GENERAL)
    np.testing.assert_allclose(minus(out.filtered.mean[0], MODEL.x0), [0, 1, -1, 0.5], atol=1e-3)


@pytest.mark.parametrize("f", [spin, spin_by_scipy])
def test_a_given_jacobian_is_by_errors(f):
    def jacobian(x, u):
        """Exact, since a rotation about u commutes with a change of its angle."""
        below = np.column_stack([u, so3.matrix(-(1 + x[0]) * u)])
        return np.vstack([[0.98, 0, 0, 0], below])

    model = MODEL.replace(f=f, f_jacobian=jacobian)
    out = sqrtkf.filter(model, Y, inputs=U, method="ekf", **GENERAL)
    assert_estimates(out.filtered, by_hand("ekf")[0])


def test_differences_mend_an_infinite_slope():
    def with_kink(x, u):
        """At the prior, the slope of the norm is 0 / 0, and that of the product is zero."""
        return spin(x, u) + np.array([1, 0, 0, 0]) * np.linalg.norm(x[:1]) ** 3

    start = sqrtkf.Gaussian(MODEL.x0, np.sqrt(P0))
    model = MODEL.replace(f=with_kink)
    ahead = sqrtkf.forecast(model, start, 2, inputs=U[:2], method="ekf", **GENERAL)
    assert_estimates(ahead.states[1:], [predicted(MODEL.x0, P0, U[0], "ekf")[:2]])


def test_iterating_finds_the_mode_far_from_the_prior():
    std = np.array([0.1, 0.05, 0.2, 1])
    model = MODEL.replace(P0=std**2, R=[1e-4, 0.01, 0.01, 0.01])
    y = look(plus(MODEL.x0, [0, 0.1, -0.2, 1.2]))

    def residuals(x):
        return np.r_[minus(x, MODEL.x0) / std, minus(y, look_by_scipy(x)) / [0.01, 0.1, 0.1, 0.1]]

    found = least_squares(residuals, np.r_[0, y[1:]], xtol=1e-14, ftol=1e-14).x
    J = [residuals(plus(found, d)) - residuals(plus(found, -d)) for d in 1e-5 * np.eye(4)]
    cov = np.linalg.inv(np.inner(J, J) / 4e-10)
    out = sqrtkf.smooth(model, [y], inputs=U[:1], method="ekf", iterations=12, **GENERAL)
    for estimate in (out.filtered[0], out.smoothed[0]):
        np.testing.assert_allclose(minus(estimate.mean, found), 0, atol=1e-7)
        np.testing.assert_allclose(estimate.std, np.sqrt(np.diag(cov)), rtol=0.02)


def mean_squared_error(errors, cov):
    """For each step, over the runs, and per state."""
    return (errors[..., None, :] @ np.linalg.solve(cov, errors[..., None])).mean((0, 2, 3)) / 4


@pytest.fixture(scope="module")
def runs():
    x, y = sqrtkf.simulate(MODEL.replace(x0=np.tile(MODEL.x0, (500, 1))), len(U), 2, inputs=U)
    y[:, 2:5] = np.nan
    return x, y


@pytest.mark.parametrize(("method", "iterations"), [("ekf", 1), ("ukf", 1), ("ekf", 3), ("ckf", 3)])
def test_errors_are_consistent_with_their_covariances(runs, method, iterations):
    x, y = runs
    options = {"inputs": U, "method": method, "iterations": iterations, **GENERAL}
    out = sqrtkf.smooth(MODEL, y, **options)
    drawn = sqrtkf.sample(MODEL, y, 1, rng=0, **options)[0]
    for states, estimate in ((x, out.filtered), (x, out.smoothed), (drawn, out.smoothed)):
        squares = mean_squared_error(minus(states, estimate.mean), estimate.cov)
        np.testing.assert_allclose(squares, 1, atol=0.13)  # four standard errors
    assert out.loglik[3] == pytest.approx(sqrtkf.smooth(MODEL, y[3], **options).loglik)


def test_fit_finds_the_input_noise(runs):
    def build(params):
        return MODEL.replace(input_noise=np.exp(params[0]) * NOISE)

    found = sqrtkf.fit(build, runs[1], start=[1.0], inputs=U, method="ekf", **GENERAL)
    assert abs(found.params[0]) < 0.15


# Noisy inputs alone.


def pushed(x, u):
    return 0.9 * x + np.array([1, 2]) * u


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_input_noise_of_a_linear_function_is_process_noise(method):
    u, variances, B = np.arange(6), np.linspace(0, 2, 6), np.array([[1.0], [2.0]])
    noise = sqrtkf.Diagonal(variances[:, None])
    model = NonlinearModel(f=pushed, h=lambda x: x[0], Q=0.1, R=1, P0=[1, 2], input_noise=noise)
    Q = 0.1 * np.eye(2) + variances[:, None, None] * B @ B.T
    linear = sqrtkf.Model(F=0.9 * np.eye(2), H=[[1, 0]], Q=Q, R=1, P0=[1, 2], c=u[:, None] * B.T)
    y = sqrtkf.simulate(model, 6, 0, inputs=u)[1]
    got = sqrtkf.filter(model, y, inputs=u, method=method, **GENERAL).filtered
    want = sqrtkf.filter(linear, y).filtered
    np.testing.assert_allclose(got.mean, want.mean, atol=1e-12)
    np.testing.assert_allclose(got.cov, want.cov, atol=1e-12)


# Live.


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_live_through_files_and_pickles(method, tmp_path):
    online = OnlineFilter(MODEL, method=method, **GENERAL)
    for y, u, (mean, cov) in zip(Y, U, by_hand(method)[0], strict=True):
        online.update(y)
        np.testing.assert_allclose(minus(online.state.mean, mean), 0, atol=1e-8)
        np.testing.assert_allclose(online.state.cov, cov, atol=1e-9)
        online.save(tmp_path / "filter.npz")
        online = OnlineFilter.load(tmp_path / "filter.npz", MODEL)
        online.predict(u=u)
        online = pickle.loads(pickle.dumps(online))


def test_another_sensor_has_its_own_rotations():
    def camera(x):
        return look(x)

    own, other = (OnlineFilter(MODEL, method="ekf", **GENERAL) for _ in range(2))
    y = look(plus(MODEL.x0, [0, 0, 0, 0.9]))
    assert y[3] < 0
    np.testing.assert_allclose(other.innovation(y, camera, R, rotations=[1]), own.innovation(y))
    own.update(y)
    other.update(y, camera, R, rotations=1)
    np.testing.assert_allclose(other.state.mean, own.state.mean)


def test_a_stored_model_keeps_its_rotations_and_noise():
    model = pickle.loads((ROOT / "tests/library/stored/rotations_1.pickle").read_bytes())
    assert (model.state_rotations, model.output_rotations) == ((0,), [0])
    np.testing.assert_array_equal(model.input_noise, [1, 2, 3])
    assert model.f is so3.compose


# Errors.


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_rotations": [2]}, "state_rotations must give the first of three"),
        ({"state_rotations": [0, 1]}, "no other rotation or angle"),
        ({"state_angles": [2]}, "no other rotation or angle"),
        ({"state_rotations": [1.0]}, "state_rotations must be places"),
        ({"output_rotations": [3]}, "output_rotations must give"),
        ({"input_noise": [1, 1]}, "input_noise must be a covariance of the 3 numbers in u"),
        ({"input_noise": [1, -1, 1]}, "input_noise must be positive semidefinite"),
        ({"input_noise": [1, np.nan, 1]}, "input_noise"),
        ({"input_noise": np.tile(NOISE, (5, 1, 1))}, "input_noise must suit 1 series of 8 steps"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ModelError, match=message):
        sqrtkf.loglik(MODEL.replace(**changes), Y, inputs=U)


def test_bad_calls():
    with pytest.raises(ModelError, match="input_noise needs inputs"):
        sqrtkf.loglik(MODEL, Y)
    partly = Y.copy()
    partly[4, 2] = np.nan
    with pytest.raises(ModelError, match="y lacks part of a rotation at step 4"):
        sqrtkf.filter(MODEL, partly, inputs=U, **GENERAL)

    online = OnlineFilter(MODEL, **GENERAL)
    with pytest.raises(ModelError, match="y lacks part of a rotation"):
        online.update(partly[4])
    with pytest.raises(ModelError, match="input_noise needs inputs"):
        online.predict()
    np.testing.assert_array_equal(online.state.mean, MODEL.x0)
    with pytest.raises(ModelError, match="one input_noise for all steps"):
        OnlineFilter(MODEL.replace(input_noise=[NOISE, NOISE])).predict(u=U[0])


@pytest.mark.slow
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["imu_gps", str(tmp_path / "imu_gps.png")])
    names = runpy.run_path(str(ROOT / "examples/imu_gps.py"))
    assert (abs(names["errors"]) < 4 * names["deviations"]).all()
    assert np.degrees(names["deviations"][-1]).max() < 0.5
    assert (tmp_path / "imu_gps.png").stat().st_size > 10_000
