"""Fits of families, on real series and against statsmodels."""

import pickle
import warnings
from functools import cache

import dask.array
import numpy as np
import pandas as pd
import pytest
from statsmodels import datasets
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sqrtkf
from sqrtkf import models as m
from support import assert_close

# Monthly airline passengers, 1949 to 1960: series G of Box and Jenkins (1976).
PASSENGERS = np.array("""
112 118 132 129 121 135 148 148 136 119 104 118 115 126 141 135 125 149 170 170 158 133 114 140
145 150 178 163 172 178 199 199 184 162 146 166 171 180 193 181 183 218 230 242 209 191 172 194
196 196 236 235 229 243 264 272 237 211 180 201 204 188 235 227 234 264 302 293 259 229 203 229
242 233 267 269 270 315 364 347 312 274 237 278 284 277 317 313 318 374 413 405 355 306 271 306
315 301 356 348 355 422 465 467 404 347 305 336 340 318 362 348 363 435 491 505 404 359 310 337
360 342 406 396 420 472 548 559 463 407 362 405 417 391 419 461 472 535 622 606 508 461 390 432
""".split(), float)  # fmt: skip # noqa: SIM905
AIR = pd.Series(np.log(PASSENGERS), pd.period_range("1949-01", periods=144, freq="M"), name="air")
AIRLINE = m.ARIMA((0, 1, 1), seasonal_order=(0, 1, 1, 12))


@cache
def series():
    """Each with its period."""
    macro = datasets.macrodata.load_pandas().data
    found = {
        name: (macro[name], 4) for name in ("realinv", "unemp", "infl", "tbilrate", "realgovt")
    }
    found.update(
        realgdp=(100 * np.log(macro["realgdp"]), 4),
        nile=(datasets.nile.load_pandas().data["volume"], 4),
        sunspots=(datasets.sunspots.load_pandas().data["SUNACTIVITY"][:150], 4),
        co2=(datasets.co2.load_pandas().data["co2"].resample("QS").mean(), 4),
        elnino=(datasets.elnino.load_pandas().data.to_numpy()[:15, 1:].ravel(), 12),
    )
    return {name: (np.asarray(y, float), period) for name, (y, period) in found.items()}


def rivals(kind, y, s):
    """A family, and statsmodels' form of it."""
    uc = lambda *a, **k: UnobservedComponents(y, *a, use_exact_diffuse=True, **k)  # noqa: E731
    arima = lambda *o: (m.ARIMA(*o), SARIMAX(y, None, *o, use_exact_diffuse=True))  # noqa: E731
    X = np.cos(np.arange(len(y))[:, None] * [0.05, 0.11])
    if kind == "level":
        return m.Level() + m.Noise(), uc("llevel")
    if kind == "structural":
        return m.Trend() + m.Seasonal(s) + m.Noise(), uc("lltrend", seasonal=s)
    if kind == "harmonics":
        theirs = uc("llevel", freq_seasonal=[{"period": s + 0.5, "harmonics": 2}])
        return m.Level() + m.Seasonal(s + 0.5, 2) + m.Noise(), theirs
    if kind == "regression":
        return m.Level() + m.Regression(X) + m.Noise(), uc("llevel", exog=X, mle_regression=False)
    return arima((0, 1, 1), (0, 1, 1, s)) if kind == "airline" else arima((2, 1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "kind", ["level", "structural", "harmonics", "regression", "airline", "arima"]
)
def test_the_maximum_of_statsmodels_or_a_better_one(kind, gaps):
    for name, (y, period) in series().items():
        y = np.where(gaps & (np.random.default_rng(0).random(len(y)) < 0.1), np.nan, y)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            family, theirs = rivals(kind, y, period)
            best = theirs.fit(disp=False, cov_type="none")
        by_name = dict(zip(theirs.param_names, best.params, strict=True))
        by_name["sigma2.seasonal"] = best.params[-1]
        there = sqrtkf.loglik(family.build([by_name[k] for k in family.names]), y)
        found = sqrtkf.fit(family, y)
        assert found.converged, name
        assert found.loglik > there - 1e-3, name
        assert kind == "harmonics" or there == pytest.approx(best.llf, abs=1e-2), name


@pytest.fixture(scope="module")
def air():
    return pickle.loads(pickle.dumps(sqrtkf.fit(AIRLINE, AIR)))


def test_the_airline_model(air):
    assert air.names == ("ma.L1", "ma.S.L12", "sigma2")
    assert air.params[:2] == pytest.approx([-0.4018, -0.5569], abs=1e-4)
    assert air.stderr[:2] == pytest.approx([0.0896, 0.0731], abs=2e-4)
    assert air.loglik == pytest.approx(sqrtkf.loglik(AIRLINE.build(air.params), AIR))
    assert air.bic - air.aic == pytest.approx(16 * (np.log(144) - 2))
    assert str(air.forecast(12).to_frame().index[0]) == "1961-01"
    assert air.forecast(12).plot().get_ylabel() == "air"
    assert "ma.S.L12" in str(air)


def test_components_add_up_to_the_data():
    X = pd.DataFrame({"days": AIR.index.days_in_month * 1.0}, AIR.index)
    found = sqrtkf.fit(m.Trend() + m.Seasonal(12, 6) + m.Regression(X) + m.Noise(), AIR)
    assert [*found.components] == ["trend", "seasonal", "regression", "noise"]
    assert_close(sum(part.mean[:, 0] for part in found.components.values()), AIR)
    assert len(found.plot()) == 5
    assert "beta.days" in str(found)
    longer, shorter = (found.forecast(1, [[days]]).observations.mean for days in (31, 30))
    assert_close(longer - shorter, found.smooth().smoothed.mean[-1:, -1:])
    with pytest.raises(sqrtkf.ModelError, match="future regressors"):
        found.forecast(3)


def test_a_variance_of_zero_has_no_standard_error():
    found = sqrtkf.fit(m.Level() + m.Noise(), np.resize([1.0, -1.0], 60))
    assert found.params == pytest.approx([0, 60 / 59], abs=1e-4)
    assert np.isnan(found.stderr).tolist() == [True, False]
    nile = sqrtkf.fit(m.Level() + m.Noise(), series()["nile"][0])
    assert nile.stderr == pytest.approx([1280.4, 3145.5], rel=2e-3)


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (m.Cycle() + m.Noise(), [1, 0.6, 0.9, 0.5]),
        (m.Trend(damped=True) + m.Noise(), [0.5, 0.3, 0.8, 1]),
        (m.Regression(np.cos(np.arange(800.0)), varying=True) + m.Noise(), [0.1, 1]),
        (m.ARIMA((2, 0, 0), (1, 0, 1, 4)), [0.5, -0.3, 0.7, 0.4, 2]),
    ],
    ids=repr,
)
def test_simulated_parameters_are_found_again(family, truth):
    y = sqrtkf.simulate(family.build(truth).replace(diffuse=False, P0=1), 800, rng=0)[1]
    found = sqrtkf.fit(family, y)
    assert (abs(found.params - truth) < 3.5 * found.stderr).all()


@pytest.mark.parametrize("p", [4, 30])
def test_factors(p):
    family, rng = m.Factors(2) + m.Noise(), np.random.default_rng(0)
    truth = family.build([*rng.normal(size=2 * p - 1), 0.8, 0.1, 0, 0.5, *np.ones(p)])
    y = sqrtkf.simulate(truth, 150, rng=1)[1]
    y[rng.random(y.shape) < 0.05] = np.nan
    found = sqrtkf.fit(family, y)
    assert found.converged
    assert found.loglik > sqrtkf.loglik(truth, y)
    assert found.components["factors"].mean.shape == (150, p)
    if p == 4:
        assert found.loglik > DynamicFactor(y, 2, 1).fit(disp=False, maxiter=500).llf - 1e-3


def test_each_series_has_its_own_fit_and_one_that_fails_spoils_no_other():
    family = m.Level() + m.Noise()
    y = sqrtkf.simulate(
        family.build([[1, k] for k in range(1, 13)]).replace(diffuse=False, P0=1), 80, rng=0
    )[1]
    y[3], y[5, 1:], y[7, 9] = 1, np.nan, np.inf
    for data in (y, dask.array.from_array(y, (5, -1, -1))):
        with pytest.warns(sqrtkf.ConvergenceWarning, match="of 3 series failed; series 3"):
            found = sqrtkf.fit(family, data, each=True)
        assert np.flatnonzero(~found.converged).tolist() == [3, 5, 7]
        assert ["constant" in found.message[3], "short" in found.message[5]] == [True, True]
        assert found.params[11] == pytest.approx(sqrtkf.fit(family, y[11]).params, rel=1e-3)
    assert found.forecast(4).observations.mean.shape == (12, 4, 1)
    assert "9 converged" in str(found)
    assert found.aic.shape == (12,)


def test_a_batch_may_share_its_parameters_and_a_function_may_fit_each():
    family = m.Level() + m.Noise()
    y = np.random.default_rng(0).normal(size=(3, 60, 1))
    y += np.random.default_rng(1).normal(size=y.shape).cumsum(1)
    for each in (False, True):
        own = sqrtkf.fit(family.build, y, [1, 1], [(0, None)] * 2, each=each)
        assert_close(sqrtkf.fit(family, y, each=each).loglik, own.loglik, 1e-7)
    assert_close(own.smooth().loglik, own.loglik)


ONES = np.ones(144)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sqrtkf.fit(AIRLINE, AIR[:15]), "too short"),
        (lambda: sqrtkf.fit(AIRLINE, ONES), "constant"),
        (lambda: sqrtkf.fit(AIRLINE, np.c_[AIR, AIR]), "for one output"),
        (lambda: sqrtkf.fit(AIRLINE, AIR, names="abc"), "its own bounds and names"),
        (lambda: sqrtkf.fit("airline", AIR), "a function from parameters to a Model, or a family"),
        (lambda: sqrtkf.fit(m.Regression(ONES[1:]) + m.Noise(), AIR), "143 rows"),
        (lambda: sqrtkf.fit(m.Regression(AIR[::-1]) + m.Noise(), AIR), "different indexes"),
        (lambda: sqrtkf.fit(m.Regression(AIR.where(AIR < 6)) + m.Noise(), AIR), "X is NaN"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        call()


def test_a_series_that_the_model_fits_exactly_has_no_maximum():
    with pytest.warns(sqrtkf.ConvergenceWarning, match="exactly"):
        sqrtkf.fit(m.Trend() + m.Noise(), np.arange(40) * 0.3)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(sqrtkf.ConvergenceWarning, match="max_evaluations = 1 ran out"):
        assert not sqrtkf.fit(m.Trend() + m.Noise(), AIR, max_evaluations=1).converged


def test_empty_series_take_nothing_from_a_shared_fit():
    family = m.Level() + m.Seasonal(12) + m.Noise()
    rng = np.random.default_rng(0)
    y = np.full((6, 60, 1), np.nan)
    y[0, :, 0] = rng.normal(size=60).cumsum() + rng.normal(size=60)
    assert sqrtkf.fit(family, y).loglik == pytest.approx(sqrtkf.fit(family, y[0]).loglik, abs=1e-5)
