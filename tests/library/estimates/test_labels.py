"""The labels of steps, in frames and plots."""

import pickle

import numpy as np
import pandas as pd
import pytest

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


def test_a_multiindex_is_kept():
    index = pd.MultiIndex.from_product([[2020, 2021], [1, 2]], names=["year", "half"])
    y = pd.Series([1.0, 2, 3, 4], index)
    pd.testing.assert_index_equal(sqrtkf.filter(LEVEL, y).to_frame().index, index)
    pd.testing.assert_index_equal(sqrtkf.filter(LEVEL, y).filtered[1:].to_frame().index, index[1:])
    batch = sqrtkf.filter(LEVEL.replace(x0=[[0], [1]]), y).to_frame()
    assert batch.index.names == ["series", "year", "half"]
