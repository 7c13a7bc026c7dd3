"""A `ContinuousModel` in the calls on whole series."""

import pickle
from datetime import UTC, datetime, timedelta

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import sqrtkf
from support import assert_close, fields_of

A = np.array([[0, 1], [-4, -0.3]])
G = np.array([[0.0], [1]])
RATE = np.array([0.1, 2])
SENSOR = {"H": [1, 0], "R": 0.2, "x0": [1, 0], "P0": 2}
TIMES = np.array([5, 5.25, 5.25, 6.5, 6.75, 11])
Y = np.array([1.0, 0.7, 0.8, np.nan, 0.2, 0.5])
ROWS = np.stack([TIMES, 2 * TIMES, TIMES**2])
BATCH = np.stack([Y, -Y, 2 * Y])[..., None]
ESTIMATES = ("filtered.mean", "filtered.cov", "smoothed.mean", "smoothed.cov", "loglik")


@pytest.fixture(scope="module")
def model():
    return sqrtkf.ContinuousModel(A=A, Qc=0.5, G=G, c=RATE, **SENSOR)


def by_van_loan(times):
    blocks = np.block([[-A, 0.5 * G @ G.T], [0 * A, A.T]])
    exponentials = np.array([expm(blocks * dt) for dt in np.diff(times)])
    F = exponentials[:, 2:, 2:].swapaxes(1, 2)
    c = (F - np.eye(2)) @ np.linalg.solve(A, RATE)
    return sqrtkf.Model(F=F, Q=F @ exponentials[:, :2, 2:], c=c, **SENSOR)


def assert_same_estimates(out, want, series=...):
    for name, values in fields_of(want, ESTIMATES).items():
        assert_close(np.asarray(fields_of(out, [name])[name])[series], values, name=name)


def test_calls_agree_with_the_discrete_model(model):
    discrete = by_van_loan(TIMES)
    out = sqrtkf.smooth(model, Y, times=TIMES)
    want = sqrtkf.smooth(discrete, Y)
    assert_same_estimates(out, want)
    assert (out.model, out.next_state) == (model, None)
    assert out.to_frame().index.tolist() == TIMES.tolist()
    assert_close(sqrtkf.loglik(model, Y, times=TIMES), want.loglik)
    assert_close(sqrtkf.sample(model, Y, 2, 0, times=TIMES), sqrtkf.sample(discrete, Y, 2, 0))
    assert_close(sqrtkf.simulate(model, 6, 0, times=TIMES)[1], sqrtkf.simulate(discrete, 6, 0)[1])

    copy = pickle.loads(pickle.dumps(out))
    assert isinstance(copy.model, sqrtkf.ContinuousModel)
    assert_close(copy.gain, want.gain)


def test_each_series_has_its_times(model):
    out = sqrtkf.smooth(model, BATCH, times=ROWS)
    for k in range(3):
        assert_same_estimates(out, sqrtkf.smooth(model, BATCH[k], times=ROWS[k]), series=k)
    lazy = sqrtkf.loglik(model, da.from_array(BATCH, chunks=(2, -1, -1)), times=ROWS)
    assert_close(lazy.compute(scheduler="synchronous"), out.loglik)
    assert sqrtkf.filter(model, BATCH[:, :2], times=ROWS[:, :2]).next_state is None


def test_dates_count_in_seconds(model):
    want = sqrtkf.loglik(model, Y, times=TIMES)
    elapsed = pd.to_timedelta(TIMES, unit="s")
    # The clocks go forward in the middle.
    dates = (pd.Timestamp("2024-03-31 00:59:54", tz="UTC") + elapsed).tz_convert("Europe/Paris")
    start = datetime(2024, 1, 1, tzinfo=UTC)
    listed = [start + timedelta(seconds=t) for t in TIMES]
    for times in (dates, pd.Series(dates), list(dates), elapsed, listed, elapsed.to_numpy()):
        assert sqrtkf.loglik(model, Y, times=times) == want
    assert sqrtkf.loglik(model, pd.Series(Y, dates)) == want
    ticks = (4 * TIMES).astype(np.int64)
    assert sqrtkf.loglik(model, Y, times=ticks + 2**60) == sqrtkf.loglik(model, Y, times=ticks)


def test_a_forecast_goes_on_from_the_time_of_its_state(model):
    later = np.array([200, 200.5])
    gaps = np.full((3, 2, 1), np.nan)
    times = np.hstack([ROWS, [later] * 3])
    want = sqrtkf.filter(model, np.hstack([BATCH, gaps]), times=times).predicted[:, -2:]
    filtered = sqrtkf.filter(model, BATCH, times=ROWS).filtered
    for state, series in ((filtered[:, -1], ...), (filtered[1][-1], 1), (filtered[[2], -1], [2])):
        ahead = sqrtkf.forecast(model, state, 2, times=later)
        assert_close(ahead.states.mean, want.mean[series])
        assert_close(ahead.states.cov, want.cov[series])

    timeless = sqrtkf.Gaussian([1, 2], cov=3)
    ahead = sqrtkf.forecast(model, timeless, 2, times=later)
    assert_close(ahead.states.mean, sqrtkf.forecast(model.at(0.5), timeless, 2).states.mean)
    assert ahead.table().index.tolist() == later.tolist()
    assert sqrtkf.forecast(model.at(1), filtered[0, -1], 2).table().index.tolist() == [5, 6]
    with pytest.raises(sqrtkf.ModelError, match="backward"):
        sqrtkf.forecast(model, filtered[0, -1], 2, times=[0, 1])


def test_a_forecast_keeps_what_is_undetermined():
    tracker = sqrtkf.models.kinematic(1, 1, q=1)
    state = sqrtkf.filter(tracker, [3.0], times=[0]).filtered[-1]
    assert np.isinf(sqrtkf.forecast(tracker, state, 1, times=[2]).states.std).all()


def test_a_stationary_start():
    model = sqrtkf.ContinuousModel(A=A, Qc=0.5, G=G, c=RATE, H=[1, 0], R=1, P0="stationary")
    assert_close(model.x0, -np.linalg.solve(A, RATE))
    assert_close(model.P0.L @ model.P0.L.T, solve_continuous_lyapunov(A, -0.5 * G @ G.T))
    assert_close(model.replace(Qc=2).P0.L, 2 * model.P0.L)
    with pytest.raises(sqrtkf.ModelError, match="stable A"):
        model.replace(A=-A)


def test_number_types():
    wave = sqrtkf.ContinuousModel(A=-0.5 + 3j, Qc=2, H=1, R=1, P0=1).at(1.5)
    assert_close(wave.F, [[np.exp(-0.75 + 4.5j)]], 1e-14)
    assert_close(wave.Q.L**2, [[2 * (1 - np.exp(-1.5))]], 1e-14)
    single = sqrtkf.ContinuousModel(A=A.astype("f4"), Qc=1, **SENSOR)
    assert sqrtkf.filter(single, Y.astype("f4"), times=TIMES).filtered.mean.dtype == "f4"


def decay(params):
    return sqrtkf.ContinuousModel(A=-params[0], Qc=params[1], H=1, R=0.01, P0="stationary")


def test_fit_forecast_and_extend():
    times = np.random.default_rng(0).exponential(size=(2, 200)).cumsum(1)
    y = sqrtkf.simulate(decay([0.5, 2]), 200, 1, times=times)[1]
    search = {"start": [1, 1], "bounds": [(0.01, None)] * 2}
    found = sqrtkf.fit(decay, y[1], times=times[1], **search)
    assert (abs(found.params - [0.5, 2]) < 3 * found.stderr).all()
    assert_close(found.loglik, sqrtkf.loglik(found.model, y[1], times=times[1]))
    assert np.isfinite(found.aic)
    each = sqrtkf.fit(decay, y, times=times, each=True, **search)
    assert_close(each.params[1], found.params)
    assert_close(each.smooth().loglik, each.loglik)

    now = times[1, -1]
    longer = found.extend([0.5, 0.7], times=now + np.array([1, 3]))
    for result in (longer, pickle.loads(pickle.dumps(longer))):
        assert_close(result.loglik, result.smooth().loglik)
        want = result.smooth().filtered.mean[-1] * np.exp(-2 * found.params[0])
        assert_close(result.forecast(1, times=[now + 5]).states.mean[0], want)


def test_a_diffuse_fit_takes_the_dates_of_y():
    dated = pd.Series(Y, pd.to_datetime(TIMES, unit="s"))
    search = {"start": [1], "bounds": [(0.01, None)]}
    found = sqrtkf.fit(lambda q: sqrtkf.models.kinematic(0, 1, q[0], R=0.01), dated, **search)
    dt = np.diff(TIMES)
    want = sqrtkf.fit(lambda q: sqrtkf.models.kinematic(0, 1, q[0], dt, R=0.01), Y, **search)
    assert_close([*found.params, found.aic], [*want.params, want.aic])
    with pytest.raises(sqrtkf.ModelError, match="must be dates"):
        found.forecast(1, times=[12])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (None, "needs times="),
        (TIMES[::-1], "backward; got 6.75 after 11.0 .*step 1"),
        (np.where(TIMES == 6.5, np.nan, TIMES), "finite; got nan .*step 3"),
        (pd.to_datetime(["2024"] * 5 + [None]), "finite; got NaT .*step 5"),
        (TIMES[1:], "times has 5 steps, but y has 6"),
        (ROWS[:2], "times has 2 series, but the batch has 3"),
        (1.0, "of shape"),
        (list("abcdef"), "text"),
    ],
)
def test_bad_times(model, times, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.filter(model, BATCH, times=times)


def test_times_need_a_continuous_model(model):
    discrete = model.at(1)
    for call in (
        lambda: sqrtkf.filter(discrete, Y, times=TIMES),
        lambda: sqrtkf.simulate(discrete, 6, times=TIMES),
        lambda: sqrtkf.fit(lambda _: discrete, Y, [1], times=TIMES),
    ):
        with pytest.raises(sqrtkf.ModelError, match="for a ContinuousModel"):
            call()
