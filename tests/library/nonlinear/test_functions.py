"""Users' functions in the styles that they come in, against the textbook's linear update."""

import copy
import math
import pickle
import sys
from collections import deque
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

import sqrtkf
from sqrtkf import NonlinearModel, OnlineFilter
from sqrtkf._nonlinear.differences import Differences
from support import assert_close, assert_fields, fields_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::sqrtkf.SpeedWarning"),
    pytest.mark.filterwarnings("error::sqrtkf.InputWarning", "error::sqrtkf.AccuracyWarning"),
]
GENERAL = {"specialize": False}
EKF = {"method": "ekf", **GENERAL}
F = np.array([[1, 0.5], [-0.25, 0.75]])
H = np.array([[1, 0.25]])
NOISES = {"Q": [0.1, 0.2], "R": 0.3, "x0": [1.0, 2.0], "P0": np.diag([1, 2.0])}
Y, U = np.random.default_rng(0).normal(size=(2, 8))


def same(x):
    return x


def first(x):
    return x[:1]


def walk(h, **changes):
    return NonlinearModel(**{"f": same, "h": h, "Q": 0, "R": 1, "x0": [10.0], "P0": 1} | changes)


class Mover:
    def __init__(self):
        self.out = np.zeros(2)
        self.log = []

    def into_buffer(self, x, u):
        self.out[:] = F @ x + u
        return self.out

    def logging(self, x, u):
        self.last = F @ x + u
        self.log.append((x[0], u))
        return self.last


def changing_its_arguments(x, u):
    u = np.atleast_1d(u)
    u *= 2
    x[:] = F @ x + u / 2
    return x


STYLES = {
    "plain": lambda x, u: F @ x + u,
    "buffer": Mover().into_buffer,
    "logging": Mover().logging,
    "in place": changing_its_arguments,
    "column": lambda x, u: F @ np.array([[x[0, 0]], [x[1, 0]]]) + u,
    "math": lambda x, u: [math.fsum([*(row * x), u]) for row in F],
    "defaults": lambda x, u, A=F: A @ x + u,
    "partial": partial(lambda A, x, u: A @ x + u, F),
}


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("style", STYLES)
def test_the_style_of_a_function_does_not_matter(style, method):
    want = sqrtkf.smooth(sqrtkf.Model(F=F, H=H, c=np.c_[U, U], **NOISES), Y)
    model = NonlinearModel(f=STYLES[style], h=lambda x: H @ x, **NOISES)
    inputs = U[:, None].copy()
    if style == "math":
        inputs = inputs[:, 0]
    out = sqrtkf.smooth(model, Y, inputs=inputs, method=method, **GENERAL)
    assert_fields(out, fields_of(want), 1e-9)
    online = OnlineFilter(model, method=method, **GENERAL)
    for y, u in zip(Y, inputs, strict=True):
        online.step(y, u=u)
    assert_close(online.state.cov, want.next_state.cov, 1e-9)
    assert_close(online.state.mean, want.next_state.mean, 1e-9)
    assert (inputs.ravel() == U).all()


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("hypot", [np.hypot, math.hypot, lambda a, b: abs(complex(a, b))])
def test_units_and_the_origin_do_not_matter(hypot, method):
    rng = np.random.default_rng(1)
    anchors = 10 * rng.normal(size=(3, 2))
    y = 0.1 * rng.normal(size=(4, 3))
    y += np.linalg.norm(anchors - [0.3, -0.4], axis=1)

    def estimate(origin, units, output_unit):
        def h(x):
            offsets = (x - origin) / units - anchors
            return [hypot(*offset) * output_unit for offset in offsets]

        given = {"Q": 0.01 * units**2, "R": 0.01 * output_unit**2, "P0": units**2}
        model = NonlinearModel(f=same, h=h, x0=origin, **given)
        last = sqrtkf.filter(model, y * output_unit, method=method, **GENERAL).filtered[-1]
        return np.r_[(last.mean - origin) / units, last.std / units]

    want = estimate(np.full(2, 2.0), np.full(2, 3.0), 5.0)
    for _ in range(5):
        units = 10 ** rng.uniform(-9, 9, 2)
        output_unit = 10 ** rng.uniform(-9, 9)
        origin = units * 10 ** rng.uniform(0, 7, 2)
        assert_close(estimate(origin, units, output_unit), want, 1e-5)


@pytest.mark.parametrize("angle_is_a_state", [True, False])
def test_sigma_points_that_would_pass_pi(angle_is_a_state):
    for n, std in [(15, 1.0), (3, 2.0), (3, math.pi), (3, 50.0)]:
        model = walk(first, x0=np.zeros(n), P0=[std**2] + [1] * (n - 1), R=0.01, output_angles=0)
        model = model.replace(state_angles=0 if angle_is_a_state else None)
        got = sqrtkf.filter(model, [0.5], **GENERAL).filtered
        gain = std**2 / (std**2 + 0.01)
        assert_close([got.mean[0, 0], got.std[0, 0]], [0.5 * gain, 0.1 * gain**0.5])


@pytest.mark.parametrize("method", ["ukf", "ckf"])
def test_iterations_with_an_exact_sensor(method):
    exact = NOISES | {"R": 0}
    want = sqrtkf.smooth(sqrtkf.Model(F=F, H=H, **exact), Y)
    model = NonlinearModel(f=lambda x: F @ x, h=lambda x: H @ x, **exact)
    out = sqrtkf.smooth(model, Y, method=method, iterations=3, **GENERAL)
    assert_close(out.loglik, want.loglik, 1e-7)
    assert_close(out.filtered.mean, want.filtered.mean, 1e-7)
    assert_close(out.smoothed.mean, want.smoothed.mean, 1e-7)


def hiding_places():
    """Pairs of an h that subtracts a hidden number, and a function that sets that number."""

    def marked(x):
        return x - marked.site

    class Pose:
        __slots__ = ("site",)

        def __matmul__(self, x):
            return x - self.site

    class Shared:
        @property
        def place(self):
            return self.site

        def __call__(self, x):
            return x - self.place

    def matched(x):
        match box:
            case SimpleNamespace(site=site):
                return x - site

    pose = Pose()
    box = SimpleNamespace()
    module = ModuleType("sites")
    queue = deque([0.0])
    large = np.zeros(100_000)
    view = np.zeros(4)[::2]
    return {
        "attribute": (marked, partial(setattr, marked, "site")),
        "operator": (lambda x: pose @ x, partial(setattr, pose, "site")),
        "class": (Shared(), partial(setattr, Shared, "site")),
        "getattr": (lambda x, name="site": x - getattr(box, name), partial(setattr, box, "site")),
        "vars": (lambda x: x - vars(box)["site"], partial(setattr, box, "site")),
        "match": (matched, partial(setattr, box, "site")),
        "module": (lambda x: x - module.site, partial(setattr, module, "site")),
        "deque": (lambda x: x - queue[-1], queue.append),
        "large array": (lambda x: x - large[-1], large.fill),
        "view": (lambda x: x - view[1], view.base.fill),
        "new code": (lambda x: module.h(x), lambda site: setattr(module, "h", lambda x: x - site)),
    }


@pytest.mark.parametrize("place", hiding_places())
def test_a_live_function_is_never_stale(place):
    h, move = hiding_places()[place]
    move(2.0)
    online = OnlineFilter(walk(h), **EKF)
    for site in (2.0, 7.0, 7.0, -3.0):
        move(site)
        online.update(10 - site)
        assert online.state.mean[0] == 10


def test_a_change_that_leaves_the_value_at_the_mean_is_seen():
    gains = deque([2.0])
    online = OnlineFilter(walk(first, f=lambda x: gains[0] * x, x0=[0.0]), **EKF)
    online.predict()
    gains[0] = 3.0
    online.predict()
    assert_close(online.state.std, [6])


def test_a_result_refuses_fields_once_its_function_has_changed():
    box = SimpleNamespace(site=2.0)
    out = sqrtkf.filter(walk(lambda x: np.float32(x[0]) - box.site), Y, keep="means", **EKF)
    box.site = 3.0
    with pytest.raises(sqrtkf.ModelError, match="h has changed"):
        _ = out.predicted.cov


def test_a_function_with_noise_of_its_own_is_named():
    rng = np.random.default_rng(0)
    with pytest.warns(sqrtkf.AccuracyWarning, match="another value when it is called again"):
        sqrtkf.loglik(walk(lambda x: x + 1e-3 * rng.normal()), Y, **GENERAL)


@pytest.mark.parametrize("is_live", [False, True])
def test_no_recording_is_left_in_the_users_objects(is_live):
    mover = Mover()
    model = NonlinearModel(f=mover.logging, h=first, **NOISES)
    if is_live:
        online = OnlineFilter(model, **EKF)
        for u in U:
            before = online.state.mean
            online.predict(u=u)
        assert_close(mover.last, F @ before + U[-1])
    else:
        sqrtkf.loglik(model, Y, inputs=U, **EKF)
    assert mover.last.dtype == float
    assert all(isinstance(entry, float) for pair in mover.log for entry in pair)


@pytest.mark.parametrize(
    "offset",
    [
        lambda u: np.array(u, dtype=int),
        lambda u: np.asarray(u).astype(np.float32),
        lambda u: np.float32(u),
        lambda u: u // 0.1 + u % -0.3,
        lambda u: -u // 0.7 + (-u) % 0.25,
        lambda u: np.round(u),
        lambda u: 5.0 if isinstance(u, float) else u,
    ],
)
def test_a_recording_means_what_numpy_means(offset):
    u = np.array([0, 0.5, 1, 0.3, 2.1, -1.7, 1e5 + 0.1, 3])
    y = np.array([offset(each) for each in u], float) + 10
    out = sqrtkf.filter(walk(lambda x, u: x + offset(u)), y, inputs=u, **EKF)
    assert abs(out.innovations).max() < 1e-9


def test_whole_inputs_stay_whole():
    sites = np.array([3.0, 5.0, 8.0])
    model = walk(lambda x, j: x - sites[j])
    numbers = [2, 0, 1]
    out = sqrtkf.filter(model, 10 - sites[numbers], inputs=numbers, **EKF)
    assert not pickle.loads(pickle.dumps(out.innovations)).any()
    assert not OnlineFilter(model, **EKF).innovation(5.0, u=1).any()


@pytest.mark.parametrize(
    "u",
    [
        np.array([[100, 200], [65_500, 64]], np.uint16),
        np.array([[0, 100], [-300, -200]], np.int64) + 1_700_000_000_000_000_001,
        np.array([[2**64 - 101, 2**64 - 1], [1, 101]], np.uint64),
    ],
)
def test_whole_inputs_keep_their_own_arithmetic(u):
    model = walk(lambda x, u: x + np.diff(u))
    out = sqrtkf.filter(model, np.full(2, 110.0), inputs=u, **EKF)
    assert not pickle.loads(pickle.dumps(out.innovations)).any()
    assert not OnlineFilter(model, **EKF).innovation(110.0, u=u[1]).any()


@pytest.mark.parametrize("rounded", [np.floor, np.round])
def test_a_sensor_that_rounds_keeps_its_derivative(rounded):
    want = sqrtkf.filter(walk(first), Y + 10, **EKF).filtered
    for unit in (1e-6, 1e-3, 0.03):
        model = walk(lambda x, unit=unit: rounded(x / unit) * unit)
        got = sqrtkf.filter(model, Y + 10, **EKF).filtered
        assert abs(np.r_[got.mean - want.mean, got.std - want.std]).max() < 3 * unit + 1e-4


def test_a_small_alpha_far_from_the_origin():
    moving = np.array([[1, 0.1], [0, 1]])
    far = 6.4e6
    given = {"Q": 1e-8, "R": 1e-6, "x0": [far, 0], "P0": 1e-4}
    y = far + 1e-3 * Y
    want = sqrtkf.filter(sqrtkf.Model(F=moving, H=[1, 0], **given), y).filtered
    model = NonlinearModel(f=lambda x: moving @ x, h=first, **given)
    got = sqrtkf.filter(model, y, method=sqrtkf.Unscented(1e-3), **GENERAL).filtered
    assert abs(np.r_[(got.mean - want.mean) / want.std, got.std / want.std - 1]).max() < 0.01


def test_inputs_that_go_astray_are_named():
    model = walk(lambda x, site=4.0: x - site, f=lambda x, dt: x)
    with pytest.warns(sqrtkf.InputWarning, match="in place of its default for 'site'"):
        sqrtkf.loglik(model, [6.0], inputs=[0.1], **EKF)
    with pytest.warns(sqrtkf.InputWarning, match="the inputs are not used"):
        sqrtkf.loglik(walk(first), [6.0], inputs=[0.1], **EKF)
    kept = model.replace(h=lambda x, *, site=4.0: x - site)
    assert not sqrtkf.filter(kept, [6.0], inputs=[0.1], **EKF).innovations.any()


def test_an_input_may_be_unknown_where_y_is():
    model = walk(lambda x, u: x - u)
    out = sqrtkf.filter(model, [7, np.nan], inputs=[2, np.nan], **EKF)
    assert_close(out.filtered.mean[:, 0], [9.5, 9.5])
    assert np.isnan(out.fitted.mean[:, 0]).tolist() == [False, True]
    with pytest.raises(sqrtkf.NumericalError, match="h failed at step 1"):
        sqrtkf.filter(model, [7, 7], inputs=[2, np.nan], **EKF)


@pytest.mark.parametrize("P0", [np.eye(2), [1, 1]])
def test_a_column_for_x0(P0):
    model = walk(first, f=lambda x: F @ x + np.array([[1], [2]]), x0=[[1], [2]], P0=P0)
    assert_close(sqrtkf.filter(model, [np.nan], **EKF).next_state.mean, F @ [1, 2] + [1, 2])


@pytest.mark.parametrize(
    ("g", "x", "std", "derivative", "tolerance"),
    [
        (lambda x: np.sin(x - 5e6), 5e6 + 1, 1.0, math.cos(1), 1e-6),
        (np.log, 1e-9, 1.0, 1e9, 1e-4),
        (np.sin, 1.0, 1e6, math.cos(1), 1e-6),
        (np.sin, 1.0, 1e-14, math.cos(1), 1e-4),
        (lambda x: (320 + 60 * np.tanh(x)).astype(np.float32), 0.0, 0.1, 60, 1e-3),
        (lambda x: np.float32(320 + 60 * np.tanh(x)).astype(float), 0.0, 0.1, 60, 1e-3),
        (lambda x: x % (2 * np.pi), 0.0, 0.1, 1, 1e-8),
        (lambda x: (x + 180) % 360 - 180, 180 - 1e-7, 5.0, 1, 1e-8),
    ],
)
def test_differences(g, x, std, derivative, tolerance):
    x = np.array([x])
    found = Differences(g, x, np.array([std]), g(x), ()).jacobian()
    assert found.item() == pytest.approx(derivative, rel=tolerance)


def test_an_exact_jacobian_gives_way_at_a_norm_of_zero():
    model = walk(first, f=lambda v: F @ v - 0.01 * np.linalg.norm(v) * v, x0=[[0, 0], [3, 4]])
    out = sqrtkf.filter(model, np.full((2, 1, 1), np.nan), **EKF).next_state
    moving = F - 0.01 * (5 * np.eye(2) + np.outer([3, 4], [3, 4]) / 5)
    assert_close(out.cov, np.array([F @ F.T, moving @ moving.T]), 1e-6)


def test_an_exact_jacobian_gives_way_in_a_quotient_of_zeros():
    def chord(x):
        rate = x + 1e-9
        return (np.sin(0.7 + rate) - np.sin(0.7)) / rate

    out = sqrtkf.filter(walk(first, f=chord, x0=[0.0], P0=0.01), [np.nan], **EKF)
    assert_close(out.next_state.std, [0.1 * math.sin(0.7) / 2], 1e-4)


def test_an_update_without_measurements_changes_nothing():
    linear = OnlineFilter(sqrtkf.Model(F=F, H=H, **NOISES))
    ranges = OnlineFilter(NonlinearModel(f=same, h=lambda x, sky: sky @ x, **NOISES), **EKF)
    assert linear.update(np.zeros(0), H=np.zeros((0, 2)), R=np.zeros((0, 0)))
    assert ranges.update([], u=np.zeros((0, 2)))
    for online in (linear, ranges):
        assert online.innovation([]).shape == (0,)
        assert online.loglik == 0
        assert_close(online.state.cov, NOISES["P0"])


@pytest.mark.parametrize("name", "xPFQHR")
def test_the_attributes_of_filterpy_say_what_to_write(name):
    for model in (sqrtkf.Model(F=F, H=H, **NOISES), walk(first)):
        online = OnlineFilter(model, **GENERAL)
        with pytest.raises(AttributeError, match=r"(assign|write) online\."):
            setattr(online, name, 1.0)
        online.track_id = 7
        assert online.track_id == 7


class Track:
    def __init__(self):
        self.filter = OnlineFilter(walk(self.h, output_angles=0, x0=[3.1]), **EKF)
        self.filter.number = 7
        self.site = 0.0

    def h(self, x):
        return x - self.site


def test_a_track_that_owns_its_filter(monkeypatch):
    monkeypatch.setitem(sys.modules, __name__, SimpleNamespace(**globals()))  # for pickle
    track = Track()
    for twin in (copy.deepcopy(track), pickle.loads(pickle.dumps(track))):
        assert twin.filter.number == 7
        twin.site = 0.1
        twin.filter.update(-3.1, h=twin.h)
        assert_close(twin.filter.state.mean, [3.1 + (2 * math.pi - 6.1) / 2])
    assert track.filter.loglik == 0


def test_a_function_whose_jacobian_is_too_long_to_record_is_called_through_python():
    A = np.random.default_rng(0).normal(size=(20, 20)) / 5
    y = np.random.default_rng(1).normal(size=(1, 20))
    x0 = np.ones(20)
    model = sqrtkf.NonlinearModel(
        f=lambda x: x, h=lambda x: A @ np.tanh(A @ x), Q=1, R=1, x0=x0, P0=1
    )
    with pytest.warns(sqrtkf.SpeedWarning):
        out = sqrtkf.filter(model, y, method="ekf", specialize=False)
    H = A @ (A / np.cosh(A @ x0)[:, None] ** 2)
    want = x0 + H.T @ np.linalg.solve(H @ H.T + np.eye(20), y[0] - model.h(x0))
    assert_close(out.filtered.mean[0], want, 1e-6)


def test_rounding_makes_no_false_slope_beside_a_branch():
    """Under the shortest steps the cosines stand still, and only the quotient moves."""

    def north(x):
        north, heading, rate = x
        if abs(rate) > 1e-4:
            north += 20 / rate * (np.cos(heading) - np.cos(heading + rate * 0.01))
        else:
            north += 0.2 * np.sin(heading)
        return [north, heading, rate]

    for rate in np.linspace(-1.0001e-4, -1.002e-4, 20):
        model = sqrtkf.NonlinearModel(
            f=north, h=lambda x: x[0], Q=0, R=1, x0=[23.8, 0.864, rate], P0=[0, 0, 0.0018**2]
        )
        moved = sqrtkf.filter(model, [np.nan], method="ekf", specialize=False).next_state
        assert moved.std[0] / 0.0018 == pytest.approx(1e-3 * np.cos(0.864), rel=0.1)
