"""Fitted values, signals, noises, diagnostics, names and summaries."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.mlemodel import MLEModel

import sqrtkf
from sqrtkf_bench import oracle
from support import BOTH_KINDS, assert_close, batch, problem, solved

DERIVED_FIELDS = ("fitted", "signal", "state_noise", "observation_noise")


def noises_by_oracle(a, y):
    """The noises of all steps are constant states, of which y is a linear function."""
    T, p = y.shape
    n = len(a["x0"])
    m = a["Q"].shape[-1]
    mask = np.arange(n + T * (p + m)) < n if a.get("diffuse") else None
    found = oracle.solve(y.reshape(1, -1), diffuse=mask, **as_one_step(a, y))
    mean = found["filtered_mean"][0, n:].reshape(T, p + m)
    joint_cov = found["filtered_cov"][0, n:, n:].reshape(T, p + m, T, p + m)
    cov = np.einsum("titj->tij", joint_cov)
    return (mean[:, :p], cov[:, :p, :p]), (mean[:, p:], cov[:, p:, p:])


def as_one_step(a, y):
    """A model whose state is z = [x[0]; v[0]; u[0]; v[1]; ...], and whose output is all of y."""
    T, p = y.shape
    n = len(a["x0"])
    m = a["Q"].shape[-1]
    size = n + T * (p + m)
    S = a.get("S", np.zeros((T, m, p)))
    P0 = np.zeros((size, size), y.dtype)
    P0[:n, :n] = a["P0"]
    # x[t] = X z + offset
    X = np.eye(n, size)
    offset = np.zeros(n)
    H = []
    d = []
    for t in range(T):
        own = slice(n + t * (p + m), n + (t + 1) * (p + m))
        P0[own, own] = np.block([[a["R"][t], S[t].conj().T], [S[t], a["Q"][t]]])
        V, U = np.split(np.eye(size)[own], [p])  # v[t] = V z and u[t] = U z
        H.append(a["H"][t] @ X + V)
        d.append(a["H"][t] @ offset + a["d"][t])
        X = a["F"][t] @ X + a["G"][t] @ U
        offset = a["F"][t] @ offset + a["c"][t]
    return {
        "F": np.eye(size),
        "H": np.vstack(H),
        "d": np.hstack(d),
        "Q": np.zeros_like(P0),
        "R": np.zeros((T * p, T * p)),
        "x0": np.r_[a["x0"], np.zeros(size - n)],
        "P0": P0,
    }


@pytest.mark.parametrize("kind", ["plain", "no gaps", "S", "complex", "diffuse"])
def test_noises_agree_with_the_oracle(kind):
    choices = {
        "correlated": kind == "S",
        "is_complex": kind == "complex",
        "gaps": kind != "no gaps",
    }
    a, y = problem(2, 2, 1, 5, **choices)
    a["diffuse"] = kind == "diffuse"
    want = noises_by_oracle(a, y)
    for rotator in BOTH_KINDS:
        out = sqrtkf.smooth(sqrtkf.Model(**a), y, rotator=rotator)
        for got, (mean, cov) in zip((out.observation_noise, out.state_noise), want, strict=True):
            assert_close(got.mean, mean)
            assert_close(got.cov, cov)


def test_fitted_and_signal_agree_with_the_oracle():
    model, y, want = solved(is_complex=True, correlated=True)
    out = sqrtkf.smooth(model, y)
    H = model.H
    for got, name, R in ((out.fitted, "predicted", model.R), (out.signal, "smoothed", 0)):
        assert_close(got.mean, (H @ want[f"{name}.mean"][..., None])[..., 0] + model.d)
        assert_close(got.cov, H @ want[f"{name}.cov"] @ H.conj().swapaxes(1, 2) + R)


@pytest.mark.parametrize("own", [("F", "R"), ("x0",)])
def test_batches(own):
    model, y, singles = batch(3, own, steps=30)
    out = sqrtkf.smooth(model, y)
    one = sqrtkf.smooth(singles[2], y[2])
    for name in DERIVED_FIELDS:
        assert_close(getattr(out, name).mean[2], getattr(one, name).mean)
        assert_close(getattr(out, name)[2].std, getattr(one, name).std)
        assert len(getattr(out, name).to_frame()) == 90
    assert_close(out.diagnostics().ljung_box.pvalues[2], one.diagnostics().ljung_box.pvalues)
    assert out.diagnostics().plot(series=2).shape == (2, 3)
    assert out.diagnostics().to_frame().shape == (6, 8)


def test_a_stack_one_step_short_has_no_last_noise():
    model = sqrtkf.Model(F=1, H=1, Q=[1, 2], R=1, P0=1)
    assert len(sqrtkf.smooth(model, [1, 2, 3]).state_noise) == 2


def test_the_nile_as_in_statsmodels():
    y = nile.load().data["volume"].to_numpy()
    theirs = MLEModel(y, 1, initialization="diffuse")
    for name, value in {"design": 1, "transition": 1, "selection": 1}.items():
        theirs[name, 0, 0] = value
    theirs["obs_cov", 0, 0], theirs["state_cov", 0, 0] = 15099, 1469.1
    want = theirs.smooth([], cov_type="none")
    out = sqrtkf.smooth(sqrtkf.Model(F=1, H=1, R=15099, Q=1469.1, diffuse=True), y)
    assert_close(out.state_noise.mean, want.smoothed_state_disturbance.T)
    assert_close(out.observation_noise.cov, want.smoothed_measurement_disturbance_cov.T)
    assert_close(out.fitted.cov[1:], want.forecasts_error_cov.T[1:])
    assert out.fitted.std[0] == np.inf
    tests = pickle.loads(pickle.dumps(out.diagnostics()))
    assert_close(np.ravel(tests.ljung_box), want.test_serial_correlation("ljungbox")[0, :, -1])
    assert_close(np.ravel(tests.jarque_bera), want.test_normality("jarquebera")[0, :2])
    assert_close(np.ravel(tests.heteroskedasticity), want.test_heteroskedasticity("breakvar")[0])
    assert_close(tests.nis.statistics, (out.standardized**2).sum(0))
    assert "Ljung-Box" in str(tests)


def test_a_stored_test_statistic_opens():
    stored = b"\x80\x02csqrtkf._calls.diagnostics\nOutcome\nK\x03K\x01\x86\x81."
    test = pickle.loads(stored)
    assert (test.statistics, test.pvalues) == (3, 1)


@pytest.mark.parametrize("is_complex", [False, True])
def test_p_values_are_uniform_under_the_model_with_gaps(is_complex):
    model = sqrtkf.Model(F=0.8j if is_complex else 0.8, H=1, Q=1, R=1, P0=1, x0=np.zeros((600, 1)))
    y = sqrtkf.simulate(model, 400, rng=0)[1]
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    tests = sqrtkf.filter(model, y).diagnostics(lags=5)
    for _, p in (tests.ljung_box, tests.jarque_bera, tests.heteroskedasticity, tests.nis):
        assert 0.15 < (p < 0.2).mean() < 0.25
    assert sqrtkf.filter(model.replace(R=0.3), y).diagnostics().nis.pvalues.max() < 0.05


@pytest.fixture
def named():
    model = sqrtkf.Model(F=np.eye(2), H=np.eye(2), Q=1, R=1, P0=1, state_names=["x", "<y>"])
    y = pd.DataFrame({"north": [1.0, 2, 3], "east": [3, None, 4]})
    return pickle.loads(pickle.dumps(sqrtkf.smooth(model, y)))


def test_names(named):
    table = named.to_frame(names=True)
    assert [*table["smoothed_mean"]] == ["x", "<y>"]
    assert [*table["innovation"]] == [*named.signal[1:].to_frame(True)["std"]] == ["north", "east"]
    assert named.to_frame().columns[0] == "filtered_mean_0"
    ahead = sqrtkf.forecast(named.model, named.next_state, 2)
    assert [*ahead.to_frame(names=True)["observation_mean"]] == ["north", "east"]
    assert [panel.get_ylabel() for panel in named.plot()] == ["x", "<y>"]
    panel = named.plot(data=True, components="east")
    assert (panel.get_ylabel(), len(panel.lines), len(panel.collections)) == ("east", 3, 2)
    with pytest.raises(sqrtkf.ModelError, match="state_names must be 2 different names"):
        named.model.replace(state_names=["x", "x"])


def test_summaries(named):
    assert "1 of 6 values missing" in str(named)
    assert "states: x, <y>" in str(named.model)
    for each in (named, named.model):
        assert "&lt;y&gt;" in each._repr_html_()


@pytest.mark.parametrize("algorithm", ["srcf", "srif"])
@pytest.mark.parametrize("cut", [1, 5], ids=["partly diffuse", "proper"])
def test_carrying_on_from_an_estimate(cut, algorithm):
    a, y = problem(4, varying=False)
    model = sqrtkf.Model(**a, diffuse=True)
    first = sqrtkf.filter(model, y[:cut])
    whole = sqrtkf.smooth(model, y)
    later = pickle.loads(pickle.dumps(model.replace(prior=first.next_state)))
    rest = sqrtkf.smooth(later, y[cut:], algorithm=algorithm)
    online = sqrtkf.OnlineFilter(model)
    assert_close(first.loglik + rest.loglik, whole.loglik)
    assert_close(rest.smoothed.cov, whole.smoothed.cov[cut:])
    online.state = first.next_state
    for measured in y[cut:]:
        online.step(measured)
    assert_close(online.state.mean, whole.next_state.mean)
    assert len(whole.filtered) == len(y)


def test_a_prior_for_each_series_and_bad_priors():
    model, y, _ = batch(4, ("x0",), gaps=0.5, varying=False)
    model = model.replace(diffuse=True)
    first = sqrtkf.filter(model, y[:, :2])
    rest = sqrtkf.loglik(model.replace(prior=first.next_state), y[:, 2:])
    assert_close(first.loglik + rest, sqrtkf.loglik(model, y))
    with pytest.raises(sqrtkf.ModelError, match="not both"):
        model.replace(prior=first.next_state, P0=1)
    with pytest.raises(sqrtkf.ModelError, match=r"prior must be a sqrtkf\.Gaussian"):
        model.replace(prior=(0, 1))
