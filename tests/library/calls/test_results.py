"""Results, forecasts and pickles."""

import inspect
import pickle

import numpy as np
import pytest

import sqrtkf
from support import assert_close, assert_identical, problem, solved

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
    model = sqrtkf.Model(**a)
    if batched:
        y = np.stack([y, y[::-1]])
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
