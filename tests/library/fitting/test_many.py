"""Many series as people hold them. Each must get what it would get alone."""

import pickle

import dask.bag
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sqrtkf
from sqrtkf import fit
from sqrtkf import models as m
from support import assert_close

pytestmark = pytest.mark.filterwarnings("error::sqrtkf.InputWarning")

MONTHS = pd.date_range("2015-01-01", periods=70, freq="MS", name="month")
FAMILY = m.ARIMA((1, 1, 0), constant=True)
RNG = np.random.default_rng(0)
NAMES = ["north", "east", "south"]
PRICES = pd.DataFrame(RNG.normal(size=(70, 3)), MONTHS, NAMES)
WIDE = 50 + RNG.normal(size=(70, 3)).cumsum(0) - 3 * PRICES
SERIES = {"north": WIDE["north"][:60], "east": WIDE["east"][5:65], "south": WIDE["south"][20:50]}
STACKED = pd.concat(SERIES, names=["shop"]).rename("sales")
LONG = STACKED.reset_index()


def in_polars(frame):
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()})


def assert_as_alone(found, alone, X=None, own_X=None):
    table = found.forecast(3, X).table()
    for name, want in alone.items():
        place = found.series.index(name)
        assert found.loglik[place] == pytest.approx(want.loglik)
        assert found.params[place] == pytest.approx(want.params, rel=1e-6)
        future = own_X and own_X[name]
        expected = want.forecast(3, future).table()
        for got in (table.loc[name], found[name].forecast(3, future).table()):
            assert list(got.index) == list(expected.index)
            assert_close(got, expected, 1e-7)


@pytest.mark.parametrize(
    "y",
    [
        STACKED,
        STACKED.to_frame(),
        STACKED.swaplevel().sort_index(),
        LONG.sample(frac=1, random_state=0),
        LONG.set_index("month"),
        LONG.astype({"shop": "category", "month": str}),
        LONG.set_axis(["unique_id", "ds", "y"], axis=1),
        in_polars(LONG),
        in_polars(LONG).with_columns(
            pl.col("month").dt.date(), pl.col("shop").cast(pl.Categorical)
        ),
        SERIES,
        list(SERIES.values()),
    ],
)
def test_series_of_unequal_lengths_and_dates(y):
    found = fit(FAMILY, y, each=True)
    assert sorted(found.series) == sorted(NAMES)
    assert_as_alone(found, {name: fit(FAMILY, values) for name, values in SERIES.items()})


@pytest.mark.parametrize(
    "form", [lambda y: y, pd.DataFrame.reset_index, lambda y: in_polars(y.reset_index())]
)
def test_a_wide_frame(form):
    wide = pd.DataFrame(SERIES).asfreq("MS")
    found = fit(FAMILY, form(wide), each=True)
    assert_as_alone(found, {name: fit(FAMILY, wide[name]) for name in NAMES})
    assert found.aicc[1] == pytest.approx(fit(FAMILY, wide["east"]).aicc)
    assert found.components["arima"].mean.shape == (3, 65, 1)
    assert found.to_frame().loc["east", "drift"] == found.params[1, 0]


def test_arrays_go_by_their_places_and_numbers_may_be_names():
    found = fit(FAMILY, [values.to_numpy() for values in SERIES.values()], each=True)
    assert found.forecast(2).table().loc[2].index.tolist() == [30, 31]
    long = pd.DataFrame(
        {
            "unique_id": np.repeat([7, 0], 30),
            "ds": np.tile(range(1, 31), 2),
            "y": WIDE["east"][:60].to_numpy(),
        }
    )
    found = fit(FAMILY, long, each=True)
    assert found[0].loglik == found.loglik[1]
    assert found.forecast(1).table().index.tolist() == [(7, 31), (0, 31)]


def test_a_row_that_a_long_table_lacks_is_a_missing_value():
    found = fit(FAMILY, STACKED.drop(("east", MONTHS[30])), each=True)
    assert_as_alone(found, {"east": fit(FAMILY, SERIES["east"].drop(MONTHS[30]).asfreq("MS"))})


@pytest.mark.parametrize(
    "X",
    [
        PRICES.stack().rename("price"),
        PRICES.stack().rename("price").rename_axis(["month", "shop"]).reset_index(),
        in_polars(PRICES.stack().rename("price").rename_axis(["month", "shop"]).reset_index()),
        {name: PRICES[name].rename("price") for name in NAMES[::-1]},
        [PRICES[name].to_frame("price") for name in NAMES],
    ],
)
def test_regressors_of_their_own(X):
    found = fit(FAMILY + m.Regression(X), STACKED, each=True)
    own = {name: PRICES[name].to_frame("price") for name in NAMES}
    alone = {
        name: fit(FAMILY + m.Regression(own[name].loc[y.index]), y) for name, y in SERIES.items()
    }
    assert_as_alone(found, alone, X, own)

    new = WIDE["south"][50:55]
    longer = found.extend({"south": new}, X)
    assert_as_alone(longer, alone | {"south": alone["south"].extend(new, own["south"])}, X, own)


def test_a_shop_that_closes_at_weekends_keeps_the_calendar_of_the_table():
    days = pd.date_range("2024-01-01", periods=70)
    daily = pd.Series(WIDE["east"].to_numpy(), days)
    shops = {"all": daily, "closed": daily[days.day_of_week < 5], "weekly": daily[::7]}
    table = fit(FAMILY, pd.concat(shops), each=True).forecast(1).table()
    assert table.index.get_level_values(1).day.tolist() == [11, 9, 11]


@pytest.mark.parametrize(
    ("column", "entry", "cause"),
    [("ds", None, "no date"), ("ds", "unknown", "no date"), ("y", "-", "got text '-'")],
)
def test_one_bad_cell_of_a_file(column, entry, cause):
    text = LONG.set_axis(["unique_id", "ds", "y"], axis=1).astype(str)[::-1]
    text = text.replace({"north": "1001", "east": "2050", "south": "4711"})
    text.loc[3, column] = entry
    with pytest.warns(sqrtkf.ConvergenceWarning, match=f"series '1001'.*{cause}"):
        found = fit(FAMILY, text, each=True)
    assert_as_alone(found, {"2050": fit(FAMILY, SERIES["east"])})


def test_a_long_table_of_numbers_alone_is_not_taken_for_a_wide_one_in_silence():
    table = pd.DataFrame({"id": [1, 2] * 20, "year": [*range(20)] * 2, "y": RNG.normal(size=40)})
    with pytest.warns(sqrtkf.InputWarning, match="'year' looks like times"):
        fit(m.Level(), table, each=True)


def test_extending_by_a_row():
    found = fit(FAMILY, WIDE[:40], each=True)
    want = found.extend(WIDE[40:41]).forecast(1).table()
    for row in (WIDE.iloc[40], dict(WIDE.iloc[40])):
        pd.testing.assert_frame_equal(found.extend(row).forecast(1).table(), want)


def test_shared_regressors_are_taken_by_date():
    X = PRICES[["north"]]
    found = fit(FAMILY + m.Regression(X), STACKED, each=True)
    alone = {name: fit(FAMILY + m.Regression(X.loc[y.index]), y) for name, y in SERIES.items()}
    assert_as_alone(found, alone, X, dict.fromkeys(NAMES, X))
    with pytest.warns(sqrtkf.InputWarning, match="series 'east': it has no forecast.*no row for"):
        table = found.forecast(8, X).table()
    assert table["forecast"].isna().groupby("series").all().tolist() == [True, False, False]


def test_extending_by_a_table():
    found = fit(FAMILY, WIDE[:40], each=True)
    new = WIDE[40:45].stack().drop((MONTHS[44], "east"))
    longer = pickle.loads(pickle.dumps(found.extend(WIDE[:0]).extend(new)))
    alone = {name: fit(FAMILY, WIDE[name][:40]).extend(new.xs(name, level=1)) for name in NAMES}
    assert_as_alone(longer, alone)
    with pytest.warns(sqrtkf.InputWarning, match="series 'north': it is dropped.*the data ends"):
        mixed = longer.extend({"north": WIDE["north"][44:46], "east": WIDE["east"][44:46]})
    assert np.isnan(mixed.loglik).tolist() == [True, False, False]
    with pytest.raises(sqrtkf.ModelError, match="series 'west', which the fit does not"):
        found.extend({"west": [1.0]})


@pytest.mark.parametrize("family", [FAMILY, m.AutoARIMA()])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (pd.Series(np.nan, MONTHS[:9]), "no values"),
        (WIDE["east"].where(MONTHS[3] != MONTHS, np.inf), "infinite"),
        (WIDE["east"].astype(object).where(MONTHS[3] != MONTHS, "n/a"), "must hold numbers"),
        (WIDE["east"].iloc[[0, 1, 2, 2, 3]], "2015-03-01 twice"),
        (-WIDE["east"], "positive values, and y is -.* at 2015-01-01"),
    ],
)
def test_one_bad_series_spoils_no_other_and_is_named(family, bad, cause):
    with pytest.warns(sqrtkf.ConvergenceWarning, match=f"series 'bad'.*{cause}"):
        found = fit(family, pd.concat({"bad": bad, **SERIES}), each=True, transform="log")
    assert found.converged.tolist() == [False, True, True, True]
    table = found.forecast(2).table()
    assert table.loc["bad"]["forecast"].isna().all()
    assert_close(
        table.loc["east"], fit(family, SERIES["east"], transform="log").forecast(2).table(), 1e-6
    )
    assert table.index.levels[1].dtype.kind == "M"
    assert "series 'bad'" in str(found)
    with pytest.raises(sqrtkf.ModelError, match=f"series 'bad'.*{cause}"):
        found["bad"]


def test_a_forecast_keeps_the_names_and_dates():
    ahead = fit(FAMILY, STACKED, each=True).forecast(2)
    ahead = pickle.loads(pickle.dumps(ahead))
    assert ahead.to_frame().index.equals(ahead.table().index)
    assert ahead.observations[2].to_frame().index.equals(MONTHS[50:52])
    assert ahead.observations[1:, 1].to_frame().index.tolist() == [
        ("east", MONTHS[66]),
        ("south", MONTHS[51]),
    ]
    assert str(ahead).splitlines()[-1].split()[:2] == ["south", "2019-04-01"]
    assert_close(ahead.plot(series="east").lines[0].get_ydata(), ahead.observations.mean[1, :, 0])


def test_fixed_parameters_and_an_earlier_fit_as_the_start():
    cold = fit(FAMILY, STACKED, each=True, fixed={"drift": 0})
    warm = fit(FAMILY, dict(reversed(SERIES.items())), cold, each=True, fixed={"drift": 0})
    assert (cold.params[:, 0] == 0).all()
    assert warm.loglik[::-1] == pytest.approx(cold.loglik)


def test_dask_spreads_the_work_and_progress_is_shown(capsys):
    arrays = [values.to_numpy() for values in SERIES.values()]
    want = fit(m.AutoARIMA(), arrays, each=True, progress=True)
    assert "100%" in capsys.readouterr().err
    with dask.config.set(scheduler="threads"):
        found = fit(m.AutoARIMA(), dask.bag.from_sequence(arrays, npartitions=2), each=True)
    assert found.loglik == pytest.approx(want.loglik)


@pytest.mark.parametrize("y", [STACKED, WIDE.stack(), STACKED.to_frame()])
def test_stacked_series_are_not_fitted_as_one_in_silence(y):
    for family in (FAMILY, m.AutoARIMA()):
        with pytest.warns(sqrtkf.InputWarning, match="each=True"):
            fit(family, y)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (FAMILY, WIDE.to_numpy(), "a frame, a dict, a list"),
        (FAMILY, [1.0, 2.0], "list of numbers"),
        (FAMILY, {}, "no series"),
        (FAMILY, LONG.assign(month=LONG["month"].dt.strftime("%m/%d/%Y")), "to_datetime"),
        (FAMILY, STACKED.rename(lambda date: date.strftime("%m/%d/%Y"), level=1), "to_datetime"),
        (FAMILY, LONG.assign(price=1.0), r"2 columns, \['sales', 'price'\]"),
        (FAMILY, LONG.assign(shop=LONG["shop"].factorize()[0]), "no column that names the series"),
        (FAMILY, LONG.assign(shop=LONG["shop"].shift()), "no name"),
        (m.Factors(1) + m.Noise(), WIDE, "Factors needs several outputs"),
        (FAMILY + m.Regression([PRICES]), WIDE, "regressors of 1 series, not 3"),
    ],
)
def test_bad_input(family, y, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        fit(family, y, each=True)
