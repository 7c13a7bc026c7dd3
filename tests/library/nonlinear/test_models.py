"""Nonlinear models."""

import math
import pickle
from dataclasses import astuple
from types import SimpleNamespace

import dask.array
import mpmath
import numpy as np
import pytest

import sqrtkf
from sqrtkf import NonlinearModel, Unscented
from sqrtkf_bench import oracle
from sqrtkf_bench.problems import collinear
from support import BOTH_KINDS, ROTATORS, assert_close, assert_fields, fields_of, problem, series_of

compiled = pytest.mark.filterwarnings("error::sqrtkf.SpeedWarning")
in_python = pytest.mark.filterwarnings("ignore::sqrtkf.SpeedWarning")
GENERAL = {"specialize": False}
MOVING = np.array([[1, 0.5], [0, 1]])


def swing(x):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.3 * np.sin(x[0])])


def sense(x):
    return np.array([np.sin(x[0]), x[0] * x[1]])


PENDULUM = NonlinearModel(
    f=swing, h=sense, Q=[0.01, 0.02], R=[[0.1, 0.03], [0.03, 0.2]], x0=[1, 0.2], P0=0.1
)
Y = sqrtkf.simulate(PENDULUM, 12, rng=0)[1]
Y[2, 0] = Y[5] = Y[7, 1] = np.nan


def by_oracle(model, y, method):
    sin = np.frompyfunc(mpmath.sin, 1, 1)
    prior = model.linear_part(2)
    return oracle.nonlinear(
        y,
        lambda x: np.array([x[0] + x[1] * 0.1, x[1] - sin(x[0]) * 0.3]),
        lambda x: np.array([sin(x[0]), x[0] * x[1]]),
        None if method == "ekf" else astuple(method),
        prior.x0, prior.P0, prior.Q, prior.R,
    )  # fmt: skip


@pytest.mark.parametrize("rotator", ROTATORS)
@pytest.mark.parametrize(
    "method", ["ekf", Unscented(), Unscented(1, 0, 0), Unscented(0.1, 2, 1)], ids=str
)
@compiled
def test_agrees_with_the_oracle(method, rotator):
    rng = np.random.default_rng(ROTATORS.index(rotator))
    root = rng.normal(size=(2, 2)) / 4
    model = PENDULUM.replace(P0=root @ root.T, x0=rng.normal(size=2))
    want = by_oracle(model, Y, method)
    out = sqrtkf.smooth(model, Y, method=method, rotator=rotator, **GENERAL)
    assert_fields(out, want, 1e-11, want)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_specialised_code_batches_and_dask(method):
    want = fields_of(sqrtkf.smooth(PENDULUM, Y, method=method, **GENERAL))
    specialised = sqrtkf.smooth(PENDULUM, Y, method=method)
    assert_fields(pickle.loads(pickle.dumps(specialised)), want, 1e-12)
    y = np.stack([Y + 0.1, Y, Y[::-1]])
    out = sqrtkf.smooth(PENDULUM, y, method=method, **GENERAL)
    assert_close(series_of(out, 1)["smoothed.cov"], want["smoothed.cov"], 1e-12)
    lazy = sqrtkf.smooth(PENDULUM, dask.array.from_array(y, (2, -1, -1)), method=method, **GENERAL)
    assert_close(lazy.smoothed.mean.compute(), out.smoothed.mean, 1e-12)


@pytest.mark.parametrize("iterations", [1, 3])
@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_linear_functions_give_the_linear_filter(method, iterations):
    a, y = problem(3, 2, 2)
    F, H = a["F"][0], a["H"][0]
    linear = sqrtkf.Model(**a | {"F": F, "H": H})
    model = NonlinearModel(
        f=lambda x, u: F @ x + u[:3],
        h=lambda x, u: H @ x + u[3:],
        **{k: a[k] for k in ("G", "Q", "R", "x0", "P0")},
    )
    options = {"method": method, "inputs": np.hstack([a["c"], a["d"]]), **GENERAL}
    out = sqrtkf.smooth(model, y, iterations=iterations, **options)
    want = sqrtkf.smooth(linear, y)
    assert_fields(out, fields_of(want), 1e-11)
    assert_close(out.fitted.cov, want.fitted.cov)
    ahead = sqrtkf.forecast(model, out.next_state, 8, **options).observations
    assert_close(ahead.mean, sqrtkf.forecast(linear, want.next_state, 8).observations.mean)


@pytest.mark.parametrize("method", ["ekf", "ckf"])
def test_collinear_sensors(method):
    case = collinear(1e-8)
    H = case.arguments["H"]
    given = {k: case.arguments[k] for k in ("Q", "R", "P0")}
    model = NonlinearModel(f=lambda x: x, h=lambda x: H @ x, **given)
    last = sqrtkf.filter(model, case.y, method=method, **GENERAL).filtered[-1]
    assert max(case.errors(last.mean, last.cov)) < 1e-6


def filled(x):
    out = np.zeros_like(x)
    out[:2], out[2] = x[1:] * 2, x[0] ** 3
    out += 1
    other = np.zeros(3)
    other[1] = np.linalg.norm(x)
    return out + other


def unpacked(x):
    a, b, c = np.asarray(x, dtype=float)
    return [np.arctan2(a, b) + np.hypot(b, c), abs(b) ** 1.7 + 2**c, c % 0.3 - a // 0.2]


@pytest.mark.parametrize(
    "g",
    [
        filled,
        unpacked,
        lambda x: np.concatenate(
            [np.cross(x, x[::-1]), np.stack([x.sum(), np.dot(x, x), np.sum(x**2) ** -1.5])]
        ),
        lambda x: np.r_[
            np.minimum(x, 0.5),
            np.maximum(x[0], x[1]),
            np.clip(np.array([x[0], x[2]]), 0, 1),
            np.clip(x[1], -1, None),
        ],
        lambda x: (
            np.exp(-x) / np.sqrt(1 + np.tanh(x) ** 2)
            + np.log(np.cosh(x)) * np.arcsin(x / 2)
            - np.tan(x)
        ),
        lambda x: (
            np.array([[np.cos(x[0]), 1], [0, np.degrees(x[1])]]) @ (x[1:] - [1, 2]) * np.sign(x[1])
            + x.max()
        ),
    ],
)
@compiled
def test_what_can_be_recorded(g):
    x = np.array([0.7, -0.4, 1.3])
    size = len(g(x))
    model = NonlinearModel(f=lambda x: x, h=g, Q=0, R=1, x0=x, P0=1)
    fitted = sqrtkf.filter(model, np.zeros((1, size)), method="ekf", keep="means", **GENERAL).fitted
    J = np.array([np.subtract(g(x + step), g(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]).T
    assert_close(fitted.mean[0], np.array(g(x)), 1e-14)
    assert_close(fitted.cov[0], J @ J.T + np.eye(size), 1e-8)


def branching(x):
    return swing(x) if int(x[0]) < 1e9 else x


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_other_functions_are_called_through_python_and_say_so_once(method):
    want = fields_of(sqrtkf.smooth(PENDULUM, Y, method=method, **GENERAL))
    h = {  # The notice is given once for each piece of code.
        "ekf": lambda x: [np.sin(x[0]) + 0 * math.erf(x[0]), x[0] * x[1]],
        "ukf": lambda x: (np.sin(x[0]) + 0 * math.erf(x[0]), x[0] * x[1]),
    }[method]
    with pytest.warns(sqrtkf.SpeedWarning, match="h is called through Python.*plain floats"):
        sqrtkf.loglik(PENDULUM.replace(h=h), Y, method=method, **GENERAL)
    out = sqrtkf.smooth(PENDULUM.replace(h=h), np.stack([Y, Y]), method=method, **GENERAL)
    assert_close(out.smoothed.mean[1], want["smoothed.mean"], 1e-8)


@in_python
@pytest.mark.parametrize("f", [swing, branching])
def test_a_given_jacobian_is_used(f):
    model = PENDULUM.replace(f=f, f_jacobian=lambda x: 2 * np.eye(2))
    out = sqrtkf.filter(model, Y * np.nan, method="ekf", **GENERAL)
    assert_close(out.predicted.cov[1], np.diag([0.41, 0.42]))


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_bearing_that_crosses_pi(method):
    F = np.kron(MOVING, np.eye(2))
    model = NonlinearModel(
        f=lambda x: F @ x, h=lambda x: [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])],
        Q=1e-3, R=[0.1, 1e-3], x0=[10, -3, 0, 0.5], P0=1, output_angles=[1],
    )  # fmt: skip
    y = sqrtkf.simulate(model.replace(P0=0), 24, rng=0)[1]
    behind = y + np.where(y > 0, -np.pi, np.pi) * [0, 1]
    plain = sqrtkf.smooth(model, y, method=method, iterations=2, **GENERAL)
    turned = sqrtkf.smooth(
        model.replace(x0=-model.x0), behind, method=method, iterations=2, **GENERAL
    )
    assert np.ptp(behind[:, 1]) > 6
    assert_close(-turned.smoothed.mean, plain.smoothed.mean)


def test_a_heading_that_is_wrapped_by_f():
    given = {
        "h": lambda x: x,
        "Q": 0.1,
        "R": 0.1,
        "x0": 2.5,
        "P0": 0.3,
        "state_angles": 0,
        "output_angles": 0,
    }
    y = 2.5 + 0.3 * np.arange(8)
    plain = sqrtkf.smooth(NonlinearModel(f=lambda x: x + 0.3, **given), y, **GENERAL)
    wrapped = NonlinearModel(f=lambda x: (x + 0.3 + np.pi) % (2 * np.pi) - np.pi, **given)
    out = sqrtkf.smooth(wrapped, y, iterations=2, **GENERAL)
    assert_close(np.exp(1j * out.smoothed.mean), np.exp(1j * plain.smoothed.mean))


def test_iterations_find_a_sharp_measurement_from_a_poor_start():
    model = NonlinearModel(f=lambda x: x, h=lambda x: x**3, Q=0, R=1e-10, x0=1, P0=1)
    for method in ("ekf", "ukf"):
        once, often = (
            sqrtkf.smooth(model, [np.nan, 8], method=method, iterations=k, **GENERAL)
            for k in (1, 20)
        )
        assert abs(once.filtered.mean[1, 0] - 2) > 0.1
        assert_close([often.filtered.mean[1, 0], often.smoothed.mean[0, 0]], [2, 2], 1e-6)


def test_fit():
    y = sqrtkf.simulate(PENDULUM.replace(R=0.1), 300, rng=0)[1]
    found = sqrtkf.fit(
        lambda v: PENDULUM.replace(R=v[0]), y, [1], [(0, None)], method="ekf", **GENERAL
    )
    assert abs(found.params - 0.1) < 3 * found.stderr
    assert found.forecast(2).observations.mean.shape == (2, 2)


@in_python
@pytest.mark.parametrize("rotator", BOTH_KINDS)
@pytest.mark.parametrize(("method", "f"), [("ekf", swing), ("ukf", swing), ("ekf", branching)])
def test_online_equals_offline_and_resumes(method, f, rotator, tmp_path):
    model = PENDULUM.replace(f=f)
    options = {"method": method, "rotator": rotator, **GENERAL}
    online = sqrtkf.OnlineFilter(model, **options)
    out = sqrtkf.filter(model, Y, **options)
    for t, measured in enumerate(Y):
        assert_close(online.innovation(measured), out.standardized[t])
        if not np.isnan(measured).all():
            assert not online.update(tuple(measured + 99), gate=9)
        online.update(measured if t % 2 else tuple(measured))
        assert_close(online.state.mean, out.filtered.mean[t])
        if t % 3:
            online.predict(Q=[0.01, 0.02])
        else:
            online.predict()
        online.save(tmp_path / "state")
        online = pickle.loads(pickle.dumps(sqrtkf.OnlineFilter.load(tmp_path / "state", model)))
    assert_close(online.loglik, out.loglik)
    with pytest.raises(sqrtkf.ModelError, match="load takes a model"):
        sqrtkf.OnlineFilter.load(tmp_path / "state")


GAIN = 2.0


def test_captured_numbers_are_never_stale(monkeypatch):
    scale = 2.0
    array = np.array([2.0])
    box = SimpleNamespace(k=2.0)
    table = {"k": [2.0]}
    model = NonlinearModel(
        f=lambda x, u: x * scale * array * box.k * table["k"][0] * GAIN + u,
        h=lambda x: x,
        Q=1,
        R=1,
        x0=1,
        P0=1,
    )
    online = sqrtkf.OnlineFilter(model, method="ekf", **GENERAL)
    want = 1.0
    for change in range(6):
        scale = 3.0 if change >= 1 else scale
        array[0] = 3.0 if change >= 2 else 2.0
        box.k = 3.0 if change >= 3 else 2.0
        table["k"][0] = 3.0 if change >= 4 else 2.0
        monkeypatch.setitem(globals(), "GAIN", 3.0 if change == 5 else 2.0)
        factor = 3.0**change * 2.0 ** (5 - change)
        online.predict(u=0.5)
        want = want * factor + 0.5
        assert online.state.mean[0] == want
        out = sqrtkf.filter(model, [np.nan], method="ekf", inputs=[0.5], **GENERAL)
        assert out.next_state.mean[0] == factor + 0.5


def test_other_sensors_online():
    online = sqrtkf.OnlineFilter(PENDULUM.replace(x0=[0, 0]), method="ekf", **GENERAL)
    linear = sqrtkf.OnlineFilter(sqrtkf.Model(F=MOVING, H=[1, 0], Q=[0.01, 0.02], R=1, P0=0.1))
    for weight in (2.0, 3.0):
        online.update(1.0, h=lambda x, u, k=weight: k * x[:1] + u @ x, R=0.5, u=[0, 4.0])
        online.predict(f=lambda x: MOVING @ x)
        linear.update(1.0, H=[weight, 4], R=0.5)
        linear.predict()
    assert_close(online.state.cov, linear.state.cov)


def raising(x):
    return x if x[0] < 2.5 else x[5]


@in_python
@pytest.mark.parametrize(
    ("h", "error", "message"),
    [
        (lambda x: np.sqrt(2.5 - x), sqrtkf.NumericalError, "h failed at step 3: .* NaN"),
        (raising, sqrtkf.ModelError, r"h \(raising\) failed at step 3: IndexError"),
        (
            lambda x: x if x[0] < 2.5 else [1, 2],
            sqrtkf.ModelError,
            r"step 3: it must give shape \(1,\)",
        ),
    ],
)
def test_a_function_that_fails_is_named_and_changes_nothing(h, error, message):
    model = NonlinearModel(f=lambda x: x + 1, h=h, Q=0, R=1, x0=0, P0=1e-12)
    with pytest.raises(error, match=message):
        sqrtkf.filter(model, np.ones(5), method="ekf", **GENERAL)
    online = sqrtkf.OnlineFilter(model, method="ekf", **GENERAL)
    for _ in range(3):
        online.step(1.0)
    before = online.state.mean.tolist(), online.loglik, online.time
    with pytest.raises(error, match=message):
        online.step(1.0)
    assert (online.state.mean.tolist(), online.loglik, online.time) == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PENDULUM.replace(diffuse=True), "not a diffuse"),
        (lambda: PENDULUM.replace(x0=[1j, 0]), "must be real"),
        (lambda: PENDULUM.replace(f=MOVING), "f must be a function"),
        (lambda: sqrtkf.filter(PENDULUM, Y * 1j), "real data"),
        (lambda: sqrtkf.filter(PENDULUM, Y, algorithm="srif"), "information rows"),
        (lambda: sqrtkf.filter(PENDULUM, Y, method="pf"), "method must be"),
        (lambda: sqrtkf.filter(PENDULUM, Y, method=Unscented(1, 0, -1)), "indefinite"),
        (lambda: sqrtkf.filter(PENDULUM.replace(h=np.add), Y, inputs=[1, 2]), "each of 12 steps"),
        (
            lambda: sqrtkf.filter(PENDULUM.replace(f=lambda x: x[0]), Y),
            r"f failed at step 0: .*\(2,\)",
        ),
        (lambda: sqrtkf.filter(PENDULUM.replace(output_angles=[2]), Y), "output_angles must be"),
        (lambda: sqrtkf.filter(PENDULUM.linear_part(2), Y, method="ekf"), "for a NonlinearModel"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        call()
