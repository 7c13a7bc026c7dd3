"""A nonlinear sensor whose size varies, as with satellites that come and go."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sqrtkf
from sqrtkf import NonlinearModel, OnlineFilter
from sqrtkf_kernels.staging.compiler import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::sqrtkf.SpeedWarning")
RNG = np.random.default_rng(0)
SITES = [100 * RNG.normal(size=(count, 2)) for count in (3, 5, 1, 9, 3)]


def ranges(x, u):
    return np.linalg.norm(u - x, axis=1)


def ranges_by_scipy(x, u):
    return cdist(u, x[None])[:, 0]


@pytest.mark.parametrize(
    ("h", "method"), [(ranges, "ekf"), (ranges, "ukf"), (ranges_by_scipy, "ekf")]
)
def test_a_new_size_compiles_nothing_and_agrees_with_code_of_its_own(h, method, monkeypatch):
    model = NonlinearModel(f=np.positive, h=h, Q=0, R=4, x0=[1, 2], P0=25)
    options = {"method": method, "specialize": False}
    online = OnlineFilter(model, **options)
    online.update(ranges(0, SITES[0]), u=SITES[0])
    start = online.state
    with monkeypatch.context() as patch:
        patch.setattr(Recipe, "_provide", None)  # which would find or compile a kernel
        for sites in SITES[1:]:
            online.innovation(ranges(0, sites), u=sites)
            online.update(ranges(0, sites), u=sites)

    sites = SITES[1]
    y = ranges(0, sites)
    fresh = OnlineFilter(model, **options)
    fresh.state = online.state = start
    innovation = online.innovation(y, u=sites)
    np.testing.assert_array_equal(online.state.mean, start.mean)
    assert not online.update(y, u=sites, gate=0.999 * innovation @ innovation)
    assert online.update(y, u=sites, gate=1.001 * innovation @ innovation)
    fresh.update(y, u=sites)
    np.testing.assert_array_equal(online.state.mean, fresh.state.mean)
    np.testing.assert_array_equal(online.state.cov, fresh.state.cov)


def test_a_saved_filter_resumes_on_the_same_code(tmp_path):
    model = NonlinearModel(f=np.positive, h=ranges, Q=0, R=[4, 4, 4], x0=[1, 2], P0=25)
    online = OnlineFilter(model, method="ekf")
    online.update(ranges(0, SITES[0]), u=SITES[0])
    online.save(tmp_path / "filter.npz")
    others = OnlineFilter.load(tmp_path / "filter.npz", model), pickle.loads(pickle.dumps(online))
    for each in (online, *others):
        each.update(ranges(0, SITES[3]), R=2.0, u=SITES[3])
        np.testing.assert_array_equal(each.state.factor, online.state.factor)
    with pytest.raises(sqrtkf.ModelError, match="R"):
        online.update(ranges(0, SITES[1]), u=SITES[1])


def test_the_next_filter_of_a_model_sees_a_change_to_its_function():
    gain = np.ones(1)
    model = NonlinearModel(f=lambda x: gain * x, h=np.positive, Q=0, R=1, x0=[1], P0=1)
    for gain[0] in (2, 2, 3):
        online = OnlineFilter(model, method="ekf")
        online.predict()
        assert online.state.mean == gain


def test_the_models_angles_are_doubted_for_another_size(recwarn):
    def bearings(x, u):
        return np.arctan2(u[:, 1] - x[1], u[:, 0] - x[0])

    model = sqrtkf.NonlinearModel(
        f=lambda x: x, h=bearings, Q=1, R=1, x0=[0, 0], P0=1, output_angles=[0]
    )
    online = sqrtkf.OnlineFilter(model, method="ekf", specialize=False)
    online.update([1.0], u=np.ones((1, 2)))
    online.update([1.0] * 3, u=np.ones((3, 2)), angles=[0, 1, 2])
    assert not recwarn
    with pytest.warns(sqrtkf.InputWarning, match="angles= in this call"):
        online.update([1.0] * 2, u=np.ones((2, 2)))
