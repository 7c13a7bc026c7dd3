"""Estimates, forecasts, frames, plots and pickles."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sqrtkf
from support import ROOT, ROTATORS, assert_close, assert_identical, problem, solved

LEVEL = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_the_forms_of_an_estimate_agree(rotator):
    model, y, want = solved(is_complex=True)
    estimate, cov = sqrtkf.filter(model, y, rotator=rotator).filtered, want["filtered.cov"]
    U = estimate.unit_factor
    assert_close(U * estimate.weights[:, None] @ U.conj().swapaxes(1, 2), cov)
    np.testing.assert_array_equal(np.triu(U), np.broadcast_to(np.eye(3), U.shape))
    np.testing.assert_array_equal(estimate.cov, estimate.cov.conj().swapaxes(1, 2))
    assert_close(estimate.std**2, np.diagonal(cov, 0, 1, 2).real)
    assert_close(estimate[2:5][-1].cov, cov[4])


def test_unit_factor_of_a_singular_covariance():
    estimate = sqrtkf.Gaussian([0, 0, 0], [[0, 0, 0], [2, 0, 0], [4, 3, 0]])
    assert_close(estimate.unit_factor, [[1, 0, 0], [0, 1, 0], [0, 2, 1]])
    assert_close(estimate.weights, [0, 4, 9])


def test_intervals():
    assert_close(sqrtkf.Gaussian([1], [[2]]).interval(), [[1 - 3.919928], [1 + 3.919928]], 1e-6)
    assert_close(sqrtkf.Gaussian([1j], [[2**0.5]]).interval(0.6826895)[1], [1 + 2j], 1e-6)
    with pytest.raises(sqrtkf.ModelError, match="level must lie between 0 and 1"):
        sqrtkf.Gaussian([1], [[2]]).interval(95)


@pytest.mark.parametrize("keep", ["means", "all", [], ["gain", "predicted.mean"]])
@pytest.mark.parametrize("call", [sqrtkf.filter, sqrtkf.smooth])
def test_what_is_kept_changes_no_result(call, keep):
    model, y, _ = solved()
    assert_identical(call(model, y, keep=keep, specialize=False), call(model, y, specialize=False))


@pytest.mark.parametrize("rotator", ["householder", "sqrt_free"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_forecast_is_filtering_without_data(batched, rotator):
    a, y = problem(varying=False, correlated=True)
    model, y = sqrtkf.Model(**a), np.stack([y, y[::-1]]) if batched else y
    state = sqrtkf.filter(model, y, rotator=rotator).next_state
    ahead = sqrtkf.forecast(model, state, 4, rotator=rotator)
    want = sqrtkf.filter(model, np.concatenate([y, y[..., :4, :] * np.nan], -2)).predicted[..., 8:]
    assert_close(ahead.states.mean[..., 0, :], state.mean, 0)
    assert_close(ahead.states.cov, want.cov)
    assert_close(ahead.observations.mean, want.mean @ a["H"].T + a["d"])
    assert_close(ahead.observations.cov, a["H"] @ want.cov @ a["H"].T + a["R"])
    assert ahead.to_frame().shape == (8 if batched else 4, 10)
    with pytest.raises(sqrtkf.ModelError, match=r"state must be a sqrtkf\.Gaussian"):
        sqrtkf.forecast(model, None, 3)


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


def test_reprs_are_short():
    model, y, _ = solved()
    out = sqrtkf.smooth(model, y)
    assert "steps=8, n=3, p=2, loglik=" in repr(out)
    for thing in (out, model, out.smoothed, out.next_state, sqrtkf.OnlineFilter(LEVEL)):
        assert len(repr(thing)) < 120


@pytest.mark.parametrize("batched", [False, True])
def test_results_pickle_under_public_names(batched):
    model, y, _ = solved(correlated=True)
    out = sqrtkf.smooth(model, [y, y] if batched else y, algorithm=sqrtkf.arrays.Esrcf(state=8))
    content = pickle.dumps((out, out.filtered))
    assert b"sqrtkf._" not in content
    assert b"sqrtkf_kernels" not in content
    copy, filtered = pickle.loads(content)
    assert_identical(copy, out)
    assert_close(filtered.cov, out.filtered.cov, 0)


def test_a_pickle_of_the_first_release_opens():
    out, estimate = pickle.loads((ROOT / "tests/library/stored/results_1.pickle").read_bytes())
    assert out.smoothed.mean[:, 0] == pytest.approx([1.6, 2.8])
    assert out.gain[:, 0, 0] == pytest.approx([0.5, 0.6])
    assert estimate.cov[:, 0, 0] == pytest.approx([0.5, 0.6])
