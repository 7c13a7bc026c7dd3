"""What spares a live loop compiling and binding gives the numbers of the plain ways."""

import gc
import pickle

import numpy as np
import pytest

import sqrtkf
from sqrtkf._online.stepper import Stepper
from sqrtkf_bench.workloads import covariance, normal
from sqrtkf_kernels.staging import compiler
from support import assert_close, problem


def new_model(**choices):
    return sqrtkf.Model(**problem(varying=False, **choices)[0])


def assert_same(online, other):
    assert_close(online.state.mean, other.state.mean, 1e-11)
    assert_close(online.state.cov, other.state.cov, 1e-11)
    assert_close(online.loglik, other.loglik, 1e-11)
    assert_close(online.last_loglik, other.last_loglik, 1e-11)


def sensors(dtype):
    """Of several sizes, with correlated noise, and then with gaps."""
    rng = np.random.default_rng(0)
    for p in (1, 3, 4, 7):
        for gaps in ([], [0], [0, p // 2, p - 1]):
            y = normal(rng, (p,), dtype)
            y[gaps] = np.nan
            yield (
                y,
                normal(rng, (p, 3), dtype),
                covariance(rng, (p,), dtype),
                normal(rng, (p,), dtype),
            )


@pytest.mark.parametrize(("dtype", "lag"), [(float, None), (float, 1), (complex, None)])
def test_a_new_size_of_sensor_compiles_nothing(dtype, lag, monkeypatch):
    model = new_model(is_complex=dtype is complex)
    online = sqrtkf.OnlineFilter(model, lag=lag)
    whole = sqrtkf.OnlineFilter(model, lag=0, specialize=False)
    for each in (online, whole):
        each.update([1.0, 2.0])
    for sensor in sensors(dtype):
        with monkeypatch.context() as patch:
            patch.delattr(compiler.Recipe, "_provide")
            online.update(*sensor)
        whole.update(*sensor)
        assert_same(online, whole)


def test_blocks_pass_or_fail_together():
    online = sqrtkf.OnlineFilter(new_model())
    y, H, R, d = list(sensors(float))[-2]
    squares = np.nansum(online.innovation(y, H, R, d) ** 2)
    before = pickle.dumps(online)
    assert not online.update(y, H, R, d, gate=0.999999 * squares)
    with pytest.raises(sqrtkf.ModelError, match="infinit"):
        online.update(np.append(y[:-1], np.inf), H, R, d)
    assert pickle.dumps(online) == before
    assert online.update(y, H, R, d, gate=1.000001 * squares)


def test_the_compiled_innovation(monkeypatch):
    quick, plain = (sqrtkf.OnlineFilter(new_model(), lag=lag) for lag in (None, 0))
    for sensor in [([1.0, 2.0],), ([1, 2], None, sqrtkf.Factor([1, 2])), *sensors(float)]:
        want = plain.innovation(*sensor)
        with monkeypatch.context() as patch:
            patch.delattr(Stepper, "run")
            assert_close(quick.innovation(*sensor), want, 1e-11)
        for online in (quick, plain):
            online.update(*sensor)
    assert_same(quick, plain)


def test_filters_of_one_form_keep_apart():
    models = [new_model(seed=seed) for seed in (0, 1, 1)]
    models[2] = models[1]
    filters = [sqrtkf.OnlineFilter(model) for model in models]
    y = np.random.default_rng(0).normal(size=(3, 4, 2))
    for t in range(4):
        for online, series in zip(filters, y, strict=True):
            online.update(series[t])
            online.predict()
        gc.collect()
    for online, model, series in zip(filters, models, y, strict=True):
        want = sqrtkf.filter(model, series)
        assert_close(online.state.mean, want.next_state.mean)
        assert_close(online.state.cov, want.next_state.cov)
        assert_close(online.last_loglik, want.logliks[-1])
        assert online.time == 4


def test_assigning_a_state():
    model = new_model()
    source = sqrtkf.OnlineFilter(model)
    source.step([1.0, 2.0])
    moved, read = source.state, source.state
    moved.mean += 1
    foreign = sqrtkf.OnlineFilter(model, rotator="householder", specialize=False).state
    result = sqrtkf.filter(model, [[1.0, 2.0]])
    for state in (
        moved,
        sqrtkf.Gaussian(read.mean, cov=read.cov),
        read,
        foreign,
        result.filtered[0],
    ):
        quick, plain = (sqrtkf.OnlineFilter(model, lag=lag) for lag in (None, 0))
        for online in (quick, plain):
            online.step([0.0, 1.0])
            online.state = state
            online.update([2.0, 1.0])
        assert_same(quick, plain)

    quick.state = sqrtkf.OnlineFilter(model.replace(diffuse=True)).state
    assert np.isinf(quick.state.std).all()


@pytest.mark.parametrize("lag", [None, 0])
def test_last_loglik_keeps_its_digits_and_ignores_what_is_refused(lag):
    online, fresh = (sqrtkf.OnlineFilter(new_model(), lag=lag) for _ in range(2))
    assert online.last_loglik == 0
    online.update([1e12, 0.0])
    online.state = fresh.state
    fresh.update([1.0, 2.0])
    online.step([1.0, 2.0])
    assert not online.update([1e3, 0.0], gate=9)
    assert_close(online.last_loglik, fresh.loglik, 1e-13)
    online.update([np.nan, np.nan])
    assert online.last_loglik == 0
