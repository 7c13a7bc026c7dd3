"""Means, drifts, chosen lags, fixed parameters, starts and transforms, against statsmodels."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special
from scipy.signal import lfilter

import sqrtkf
from sqrtkf import fit
from sqrtkf import models as m
from support import assert_close

STEPS = 150
TIME = np.arange(STEPS)
STRUCTURAL = m.Trend() + m.Seasonal(4) + m.Noise()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def arma(ar, ma=(1,), seed=0):
    return lfilter(ma, ar, noise(STEPS + 100, seed=seed))[100:]


def quarterly():
    return 50 + 0.5 * noise(STEPS, seed=1).cumsum() + 3 * np.cos(np.pi * TIME / 2) + noise(STEPS)


def quietly(call, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call(*arguments, **keywords)


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_mean(has_gaps, shortcuts):
    y = 500 + 3 * arma([1, -0.5], [1, 0.3])
    if has_gaps:
        y[[0, 7, 8, 60]] = np.nan
    peer = quietly(sm.tsa.ARIMA(y, order=(1, 0, 1)).fit)
    found = fit(m.ARIMA((1, 0, 1), constant=True), y, shortcuts=shortcuts)
    assert found.names == ("mean", "ar.L1", "ma.L1", "sigma2")
    assert found.loglik == pytest.approx(peer.model.loglike(found.params), abs=1e-8)
    assert found.loglik > peer.llf - 1e-6
    at_ours = peer.model.smooth(found.params, cov_type="approx")
    assert found.stderr == pytest.approx(at_ours.bse, rel=1e-3)
    ahead = at_ours.get_forecast(5)
    assert_close(found.forecast(5).table(), np.c_[ahead.predicted_mean, ahead.conf_int()], 1e-9)
    assert_close(found.components["arima"].mean[9:60, 0], y[9:60], 1e-9)
    if not has_gaps:
        assert (found.aic, found.aicc) == pytest.approx((at_ours.aic, at_ours.aicc))


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(("d", "D"), [(1, 0), (0, 1)])
def test_a_drift_is_the_change_in_each_step(d, D, shortcuts):
    y = 20 + 0.7 * TIME + lfilter([1], [1, -1] if d else [1, 0, 0, 0, -1], arma([1, -0.4]))
    orders = (1, d, 0), (0, D, 0, 4)
    peer = quietly(sm.tsa.ARIMA(y, None, *orders, trend="t").fit)
    found = fit(m.ARIMA(*orders, constant=True), y, shortcuts=shortcuts)
    assert found.names[0] == "drift"
    assert found.params == pytest.approx(peer.params, rel=2e-3)
    assert_close(found.forecast(9).table()["forecast"], peer.forecast(9), 1e-4)
    assert found.aicc - found.aic == pytest.approx(peer.aicc - peer.aic)
    assert found.loglik == pytest.approx(sqrtkf.loglik(found.model, y))


@pytest.mark.parametrize("level", [0, -1e4, 1e9])
def test_the_level_moves_only_the_mean(level):
    y = (arma([1, -0.5]) + 1e9) - 1e9
    near, far = (fit(m.ARIMA((1, 0, 0), constant=True), y + c) for c in (0, level))
    assert far.params - [level, 0, 0] == pytest.approx(near.params, abs=1e-5)
    assert far.stderr == pytest.approx(near.stderr, rel=1e-4)


@pytest.mark.parametrize("origin", [0, 2000])
def test_a_mean_beside_regressors(origin):
    x = origin + noise(STEPS, seed=3)
    y = 10 + 4 * x + arma([1, -0.6])
    peer = quietly(sm.tsa.ARIMA(y, x - origin, (1, 0, 0)).fit, cov_type="approx")
    found = fit(m.ARIMA((1, 0, 0), constant=True) + m.Regression(x), y)
    beta, error = map(float, str(found).splitlines()[-1].split()[1:])
    assert beta == pytest.approx(peer.params[1], abs=0.05 * peer.bse[1])
    assert error == pytest.approx(peer.bse[1], rel=0.03)
    assert found.aic == pytest.approx(peer.aic, abs=0.2)
    assert_close(
        found.forecast(2, [origin] * 2).table()["forecast"], peer.forecast(2, exog=[0, 0]), 5e-3
    )


def test_a_mean_in_the_time_loops():
    x = noise(STEPS, seed=3)
    y = 300 + x * (1 + 0.1 * noise(STEPS, seed=4).cumsum()) + arma([1, -0.6])
    family = m.ARIMA((1, 0, 0), constant=True) + m.Regression(x, varying=True)
    quick, plain = (fit(family, y, shortcuts=choice) for choice in (True, False))
    assert quick.params == pytest.approx(plain.params, rel=1e-4)


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(
    "orders",
    [
        (([1, 4], 0, 0), (0, 0, 0, 0)),
        ((1, 0, [2, 3]), (0, 0, 0, 0)),
        (([4], 0, [0, 1]), (0, 0, 0, 0)),
        ((1, 0, 0), ([2], 0, [1, 3], 4)),
    ],
)
def test_chosen_lags(orders, shortcuts):
    y = arma([1, -0.5, 0, 0, -0.3], [1, 0, 0.4])
    peer = quietly(sm.tsa.SARIMAX(y, None, *orders).fit, disp=0)
    found = fit(m.ARIMA(*orders), y, shortcuts=shortcuts)
    assert list(found.names) == peer.param_names
    assert found.loglik == pytest.approx(peer.model.loglike(found.params))
    assert found.loglik > peer.llf - 1e-5


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(
    "fixed",
    [{"ar.L1": 1.3}, {"ar.L2": -0.4, "ma.L1": 0}, {"sigma2": 2.0}, {"mean": 29.5, "ar.L1": 1.1}],
)
def test_fixed_parameters_leave_the_maximum_over_the_rest(fixed, shortcuts):
    y = 30 + arma([1, -1.2, 0.5], [1, 0.2])
    family = m.ARIMA((2, 0, 1), constant=True)
    found = fit(family, y, fixed=fixed, shortcuts=shortcuts)
    is_fixed = np.isin(family.names, list(fixed))
    assert found.converged
    assert {name: found.params[family.names.index(name)] for name in fixed} == fixed
    assert np.isnan(found.stderr).tolist() == is_fixed.tolist()
    assert found.aic == pytest.approx(-2 * found.loglik + 2 * (~is_fixed).sum())
    assert str(found).count("fixed") == len(fixed)

    by_function = fit(family.build, y, found.params * 0.99, names=family.names, fixed=fixed)
    assert by_function.loglik == pytest.approx(found.loglik, abs=1e-5)
    assert by_function.stderr == pytest.approx(found.stderr, rel=0.01, nan_ok=True)


def test_a_smooth_trend_and_a_cycle_of_known_period():
    y = 0.05 * noise(STEPS).cumsum().cumsum() + arma([1, -1.6, 0.85], seed=1) + noise(STEPS, seed=2)
    family = m.Trend() + m.Cycle() + m.Noise()
    fixed = {"sigma2.level": 0, "frequency.cycle": 0.5}
    quick, plain = (fit(family, y, fixed=fixed, shortcuts=choice) for choice in (True, False))
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert quick.loglik == pytest.approx(sqrtkf.loglik(family.build(quick.params), y))


def test_with_every_parameter_fixed_it_only_filters():
    fixed = dict(zip(STRUCTURAL.names, [1, 0, 0.1, 2], strict=True))
    found = fit(STRUCTURAL, quarterly(), fixed=fixed)
    assert found.loglik == pytest.approx(
        sqrtkf.loglik(STRUCTURAL.build([1, 0, 0.1, 2]), quarterly())
    )
    assert found.evaluations == 0


@pytest.mark.parametrize(
    "family",
    [
        STRUCTURAL,
        m.Trend(damped=True) + m.Cycle() + m.Noise(),
        m.ARIMA((2, 1, 1), (0, 0, 1, 4), constant=True),
        m.ARIMA(([1, 4], 1, 0)) + m.Regression(np.cos(TIME), varying=True),
    ],
)
def test_a_warm_start_stays_at_its_maximum(family):
    cold = fit(family, quarterly())
    for start in (cold, cold.params, dict(zip(cold.names, cold.params, strict=True))):
        warm = fit(family, quarterly(), start)
        assert warm.loglik == pytest.approx(cold.loglik, abs=1e-4)
        assert warm.evaluations <= 3


def test_starts_for_factors_for_each_series_and_for_some_parameters():
    y = np.outer(arma([1, -0.7]), [1, 2, -1]) + noise(STEPS, 3, seed=1)
    cold = fit(m.Factors(1) + m.Noise(), y)
    assert fit(cold.family, y, cold).loglik == pytest.approx(cold.loglik)

    batch = y.T[..., None]
    cold = fit(m.ARIMA((2, 0, 0)), batch, each=True)
    for start in (cold, {"ar.L1": 0.9}, fit(m.ARIMA((1, 0, 0)), batch, each=True)):
        assert fit(cold.family, batch, start, each=True).loglik == pytest.approx(cold.loglik)


@pytest.mark.parametrize(("transform", "power"), [("log", 0), (0.5, 0.5), (-1, -1)])
def test_a_transform(transform, power):
    y = quarterly()
    found = fit(STRUCTURAL, y[:-4], transform=transform).extend(y[-4:])
    by_hand = fit(STRUCTURAL, special.boxcox(y[:-4], power)).extend(special.boxcox(y[-4:], power))
    assert found.loglik == pytest.approx(by_hand.loglik)
    ahead, want = found.forecast(6), by_hand.forecast(6)
    assert_close(ahead.observations.mean, want.observations.mean, 1e-6)
    assert_close(ahead.table(0.8), special.inv_boxcox(want.table(0.8), power), 1e-6)
    assert_close(ahead.plot().lines[0].get_ydata(), ahead.table()["forecast"])
    assert_close(found.plot()[0].lines[0].get_ydata(), y)


def test_a_bound_beyond_the_range_of_a_transform_is_the_end_of_y():
    table = fit(m.Level(), np.abs(noise(50)), transform=0.5).forecast(200).table()
    assert table["lower"].iloc[-1] == 0


def test_one_series_that_cannot_be_transformed_spoils_no_other():
    y = np.stack([quarterly(), quarterly() - 50])[..., None]
    with pytest.warns(sqrtkf.ConvergenceWarning, match="series 1.*positive values"):
        found = fit(STRUCTURAL, y, each=True, transform="log")
    assert found.loglik[0] == pytest.approx(fit(STRUCTURAL, np.log(y[0])).loglik)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: m.ARIMA((0, 1, 0), (0, 1, 0, 4), constant=True), r"d \+ D"),
        (lambda y: m.ARIMA(([2, 2], 0, 0)), "only once"),
        (lambda y: m.ARIMA(([0, 3], 0, 0)), "each lag"),
        (lambda y: m.ARIMA((1, 0, 0), constant="c"), "constant must be"),
        (lambda y: fit(STRUCTURAL, y, fixed={"level": 1}), "the parameters are sigma2.level"),
        (lambda y: fit(STRUCTURAL, y, fixed=[1]), "must map names"),
        (lambda y: fit(STRUCTURAL, y, fixed={"sigma2.level": -1}), "is a variance"),
        (lambda y: fit(STRUCTURAL, y, fixed={"sigma2.level": np.nan}), "finite number"),
        (lambda y: fit(m.ARIMA((1, 0, 1)), y, fixed={"ar.L1": 1.1}), "fixed parameters"),
        (lambda y: fit(STRUCTURAL, y, [1, 1]), "start must be sigma2.level"),
        (lambda y: fit(STRUCTURAL, y, [1, -1, 1, 1]), "out of range in sigma2.trend"),
        (lambda y: fit(m.ARIMA((1, 0, 0)), y, [1.5, 1]), "out of range in ar.L1"),
        (lambda y: fit(STRUCTURAL, y, transform="sqrt"), "Box-Cox power"),
        (lambda y: fit(STRUCTURAL, y * (TIME != 5), transform="log"), "is 0 at step 5"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        call(quarterly())
