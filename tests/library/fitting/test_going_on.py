"""Tables of forecasts, `extend` and `backtest`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sqrtkf
from sqrtkf import backtest, fit
from sqrtkf import models as m
from support import assert_close

MONTHS = pd.date_range("2015-01-01", periods=90, freq="MS", name="month")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"price": RNG.normal(size=90), "promo": RNG.random(90) < 0.3}, MONTHS, dtype=float)
WALK = 100 + RNG.normal(size=90).cumsum() + 5 * np.sin(np.pi * np.arange(90) / 6)
Y = (WALK - 2 * X["price"] + 6 * X["promo"]).rename("sales")
PANEL = pd.DataFrame(np.outer(WALK - 100, [1, 2]) + RNG.normal(size=(90, 2)), MONTHS, ["a", "b"])
STRUCTURAL = m.Level() + m.Seasonal(12) + m.Noise()


def held(found, family, y):
    return fit(family, y, fixed=dict(zip(found.names, found.params, strict=True)))


def test_a_forecast_is_a_table_by_date():
    ahead = fit(STRUCTURAL, Y[:80]).forecast(3)
    table = ahead.table(0.8)
    assert table.index.equals(MONTHS[80:83])
    assert list(table) == ["forecast", "lower", "upper"]
    assert_close(table, np.hstack([ahead.observations.mean, *ahead.observations.interval(0.8)]))
    date, *numbers = str(ahead).splitlines()[2].split()
    assert date == "2021-09-01"
    assert list(map(float, numbers)) == pytest.approx(ahead.table().iloc[0].tolist(), rel=1e-6)


def test_series_and_outputs_get_levels():
    model = sqrtkf.Model(F=1, H=[[1], [2]], Q=1, R=1, P0=1, output_names=["a", "b"])
    state = sqrtkf.filter(model, np.arange(24.0).reshape(3, 4, 2)).next_state
    ahead = sqrtkf.forecast(model, state, 20)
    table = ahead.table()
    assert table.index.names == ["series", "output", None]
    assert_close(table.loc[2].loc["b"]["forecast"], ahead.observations.mean[2, :, 1])
    assert str(ahead).endswith("and 60 more")


def test_what_is_undetermined_has_no_forecast():
    day = np.arange(70) % 7
    y = np.where(day < 6, day + RNG.normal(size=70), np.nan)
    table = fit(m.Level() + m.Seasonal(7) + m.Noise(), y).forecast(7).table()
    assert table["forecast"].isna().tolist() == [False] * 6 + [True]


@pytest.mark.parametrize("first", [20, 70])
def test_extending_is_filtering_the_whole(first):
    late = X.assign(promo=X["promo"] * (np.arange(90) > 72))  # undetermined in the first fit
    arima = m.ARIMA((1, 1, 0), constant=True)
    found = fit(arima + m.Regression(late[:first]), Y[:first])
    longer = found.extend(Y[first:75], late).extend(Y.iloc[75], late[75:76])
    longer = longer.extend(Y[76:80].to_numpy(), late[::-1])
    whole = held(found, arima + m.Regression(late[:80]), Y[:80])
    for result in (longer, pickle.loads(pickle.dumps(longer))):
        assert result.loglik == pytest.approx(whole.loglik)
        pd.testing.assert_frame_equal(
            result.forecast(4, late).table(), whole.forecast(4, late).table()
        )
        assert_close(result.smooth().smoothed.mean, whole.smooth().smoothed.mean, 1e-8)
        assert result.components["arima"].to_frame().index.equals(MONTHS[:80])
        assert result.aic == pytest.approx(whole.aic + 2 * len(found.names))
    assert found.forecast(1, late).table().index[0] == MONTHS[first]


def test_an_extension_reads_none_of_the_old_data():
    found = fit(
        m.Level() + m.Noise(),
        pd.Series(RNG.normal(size=1000), pd.period_range("2000", periods=1000, freq="D")),
    )
    want = found.extend([1.0, 2.0]).forecast(2).table()
    found._data[0][:] = np.nan
    for value in (1.0, 2.0):
        found = found.extend(value)
    pd.testing.assert_frame_equal(found.forecast(2).table(), want)
    assert "_whole" not in vars(found)
    assert want.index[0] == pd.Period("2000-01-01") + 1002


def test_step_numbers_count_from_the_start_after_an_extension():
    times = pd.Index(np.sort(RNG.random(600)))
    y = pd.Series(RNG.normal(size=600), times)
    assert fit(m.Level() + m.Noise(), y[:599]).extend(y[599:]).forecast(1).table().index[0] == 600


def test_extending_functions_batches_and_outputs():
    def level(params):
        return sqrtkf.Model(F=1, H=1, Q=params[0], R=params[1], diffuse=True)

    def bent(params):
        return sqrtkf.NonlinearModel(
            f=lambda x, u: 0.5 * np.sin(x) + u, h=lambda x, u: x, Q=params[0], R=1, P0=1, x0=[0]
        )

    batch = PANEL.to_numpy().T[..., None]
    for build, y, keywords in [
        (level, WALK, {"start": [1, 1]}),
        (STRUCTURAL, batch, {}),
        (STRUCTURAL, batch, {"each": True}),
    ]:
        old, new = np.split(y, [60], 1 if y.ndim == 3 else 0)
        longer = fit(build, old, **keywords).extend(new)
        assert np.sum(longer.loglik) == pytest.approx(np.sum(sqrtkf.loglik(longer.model, y)))

    longer = fit(m.Factors(1) + m.Noise(), PANEL[:60]).extend(PANEL[60:][["b", "a"]])
    assert longer.loglik == pytest.approx(sqrtkf.loglik(longer.model, PANEL))

    u, y = (
        X[["price"]].to_numpy(),
        X["price"].shift().fillna(0).to_numpy() + 2 * RNG.normal(size=90),
    )
    longer = fit(bent, y[:60], [1], [(0, None)], inputs=u[:60]).extend(y[60:], u[60:])
    assert longer.loglik == pytest.approx(sqrtkf.loglik(longer.model, y, inputs=u))
    assert longer.smooth().loglik == pytest.approx(longer.loglik)


def test_new_data_must_follow_the_old():
    found = fit(m.Level() + m.Noise(), Y[:30])
    with pytest.raises(sqrtkf.ModelError, match="has 2017-05-01, and the data ends at 2017-06-01"):
        found.extend(Y[28:35])
    with pytest.raises(sqrtkf.ModelError, match="make them alike"):
        found.extend(Y[30:35].to_period("M"))
    with pytest.raises(sqrtkf.ModelError, match=r"shape \(steps, 1\)"):
        found.extend(PANEL[30:35])
    for first in (31, 80):
        with pytest.warns(sqrtkf.InputWarning, match="2017-07-01"):
            found.extend(Y[first:])


def test_years_in_a_range_are_checked_as_dates_are():
    y = pd.Series(WALK[:60], range(1960, 2020))
    found = fit(m.Level(), y.iloc[:50])
    with pytest.raises(sqrtkf.ModelError, match="has 2005, and the data ends at 2009"):
        found.extend(y.iloc[45:55])
    with pytest.warns(sqrtkf.InputWarning, match="2015 where 2010 was due"):
        found.extend(y.iloc[55:])
    assert found.extend(pd.Series([1.0, 2.0])).forecast(1).table().index[0] == 2012


def test_new_data_that_the_model_cannot_have():
    with pytest.raises(sqrtkf.ModelError, match="positive values, and y is 0"):
        fit(m.Level(), Y, transform="log").extend(0)
    with pytest.warns(sqrtkf.InputWarning, match="fit again"):
        fit(m.AutoARIMA(), np.zeros(20)).extend([3, 5])
    with pytest.warns(sqrtkf.InputWarning, match="series 'new'.*fit again"):
        fit(m.AutoARIMA(), {"new": [0, 0], "old": WALK}, each=True).extend({"new": 3, "old": 99})


def test_dates_in_a_column_and_regressors_beyond_the_data():
    want = fit(STRUCTURAL + m.Regression(X[:80]), Y[:80]).forecast(1, X)
    found = fit(STRUCTURAL + m.Regression(X.reset_index()), Y[:80].reset_index())
    pd.testing.assert_frame_equal(found.forecast(1, X.reset_index()).table(), want.table())
    assert want.plot().lines[0].get_marker() == "o"
    with pytest.warns(sqrtkf.InputWarning, match="text such as '01/01/2015'"):
        fit(STRUCTURAL, Y.set_axis(MONTHS.strftime("%m/%d/%Y")))


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("step", [None, 2, 7])
def test_a_backtest_is_the_loop_that_one_would_write(step, refit):
    family = STRUCTURAL + m.Regression(X)
    table = backtest(
        family, Y, horizon=4, windows=3, step=step, refit=refit, transform="log", level=0.8
    )
    assert list(table) == ["cutoff", "y", "forecast", "lower", "upper"]
    assert table.index[-1] == MONTHS[-1]
    ends = 86 - (step or 4) * np.array([2, 1, 0])
    assert table["cutoff"].unique().tolist() == MONTHS[ends - 1].tolist()
    for end in ends:
        fitted = end if refit else ends[0]
        found = fit(STRUCTURAL + m.Regression(X[:fitted]), Y[:fitted], transform="log")
        want = found.extend(Y[fitted:end], X).forecast(4, X).table(0.8).assign(y=Y)
        window = table[table["cutoff"] == MONTHS[end - 1]]
        pd.testing.assert_frame_equal(
            window[list(want)], want, check_freq=False, check_frame_type=False
        )


@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_of_many_series(refit):
    many = pd.concat({"long": Y, "early": Y[:60] * 2, "tiny": Y[:5]})
    with pytest.warns(sqrtkf.ConvergenceWarning, match="series 'tiny'"):
        table = backtest(m.AutoARIMA(), many, horizon=3, windows=2, refit=refit)
    for name in ("long", "early"):
        alone = backtest(m.AutoARIMA(), many[name], horizon=3, windows=2, refit=refit)
        pd.testing.assert_frame_equal(table.loc[name], pd.DataFrame(alone), check_freq=False)
    assert len(table.loc["tiny"]) == 3
    axes = table.plot(series="early")
    assert_close(axes.lines[-1].get_ydata(), table.loc["early"]["forecast"][3:])
    again = pickle.loads(pickle.dumps(table)).assign(error=0).loc["early"]
    assert_close(again.plot().lines[-1].get_ydata(), axes.lines[-1].get_ydata())
    assert type(table[["y"]]) is pd.DataFrame


def test_a_backtest_of_outputs_and_of_a_plain_array():
    family = m.Factors(1) + m.Noise()
    table = backtest(family, PANEL, horizon=2, windows=1)
    want = fit(family, PANEL[:88]).forecast(2).table()
    pd.testing.assert_frame_equal(table[list(want)], want, rtol=1e-4)
    assert_close(table.loc["b"]["y"], PANEL["b"][88:])

    table = backtest(m.Level(), WALK, horizon=1, windows=5, refit=False)
    assert table["cutoff"].tolist() == [84, 85, 86, 87, 88]
    assert_close(table["forecast"], WALK[84:89])
    assert len(table.plot().lines) == 2
    assert len(table.plot(y="upper").lines) == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"horizon": 0, "windows": 1}, "horizon must be"),
        ({"horizon": 30, "windows": 3}, "windows take 90 steps"),
        ({"horizon": 40, "windows": 2}, "window 1 did not converge: y is too short"),
    ],
)
def test_a_backtest_that_cannot_be_run(keywords, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        backtest(STRUCTURAL, Y, **keywords)
