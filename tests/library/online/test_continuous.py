"""A live filter of a `ContinuousModel`."""

import pickle
from datetime import timedelta

import numpy as np
import pytest

import sqrtkf
from sqrtkf._online.stepper import Stepper
from support import ROOT, assert_close

TIMES = np.array([0, 0.25, 0.25, 1.5, 1.501, 9, 9])
Y = np.array([1.0, 0.7, 0.8, np.nan, 0.2, 0.5, 0.4])
SPRING = {"A": [[0, 1], [-4, -0.3]], "Qc": 0.5, "G": [0, 1], "c": [0, 2], "H": [1, 0], "R": 0.2}
GENERAL = {"specialize": False}


@pytest.mark.parametrize(
    ("start", "options"),
    [
        ({"P0": 2}, {}),
        ({"diffuse": True}, {}),
        ({"P0": "stationary"}, {"lag": 1}),
        ({"P0": 2}, {"algorithm": "csrf_case1"}),
        ({"P0": 2}, {"precision": "single"}),
    ],
)
def test_it_agrees_with_the_filter(start, options, tmp_path):
    model = sqrtkf.ContinuousModel(**SPRING, **start)
    want = sqrtkf.filter(model, Y, times=TIMES)
    tolerance = 1e-4 if "precision" in options else 1e-10
    online = sqrtkf.OnlineFilter(model, **GENERAL, **options)
    for t, dt in enumerate(np.diff(TIMES)):
        if t % 2:
            online.step(Y[t], dt=dt)
            online = pickle.loads(pickle.dumps(online))
        else:
            online.update(Y[t])
            online.predict(dt=dt)
            online.save(tmp_path / "filter")
            online = sqrtkf.OnlineFilter.load(tmp_path / "filter")
        assert_close(online.last_loglik, want.logliks[t], tolerance)
    online.update(Y[-1])
    assert_close(online.state.mean, want.filtered.mean[-1], tolerance)
    assert_close(online.state.cov, want.filtered.cov[-1], tolerance)
    assert_close(online.loglik, want.loglik, tolerance)
    assert isinstance(online.model, sqrtkf.ContinuousModel)


def test_any_interval_stays_off_the_plain_path(monkeypatch):
    online = sqrtkf.OnlineFilter(sqrtkf.models.kinematic(1, 1, q=3, x0=[0, 2], P0=0), **GENERAL)
    monkeypatch.delattr(Stepper, "run")
    for dt in (0.5, 0, 1, np.float32(0.25), timedelta(seconds=0.125), np.timedelta64(125, "ms")):
        online.predict(dt=dt)
    assert_close(online.state.mean, [4, 2])
    assert_close(online.state.cov, [[8, 6], [6, 6]])


def test_a_refused_call_changes_nothing():
    model = sqrtkf.ContinuousModel(A=1, Qc=1, H=1, R=1, P0=1)
    for lag in (None, 0):
        online = sqrtkf.OnlineFilter(model, lag=lag, **GENERAL)
        online.step(1.0, dt=1.0)
        before = pickle.dumps(online)
        faults = {-1.0: "backward", np.nan: "finite", None: "needs dt=", 1e4: "overflows"}
        for dt, message in (faults | {(1, 2): "one interval"}).items():
            with pytest.raises(sqrtkf.ModelError, match=message):
                online.predict(dt=dt)
            with pytest.raises(sqrtkf.ModelError, match=message):
                online.step(2.0, dt=dt)
        with pytest.raises(sqrtkf.ModelError, match=r"predict\(dt="):
            online.predict(0.5)
        assert pickle.dumps(online) == before
    with pytest.raises(sqrtkf.ModelError, match="dt is for a ContinuousModel"):
        sqrtkf.OnlineFilter(model.at(1), **GENERAL).step(1.0, dt=1)


def test_stored_forms_open():
    """Each is of a random walk with Qc = 2 and P0 = R = 1, which has seen y = 4 at time 0."""
    out, pickled = pickle.loads((ROOT / "tests/library/stored/continuous_5.pickle").read_bytes())
    loaded = sqrtkf.OnlineFilter.load(ROOT / "tests/library/stored/online_5_continuous.npz")
    for online in (pickled, loaded):
        online.predict(dt=3.0)
        assert_close(online.state.cov, [[6.5]])
        assert_close(online.last_loglik, -4 - np.log(4 * np.pi) / 2)
    assert_close(sqrtkf.forecast(out.model, out.filtered[-1], 1, times=[3]).states.cov, [[[6.5]]])
