"""A `FilterBank` under nonlinear and continuous models, against a live filter for each track."""

import pickle

import numpy as np
import pytest

import sqrtkf
from sqrtkf import Diagonal, FilterBank, ModelError, NumericalError, OnlineFilter, so3
from support import ROOT, assert_as_alone, assert_close, squared_distances

STORED = ROOT / "tests/library/stored"


def move(x, u):
    return [x[0] + u[0] * np.cos(x[2]), x[1] + u[0] * np.sin(x[2]), x[2] + u[1]]


def radar(x):
    return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]


def ranges(x, u):
    return np.hypot(x[0] - u[:, 0], x[1] - u[:, 1])


CAR = sqrtkf.NonlinearModel(
    f=move,
    h=radar,
    Q=[0.1, 0.1, 0.01],
    R=[[0.5, 0.02], [0.02, 0.01]],
    x0=[1, 1, 0],
    P0=[1, 1, 0.1],
    state_angles=[2],
    output_angles=[1],
    input_noise=[0.01, 0.001],
)
CARS = np.array([[10, 1, 0], [-10, 0.1, 3.1], [-9, -0.2, -3.1], [3, 8, 1], [0, -7, 2.0]])
SPRING = sqrtkf.ContinuousModel(
    A=[[0, 1], [-2, -0.3]], G=[[0], [1]], Qc=0.4, c=[0, 1], H=[[1, 0]], R=0.2, P0=1
)


def started(model, means, **options):
    bank = FilterBank(model, **options)
    bank.add(means)
    return bank, [OnlineFilter(model.replace(x0=mean), **options) for mean in means]


@pytest.mark.parametrize("options", [{"method": "ekf"}, {"method": "ukf", "iterations": 2}])
def test_nonlinear_tracks(options):
    bank, alone = started(CAR, CARS, specialize=False, **options)
    rng = np.random.default_rng(0)
    for _ in range(2):
        u = rng.normal(size=(5, 2)) / 4
        y = np.array([radar(x) for x in CARS]) + rng.normal(size=(5, 2)) / 20
        y[3, 0] = y[4, 1] = np.nan
        assert_close(bank.distances(y), squared_distances(alone, y), 1e-9)
        assert bank.update(y).all()
        bank.predict(u=u)
        bank.predict(u=u[0], Q=Diagonal(abs(CARS)))
        for one, own_y, own_u, Q in zip(alone, y, u, abs(CARS), strict=True):
            one.update(own_y)
            one.predict(u=own_u)
            one.predict(u=u[0], Q=Q)
    assert_as_alone(bank, alone, 1e-9)

    for count in (3, 5):
        beacons = rng.normal(size=(count, 2)) * 20
        y = np.array([ranges(x, beacons) for x in CARS])
        bank.update(y, R=0.3, h=ranges, u=np.broadcast_to(beacons, (5, count, 2)))
        for one, own_y in zip(alone, y, strict=True):
            one.update(own_y, ranges, 0.3, u=beacons)
    assert_as_alone(bank, alone, 1e-9)


def test_attitudes_through_a_half_turn():
    model = sqrtkf.NonlinearModel(
        f=lambda x, u: so3.compose(x, u),
        h=lambda x: x,
        Q=1e-3,
        R=0.01,
        x0=np.zeros(3),
        P0=0.1,
        state_rotations=[0],
        output_rotations=[0],
    )
    means = np.array([[0, 0, 3.1], [0.3, 0.1, 0], [0, -3.0, 0.2]])
    bank, alone = started(model, means, method="ekf", specialize=False)
    turn = np.array([0, -0.1, 0.1])
    y = so3.compose(means, 1.5 * turn)
    for each in (bank, *alone):
        each.predict(u=turn)
    assert_close(bank.distances(y), squared_distances(alone, y), 1e-9)
    bank.update(y)
    for one, own_y in zip(alone, y, strict=True):
        one.update(own_y)
    assert_as_alone(bank, alone, 1e-9)


def test_a_function_that_changes_or_fails():
    gain = np.ones(1)
    model = sqrtkf.NonlinearModel(
        f=lambda x: gain * np.sqrt(x), h=lambda x: x, Q=0.1, R=1, x0=[1], P0=0.01
    )
    bank = FilterBank(model, method="ekf", specialize=False)
    bank.add([[4], [9], [-1]])
    with pytest.raises(NumericalError, match="track 2: f failed"):
        bank.predict()
    bank.remove(2)
    gain[0] = 2
    bank.predict()
    assert_close(bank.state.mean, [[4], [6]])
    with pytest.raises(ModelError, match="each of the 2 tracks"):
        bank.predict(f=lambda x, u: x, u=np.ones((3, 3)))


def test_a_function_that_python_must_call():
    def table(x):
        return [float(f"{x[0]:.17g}") ** 2]

    model = sqrtkf.NonlinearModel(f=lambda x: x, h=table, Q=0.1, R=1, x0=[1], P0=0.01)
    bank, alone = started(model, [[2.0], [3.0]], specialize=False)
    with pytest.warns(sqrtkf.SpeedWarning):
        assert_close(bank.distances([[4], [8]]), squared_distances(alone, [[4], [8]]), 1e-9)


def test_each_track_has_its_own_interval():
    bank, alone = started(SPRING, CARS[:, :2], specialize=False)
    intervals = np.array([0.1, 0, 3, 1e-9, 40])
    bank.predict(dt=intervals)
    bank.predict(dt=0.5)
    for one, dt in zip(alone, intervals, strict=True):
        one.predict(dt=dt)
        one.predict(dt=0.5)
    assert_as_alone(bank, alone, 1e-9)
    with pytest.raises(ModelError, match="track 3: time must not run backward"):
        bank.predict(dt=[1, -1], ids=[1, 3])
    with pytest.raises(ModelError, match="needs dt"):
        bank.predict()
    assert_as_alone(bank, alone, 1e-9)


def test_saving_with_each_kind_of_model(tmp_path):
    cars, _ = started(CAR, CARS, method="ekf", specialize=False)
    springs, _ = started(SPRING, CARS[:, :2], specialize=False)
    for bank, model, step in ((cars, CAR, {"u": [1.0, 0.1]}), (springs, None, {"dt": 0.3})):
        bank.save(tmp_path / "bank.npz")
        copies = FilterBank.load(tmp_path / "bank.npz", model), pickle.loads(pickle.dumps(bank))
        bank.predict(**step)
        for each in copies:
            each.predict(**step)
            assert (each.state.cov == bank.state.cov).all()


def test_stored_banks_still_open():
    pickled = pickle.loads((STORED / "bank_5.pickle").read_bytes())
    for bank in (pickled, FilterBank.load(STORED / "bank_5.npz")):
        assert bank.ids.tolist() == [0, 2]
        assert_close(bank.state.mean, [[1, 2], [5, 6]])
        assert_close(bank.state.cov, [np.diag([1, 4]), np.diag([25, 36])])
        assert bank.add([0, 0]) == 3
