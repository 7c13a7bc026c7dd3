"""The labels of steps, in frames and plots."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
import xarray
from matplotlib.figure import Figure

import sqrtkf
from support import assert_close, solved

LEVEL = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=7, freq="ME"),
        pd.DatetimeIndex(list(pd.date_range("2020-03-26", periods=7, tz="Europe/Rome"))),
        pd.period_range("1871", periods=7, freq="Y"),
        pd.timedelta_range(0, periods=7, freq="10ms"),
        pd.RangeIndex(10, 45, 5),
        pd.Index(np.arange(7) / 4, name="time"),
    ],
    ids=lambda index: type(index).__name__,
)
def test_frames_get_the_index_back(index):
    out = sqrtkf.smooth(LEVEL, pd.Series([1.0, 2, None, 4], index[:4]))
    assert type(out.filtered.mean) is np.ndarray
    assert out.to_frame().index.equals(index[:4])
    assert_close(out.to_frame()["smoothed_std_0"], out.smoothed.std[:, 0], 0)
    assert out.filtered[1:3].to_frame().index.equals(index[1:3])
    ahead = pickle.loads(pickle.dumps(sqrtkf.forecast(LEVEL, out.next_state, 3)))
    assert ahead.to_frame().index.equals(index[4:])
    assert len(ahead.plot().lines) == 1


def test_irregular_labels_give_way_to_step_numbers():
    out = sqrtkf.filter(LEVEL, pd.Series([1.0, 2, 3], ["a", "b", "c"]))
    assert sqrtkf.forecast(LEVEL, out.next_state, 2).to_frame().index.tolist() == [3, 4]


def test_plots_show_bands():
    model, y, _ = solved()
    axes = sqrtkf.smooth(model.replace(diffuse=True), [y, y]).plot(series=1)
    assert [(len(panel.lines), len(panel.collections)) for panel in axes] == [(2, 2)] * 3


@pytest.mark.parametrize("freq", ["MS", "D", "h"])
def test_a_forecast_is_in_view_beside_data_that_pandas_drew(freq):
    y = pd.Series(1.0, pd.date_range("2020", periods=30, freq=freq))
    ahead = sqrtkf.forecast(LEVEL, sqrtkf.filter(LEVEL, y).next_state, 5)
    panel = ahead.plot(ax=y.plot(ax=Figure().subplots()))
    data, forecast = (line.get_xdata(orig=False) for line in panel.lines)
    assert panel.get_xlim()[0] <= data[0] < data[-1] < forecast[-1] <= panel.get_xlim()[1]
    assert list(forecast - data[-1]) == [1, 2, 3, 4, 5]


def test_a_multiindex_is_kept():
    index = pd.MultiIndex.from_product([[2020, 2021], [1, 2]], names=["year", "half"])
    y = pd.Series([1.0, 2, 3, 4], index)
    pd.testing.assert_index_equal(sqrtkf.filter(LEVEL, y).to_frame().index, index)
    pd.testing.assert_index_equal(sqrtkf.filter(LEVEL, y).filtered[1:].to_frame().index, index[1:])
    batch = sqrtkf.filter(LEVEL.replace(x0=[[0], [1]]), y).to_frame()
    assert batch.index.names == ["series", "year", "half"]


def ahead_of(labels, **more):
    out = sqrtkf.filter(LEVEL, pd.Series(1.0, labels))
    return sqrtkf.forecast(LEVEL, out.next_state, 3, **more)


@pytest.mark.parametrize("told", [False, True], ids=["inferred", "with freq"])
@pytest.mark.parametrize(
    ("start", "freq", "zone", "count"),
    [
        ("2024-01-01", "MS", None, 2), ("2023-12-31", "ME", None, 2), ("2024-06-30", "QE", None, 2),
        ("2017-06-15", pd.DateOffset(years=1), None, 3), ("2024-03-07", "B", None, 4),
        ("2024-10-27 00:00", "h", "Europe/Rome", 3), ("2024-10-27", "30min", "Europe/Rome", 9),
        ("2024-03-27 09:00", "D", "Europe/Rome", 3), ("2024-03-10", "W", "Europe/Rome", 3),
        ("2024-01-01", "BMS", None, 9), ("2024-01-01", "WOM-2TUE", None, 8),
    ],
)  # fmt: skip
def test_dates_go_on_rightly(start, freq, zone, count, told):
    whole = pd.date_range(start, periods=count + 3, freq=freq, tz=zone)
    index = whole[:count] if told else pd.DatetimeIndex(list(whole[:count]))
    assert list(ahead_of(index).to_frame().index) == list(whole[count:])


def test_a_midnight_that_does_not_exist():
    days = (
        ahead_of(pd.date_range("2022-09-01", "2022-09-09", tz="America/Santiago")).to_frame().index
    )
    assert (list(days.day), list(days.hour)) == ([10, 11, 12], [0, 1, 0])


@pytest.mark.parametrize(
    "index",
    [
        pd.DatetimeIndex(["2024-03-08", "2024-03-11"]),
        pd.DatetimeIndex(["2024-01-01", "2024-01-02", "2024-01-05"]),
        pd.DatetimeIndex(["2024-01-01", None, "2024-01-03"]),
        pd.DatetimeIndex(["2024-01-01"] * 3),
        pd.DatetimeIndex(["2024-01-01"]),
        pd.Index([202410, 202411, 202412]),
    ],
)
def test_labels_that_cannot_be_told_are_plainly_steps(index):
    steps = ahead_of(index).to_frame().index
    assert (steps.name, steps[0]) == ("step", len(index))


def test_a_forecast_after_irregular_dates_is_drawn_beside_them_or_given_its_own():
    index = pd.DatetimeIndex(["2024-01-01", "2024-01-02", "2024-01-05"])
    axes = sqrtkf.filter(LEVEL, pd.Series(1.0, index)).plot()
    assert ahead_of(index).plot(ax=axes).lines[1].get_xdata()[0] == pd.Timestamp("2024-01-07")
    own = index + pd.Timedelta(days=7)
    assert ahead_of(index, index=own).to_frame().index.equals(own)
    with pytest.raises(sqrtkf.ModelError, match="each of 3 steps"):
        ahead_of(index, index=own[:2])


def test_xarray_and_polars_keep_their_labels():
    days, values = pd.date_range("2024-01-01", periods=3), [[1.0, 2], [3, np.nan], [5, 6]]
    model = LEVEL.replace(H=[[1], [1]])
    for y in (
        xarray.DataArray(values, {"time": days, "sensor": ["a", "b"]}),
        polars.DataFrame({"a": [1, 3, 5], "time": list(days.date), "b": [2, None, 6]}),
    ):
        out = sqrtkf.filter(model, y)
        table = out.fitted.to_frame(names=True)["mean"]
        assert (list(table.index), list(table.columns)) == (list(days), ["a", "b"])
        assert out.loglik == sqrtkf.loglik(model, values)


def test_a_step_that_is_picked_for_several_series_labels_each():
    model = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)
    filtered = sqrtkf.filter(model, np.ones((2, 5, 1))).filtered
    assert filtered[[0, 1], [3]].to_frame().index.tolist() == [3, 3]
    assert len(filtered[0][True].to_frame()) == 5
