"""Results, forecasts and pickles."""

import inspect
import pickle

import numpy as np
import pytest

import sqrtkf
from support import ROOT, assert_close, assert_identical, problem, solved

LEVEL = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)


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


@pytest.mark.parametrize(("version", "model_df"), [(2, 0), (3, 1)])
def test_later_pickles_open(version, model_df):
    stored = pickle.loads((ROOT / f"tests/library/stored/results_{version}.pickle").read_bytes())
    assert stored["found"].forecast(1, [1.0]).observations.mean.item() == pytest.approx(16.31158)
    assert np.isfinite(stored["found"].aic)
    assert stored["arma"].smooth().diagnostics().model_df == 1
    for tests in (stored["tests"], stored["smoothed"].diagnostics(3)):
        assert tests.ljung_box.statistics == pytest.approx([5.335395])
        assert tests.model_df == model_df
    family = sum(stored["parts"])
    assert family.build(np.full(len(family.names), 0.5)).n == 15
    assert stored["nonlinear"].predicted.mean[:, 0] == pytest.approx([0.5, 0.75])
    stored["online"].predict(u=2.0)
    assert stored["online"].state.mean == pytest.approx([1.5])
    assert pytest.approx(0.25) == stored["gradient"].R


def test_public_classes_have_their_source():
    for package in (sqrtkf, sqrtkf.arrays):
        for name in package.__all__:
            if isinstance(kind := getattr(package, name), type):
                assert f"class {name}" in inspect.getsource(kind)


def test_memory_that_runs_out_in_a_field_or_frame_gets_advice(monkeypatch):
    def full(*_, **__):
        raise MemoryError

    out = sqrtkf.filter(LEVEL, [1.0, 2.0])
    monkeypatch.setattr(np, "sqrt", full)
    for read in (lambda: out.filtered.std, out.to_frame, out.filtered.interval):
        with pytest.raises(sqrtkf.TooLargeError, match="index the estimate first"):
            read()
