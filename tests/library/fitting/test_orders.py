"""`AutoARIMA`, and the tests that choose its differences."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from statsmodels.tsa.seasonal import STL

import sqrtkf
from sqrtkf import fit
from sqrtkf import models as m
from sqrtkf._fitting.orders.differences import kpss
from sqrtkf._fitting.orders.seasons import seasonal_strength
from support import assert_close

pytestmark = pytest.mark.filterwarnings("error::sqrtkf.ConvergenceWarning")

CO2 = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean()
NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize(("period", "steps"), [(4, 9), (12, 40), (12, 300), (7, 100)])
def test_the_strength_of_a_season_is_that_of_stl(period, steps):
    y = noise(steps).cumsum() + 2 * np.resize(noise(period, seed=1), steps)
    parts = STL(y, period, seasonal=11, seasonal_deg=0).fit(inner_iter=2)
    want = 1 - parts.resid.var() / (parts.resid + parts.seasonal).var()
    assert seasonal_strength(y, period) == pytest.approx(want, abs=1e-3)


def test_gaps_hardly_change_the_strength():
    y = CO2["1990":].to_numpy()
    gappy = np.where(np.random.default_rng(0).random(len(y)) < 0.2, np.nan, y)
    assert seasonal_strength(gappy, 12) == pytest.approx(seasonal_strength(y, 12), abs=0.01)


def test_kpss():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert kpss(NILE) == pytest.approx(sm.tsa.stattools.kpss(NILE, nlags=2)[0])


@pytest.mark.parametrize(
    ("y", "order", "constant"),
    [
        (500 + lfilter([1], [1, -0.6, 0.4], noise(400)), (2, 0, 0), True),
        (lfilter([1, 0.7], [1], noise(400, seed=2)), (0, 0, 1), False),
        ((0.5 + noise(400, seed=2)).cumsum(), (0, 1, 0), True),
    ],
)
def test_it_finds_a_plain_truth(y, order, constant):
    found = fit(m.AutoARIMA(max_p=2, max_q=1), y)
    assert (found.family.order, found.family.constant) == (order, constant)


@pytest.mark.parametrize("years", [slice("1990", None), slice(None, "1968")])
def test_each_candidate_has_the_aicc_of_its_own_fit(years):
    y = CO2[years]  # the early years have gaps
    found = fit(m.AutoARIMA(12), y)
    table = found.candidates
    best = table.iloc[0]
    assert found.family.seasonal_order[1:2] == (1,)
    assert (best["order"], best["seasonal_order"]) == (
        found.family.order,
        found.family.seasonal_order,
    )
    assert best["aicc"] == pytest.approx(found.aicc, abs=1e-3)
    assert table["aicc"].is_monotonic_increasing
    assert (np.isinf(table["aicc"]) == (table["rejected"] != "")).all()
    for row in table.itertuples():
        if not row.rejected and not row.order[0] and not row.seasonal_order[0]:
            own = fit(m.ARIMA(row.order, row.seasonal_order, row.constant), y)
            assert row.aicc == pytest.approx(own.aicc, abs=1e-3)
    assert repr(found.family) in str(found)


def test_the_quick_scores_choose_as_whole_fits_do():
    quick, plain = (fit(m.AutoARIMA(), NILE, shortcuts=choice) for choice in (True, False))
    assert quick.family.order == plain.family.order == (1, 1, 1)
    assert_close(quick.candidates["aicc"][:5], plain.candidates["aicc"][:5], 1e-6)


def test_a_shop_that_never_opens_on_sundays():
    day = np.arange(105) % 7
    y = np.where(day < 6, 50 + 10 * day + noise(105), np.nan)
    found = fit(m.AutoARIMA(7), y)
    assert len(found.candidates) <= 5
    assert found.candidates["aicc"][0] == pytest.approx(found.aicc, abs=1e-3)
    want = [50, 60, 70, 80, 90, 100, np.nan]
    assert found.forecast(7).table()["forecast"].tolist() == pytest.approx(want, abs=2, nan_ok=True)


def test_limits_are_kept():
    limits = m.AutoARIMA(12, d=0, D=1, constant=True, max_p=1, max_q=0, max_P=0, max_Q=1)
    table = fit(limits, CO2["1990":]).candidates
    assert set(table["order"]) == {(0, 0, 0), (1, 0, 0)}
    assert set(table["seasonal_order"]) == {(0, 1, 0, 12), (0, 1, 1, 12)}
    assert table["constant"].all()


def test_regressors_are_taken_out_before_the_tests_and_their_units_play_no_part():
    x = noise(200, seed=1).cumsum()
    y = 20 + 3 * x + lfilter([1], [1, -0.5], noise(200, seed=4))
    y[[30, 31, 150]] = np.nan
    small, large = (fit(m.AutoARIMA() + m.Regression(unit * x), y) for unit in (1, 1e6))
    assert (
        repr(small.family) == repr(large.family) == "ARIMA((1, 0, 0), constant=True) + Regression"
    )
    assert small.candidates["aicc"][0] == pytest.approx(large.aicc)


@pytest.mark.parametrize(
    ("y", "want"),
    [
        ([7.0], [7, 7]),
        ([1.0, 3.0], [2, 2]),
        ([1000, 1010, 1005], [1005, 1005]),
        ([100, 200, 310, 390], [250, 250]),
        (np.zeros(40), [0, 0]),
        (np.full(40, 3.3), [3.3, 3.3]),
        (5 + 1e-14 * noise(40), [5, 5]),
        (5 + 1e-9 * noise(40), [5, 5]),
        (np.r_[np.full(20, 2.0), np.nan, np.full(19, 2.0)], [2, 2]),
        (0.1 * np.arange(40), [4, 4.1]),
        (np.tile([1.0, 5, 2, 7], 10), [1, 5]),
    ],
)
def test_plain_series_get_plain_models(y, want):
    found = fit(m.AutoARIMA(4), y)
    table = found.forecast(2).table()
    assert table["forecast"].tolist() == pytest.approx(want)
    assert np.isfinite(table).all(axis=None)
    assert "converged" in str(found)


def test_short_and_sparse_series_raise_no_error():
    series = [10 + noise(steps, seed=steps).cumsum() for steps in range(1, 30)]
    series += [1.0 * (noise(steps, seed=steps) > 1.5) for steps in range(5, 60, 5)]
    table = fit(m.AutoARIMA(4), series, each=True).forecast(3).table()
    assert np.isfinite(table).all(axis=None)
    assert table["forecast"].abs().max() < 30


def test_together_each_series_gets_what_it_would_alone():
    series = [CO2.to_numpy()[first : first + 60 + first // 10] for first in range(0, 400, 40)]
    series += [NILE[:80], NILE[20:], np.ones(30)]
    found = fit(m.AutoARIMA(12), series, each=True)
    ahead = found.forecast(4).observations.mean
    for k, y in enumerate(series):
        alone = fit(m.AutoARIMA(12), y)
        assert repr(found.family[k]) == repr(alone.family)
        assert_close(ahead[k], alone.forecast(4).observations.mean, 1e-7)
    assert found.candidates.loc[11].equals(found[11].candidates)
    assert found.names[-1] == "sigma2"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: m.AutoARIMA(0), "period must be"),
        (lambda: m.AutoARIMA(D=1), "needs a period"),
        (lambda: m.AutoARIMA(d=2, constant=True), r"d \+ D"),
        (lambda: m.AutoARIMA().build([1]), "no parameters until"),
        (lambda: fit(m.AutoARIMA() + m.Noise(), NILE), "stands alone"),
        (lambda: fit(m.AutoARIMA(), NILE, fixed={"sigma2": 1}), "no fixed parameters"),
        (lambda: fit(m.AutoARIMA(), noise(30, 2)), "each=True"),
        (lambda: fit(m.AutoARIMA(), [np.nan] * 5), "no values"),
        (lambda: fit(m.AutoARIMA(12, D=1), NILE[:12]), "too short for differences"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        call()
