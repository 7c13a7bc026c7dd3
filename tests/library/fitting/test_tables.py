"""Families on tables as people have them: their dates, their regressors and their short cuts."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter
from scipy.stats import chi2, multivariate_normal

import sqrtkf
from sqrtkf import fit
from sqrtkf import models as m
from support import assert_close

pytestmark = pytest.mark.filterwarnings("error::sqrtkf.InputWarning")
MONTHS = pd.date_range("2010-01-01", periods=72, freq="MS")
DAYS = pd.date_range("2023-01-02", periods=800)
WEEKDAYS = DAYS[DAYS.day_of_week < 5]
TRADING_DAYS = WEEKDAYS.drop(pd.to_datetime(["2023-04-07", "2023-04-10", "2023-12-25"]))
LEVEL = m.Level() + m.Noise()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


X = pd.DataFrame(noise(72, 2, seed=1), MONTHS, ["price", "promo"])
Y = (noise(72).cumsum() + noise(72, seed=2) + X @ [-5, 20])[:60]


def test_fit_warns_of_dates_where_the_order_matters():
    short = Y.drop(MONTHS[30])
    table = pl.DataFrame({"day": short.index.to_numpy(), "y": short.to_numpy()})
    for y in (short, table):
        with pytest.warns(sqrtkf.InputWarning, match="2012-07-01.*shifts the seasons") as said:
            fit(m.ARIMA((0, 0, 0), (0, 1, 0, 12)), y)
        assert said[0].filename == __file__
    assert fit(m.Regression(X[:60][::-1]) + m.Noise(), Y[::-1]).converged


@pytest.mark.parametrize("rows", [1, 3])
def test_periods_with_a_multiple_go_on_by_it(rows):
    index, model = pd.period_range("2020Q1", periods=rows + 2, freq="2Q"), LEVEL.build([1, 1])
    out = sqrtkf.filter(model, pd.Series(1.0, index[:rows]))
    assert sqrtkf.forecast(model, out.next_state, 2).to_frame().index.equals(index[rows:])


@cache
def promotion():
    return fit(LEVEL + m.Regression(X[:60]), Y)


@pytest.mark.parametrize(
    "future",
    [
        X,
        X[60:63][::-1],
        X[60:][["promo", "price"]].assign(note="text"),
        X[::-1].reset_index(),
        X[60:].to_period("M"),
        X[60:63].reset_index(drop=True),
        pd.DataFrame(X[60:63].to_numpy()),
    ],
)
def test_future_regressors_match_by_date_and_name(future):
    got, want = (promotion().forecast(3, each) for each in (future, X[60:63].to_numpy()))
    assert_close(got.observations.mean, want.observations.mean)
    assert got.to_frame().index.month.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (X[66:69], "no row for 2015-01-01; the forecast is for 2015-01-01 to 2015-03-01"),
        (X[:3].reset_index(), "no row for 2015-01-01"),
        (X[57:60], "no row for 2015-01-01"),
        (X.iloc[[60, 61, 61, 62]], "two rows for 2015-02-01"),
        (X[60:63].rename(columns={"promo": "Promo"}), "no column 'promo'"),
        (X[60:63].tz_localize("UTC"), "time zone"),
    ],
)
def test_other_future_regressors_are_refused(future, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        promotion().forecast(3, future)


def test_future_regressors_on_trading_days():
    x = pd.Series(noise(100, seed=1), TRADING_DAYS[:100])
    for end in (68, 80):  # before a holiday that no calendar shows, and after it
        found = fit(LEVEL + m.Regression(x[:end]), x[:end] + noise(end))
        assert found.forecast(3, x).to_frame().index.equals(x.index[end : end + 3])
        with pytest.raises(sqrtkf.ModelError, match="unlike any step of the data"):
            found.forecast(3, x[95:])
    with pytest.raises(sqrtkf.ModelError, match="unlike any step of the data"):
        found.forecast(3, x.asfreq("h", method="ffill"))


def test_aic_takes_the_coefficients_at_their_estimates():
    found = fit(m.Regression(X[:60]) + m.Noise(), Y)
    residuals = Y - X[:60] @ np.linalg.lstsq(X[:60], Y, rcond=None)[0]
    loglik = multivariate_normal(0, found.params[0]).logpdf(residuals).sum()
    assert_close([found.aic, found.bic], -2 * loglik + 3 * np.array([2, np.log(60)]))


@pytest.mark.parametrize("varying", [False, True])
def test_the_units_of_regressors_do_not_matter(varying):
    def facts(units):
        found = fit(LEVEL + m.Regression(X[:60] * units, varying), Y)
        ahead = found.forecast(2, X * units).observations
        return np.r_[found.aic, found.bic, ahead.mean[:, 0], ahead.std[:, 0]]

    for units in 10 ** np.random.default_rng(0).uniform(-6, 6, (3, 2)):
        assert facts(units) == pytest.approx(facts(1), abs=1e-3)


def test_aic_of_a_build_function_and_of_each_series():
    family = LEVEL + m.Regression(1e3 * X[:60])
    assert fit(family.build, Y, [1, 1], [(0, None)] * 2).aic == pytest.approx(promotion().aic)
    each = fit(family, np.stack([2 * Y, Y])[..., None], each=True)
    assert each.aic[1] == pytest.approx(promotion().aic)


def test_redundant_regressors_change_no_forecast_and_no_aic():
    want = promotion().forecast(3, X).observations
    more = X.assign(one=7.0, twice=2e3 * X.price)
    with pytest.warns(sqrtkf.InputWarning, match="level, beta.price, beta.one, beta.twice: they"):
        collinear = fit(LEVEL + m.Regression(more[:60]), Y)
    launch = X.assign(launch=np.arange(72) >= 63)
    still_zero = fit(LEVEL + m.Regression(launch[:60].astype(float)), Y)
    for found, future in ((collinear, more), (still_zero, launch.astype(float))):
        got = found.forecast(3, future).observations
        assert_close(np.r_[got.mean, got.std], np.r_[want.mean, want.std], 1e-5)
        assert found.aic == pytest.approx(promotion().aic)
    assert np.isinf(still_zero.forecast(4, launch.astype(float)).observations.std[3])
    assert np.isinf(collinear.components["level"].std).all()


@pytest.mark.parametrize(
    ("seasons", "closed"), [(m.Seasonal(7), 6), (m.Seasonal(7, 2) + m.Seasonal(14, 3), None)]
)
def test_states_that_cannot_be_told_apart_still_give_a_forecast(seasons, closed):
    day = np.arange(140) % 7
    y = np.where(day == closed, np.nan, 20 + 3 * np.sin(2 * np.pi * day / 7) + noise(140))
    found = fit(LEVEL + seasons, y)
    got, vague = found.forecast(7).observations, found.model.replace(diffuse=False, P0=1e10)
    want = sqrtkf.forecast(vague, sqrtkf.filter(vague, y).next_state, 7).observations
    assert_close(np.r_[got.mean[:6], got.std[:6]], np.r_[want.mean[:6], want.std[:6]], 1e-7)
    assert np.isinf(got.std[6, 0]) == (closed is not None)


def test_ljung_box_counts_the_fitted_coefficients():
    out = fit(m.ARIMA((2, 0, 1)), lfilter([1, 0.4], [1, -0.9, 0.5], noise(200))).smooth()
    out = pickle.loads(pickle.dumps(out))
    for tests, freedom in ((out.diagnostics(10), 7), (out.diagnostics(10, model_df=0), 10)):
        statistic, p = pickle.loads(pickle.dumps(tests)).ljung_box
        assert_close(p, chi2.sf(statistic, freedom))
    assert np.isnan(out.diagnostics(3).ljung_box.pvalues)
    assert out.diagnostics(model_df=12).lags == 15


def test_a_root_at_its_limit_is_no_maximum():
    y = 3 * lfilter([1], [1, -0.5], noise(150))
    assert fit(m.ARIMA((1, 0, 0)), 1e3 + y).converged
    for level in (1e6, 1e6 * (-1) ** np.arange(150)):
        with pytest.warns(sqrtkf.ConvergenceWarning, match="a root stands at its limit"):
            assert not fit(m.ARIMA((1, 0, 0)), level + y).converged


def test_a_series_that_failed_has_no_forecast():
    with pytest.warns(sqrtkf.ConvergenceWarning):
        found = fit(LEVEL, np.stack([Y, np.full(60, 3.0)])[..., None], each=True)
    ahead = found.forecast(2)
    for gaussian in (ahead.observations, ahead.states, *found.components.values()):
        assert np.isfinite([gaussian.mean[0], gaussian.cov[0, ..., 0]]).all()
        assert np.isnan(gaussian.mean[1]).all()
        assert np.isinf(gaussian.std[1]).all()
    assert np.isnan(found.aic).tolist() == [False, True]


def test_no_values_or_huge_ones_spoil_no_other_series():
    y = np.stack([Y, Y * np.nan, Y.where(Y.index.month != 5, np.finfo(float).max)])[..., None]
    for given in ((LEVEL, y), (LEVEL.build, y, [1, 1], [(0, None)] * 2)):
        with pytest.warns(sqrtkf.ConvergenceWarning, match="of 2 series failed"):
            assert fit(*given, each=True).converged.tolist() == [True, False, False]


def test_a_forecast_keeps_the_last_state_alone():
    y = np.tile(noise(24), 200) + noise(4800, seed=1)
    found = fit(m.ARIMA((1, 0, 0), (0, 1, 0, 24)), y)
    pickle.loads(pickle.dumps(found)).forecast(3)  # compiles
    tracemalloc.start()
    got, peak = found.forecast(1).observations.mean, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(got[0, 0], y[-24] + (y[-1] - y[-25]) * found.params[0])
    assert peak < y.nbytes * 25**2 / 4
