"""Forgetting on the plain path, against the oracle."""

import pickle

import numpy as np
import pytest

import sqrtkf
from sqrtkf._model.model import for_series, stacked
from support import (
    ALGORITHMS,
    BOTH_KINDS,
    ROOT,
    ROTATORS,
    assert_close,
    assert_fields,
    assert_identical,
    expected,
    fields_of,
    problem,
)

slow = pytest.mark.slow
GENERAL = {"specialize": False}


def forgetful(*sizes, **choices):
    arguments, y = problem(*sizes, **choices)
    return arguments | {"forgetting": 0.8}, y


def assert_as_oracle(arguments, y, tolerance=1e-9, names=None, **options):
    model, want = sqrtkf.Model(**arguments), expected(arguments, y)
    out = sqrtkf.filter(model, y, **GENERAL | options)
    assert_fields(out, want, tolerance, names)
    return out


def regression(X, forgetting, **start):
    n = X.shape[1]
    F, Q = np.eye(n), np.zeros((n, n))
    return {"F": F, "H": X[:, None], "Q": Q, "R": np.eye(1), "forgetting": forgetting, **start}


@pytest.mark.parametrize(
    "algorithm",
    [a if a in ("srcf", "srif") else pytest.param(a, marks=slow) for a in ALGORITHMS],
)
def test_every_algorithm_with_correlated_noise_and_gaps(algorithm):
    assert_as_oracle(*forgetful(correlated=True), algorithm=algorithm, rotator="givens")


@pytest.mark.parametrize("rotator", ROTATORS)
def test_every_rotator(rotator):
    assert_as_oracle(*forgetful(), rotator=rotator)


@slow
def test_the_information_form_with_weights_and_its_likelihood_alone():
    arguments, y = forgetful()
    options = {"algorithm": "srif", "rotator": "sqrt_free", **GENERAL}
    out = assert_as_oracle(arguments, y, **options)
    assert sqrtkf.loglik(out.model, y, **options) == pytest.approx(out.loglik)


@slow
def test_other_numbers():
    assert_as_oracle(*forgetful(is_complex=True))
    assert_as_oracle(*forgetful(), 1e-4, precision="single")
    assert_as_oracle(*forgetful(), 1e-15, precision="extended")


def test_a_forecast_forgets_in_each_step():
    arguments, y = forgetful(varying=False)
    model = sqrtkf.Model(**arguments)
    ahead = sqrtkf.forecast(model, sqrtkf.filter(model, y, **GENERAL).next_state, 3, **GENERAL)
    want = expected(arguments, np.vstack([y, np.full((3, 2), np.nan)]))["predicted.cov"][-3:]
    assert_close(ahead.states.cov, want)
    assert_close(ahead.observations.cov, model.H @ want @ model.H.T + model.R)


@pytest.mark.parametrize("rotator", ["householder", pytest.param("sqrt_free", marks=slow)])
def test_a_diffuse_start(rotator):
    arguments, y = forgetful(steps=12)
    y[:2] = np.nan
    arguments["diffuse"] = np.array([True, True, False])
    names = "filtered.mean", "next_state.cov", "logliks", "loglik"
    assert_as_oracle(arguments, y, names=names, rotator=rotator)


def test_a_diffuse_start_gives_weighted_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 4)), rng.normal(size=(30, 1))
    X[:6, 1] = X[:6, 0]  # so a residual comes before the last direction is seen
    arguments = regression(X, 0.9, diffuse=np.ones(4, bool), P0=np.eye(4))
    names = "logliks", "loglik", "next_state.cov"
    for algorithm in ("auto", "srcf"):
        out = assert_as_oracle(arguments, y, names=names, algorithm=algorithm)
        for steps in (7, 8, 30):
            weights = 0.9 ** (np.arange(steps)[::-1, None] / 2)
            want = np.linalg.lstsq(weights * X[:steps], weights * y[:steps], rcond=None)[0]
            assert_close(out.filtered.mean[steps - 1], want[:, 0])


def test_each_series_may_have_its_own():
    arguments, y = forgetful(varying=False)
    factors = np.linspace(0.5, 1, 600)  # so many would share one covariance recursion
    singles = [sqrtkf.Model(**arguments | {"forgetting": factor}) for factor in factors]
    batch = stacked(singles)
    assert batch.forgetting.tolist() == factors.tolist()
    out = sqrtkf.filter(singles[0].replace(forgetting=factors), y, **GENERAL)
    for k in (0, 300, 599):
        assert_close(out.filtered.cov[k], sqrtkf.filter(singles[k], y, **GENERAL).filtered.cov)
    assert for_series(batch, slice(2, 4)).forgetting.tolist() == factors[2:4].tolist()
    assert "per series: forgetting" in repr(singles[0].replace(forgetting=factors))


@slow
def test_a_batch_shares_its_covariances():
    arguments, y = forgetful()
    out = sqrtkf.filter(sqrtkf.Model(**arguments), np.stack([y] * 600), **GENERAL)
    assert_close(out.filtered.mean[-1], expected(arguments, y)["filtered.mean"])


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_the_steady_state(rotator):
    arguments, y = forgetful(steps=400, varying=False, gaps=False)
    y[300] = np.nan
    model, options = sqrtkf.Model(**arguments), {"rotator": rotator, **GENERAL}
    plain = sqrtkf.filter(model, y, steady=False, **options)
    assert_fields(sqrtkf.filter(model, y, **options), fields_of(plain), 1e-12)


@slow
@pytest.mark.parametrize("shortcut", ["collapsed", "sparse", "pieces"])
def test_the_other_shortcuts(shortcut):
    rng = np.random.default_rng(0)
    if shortcut == "collapsed":
        model = sqrtkf.Model(F=0.9 * np.eye(2), H=rng.normal(size=(14, 2)), Q=1, R=2, P0=1)
    elif shortcut == "sparse":
        F = np.roll(np.eye(16), 1, 0)
        model = sqrtkf.Model(F=F, G=np.eye(16)[0], H=np.eye(16)[0], Q=1, R=1, P0=1)
    else:
        model = sqrtkf.Model(**problem(varying=False)[0])
    model = model.replace(forgetting=0.9)
    y = rng.normal(size=(20_000 if shortcut == "pieces" else 40, model.p))
    y[::7, 0] = np.nan
    out = sqrtkf.filter(model, y, specialize=shortcut == "pieces")
    assert out.shortcuts == (shortcut,)
    assert_fields(out, fields_of(sqrtkf.filter(model, y, shortcuts=False, **GENERAL)))


@pytest.mark.parametrize(
    ("choices", "start", "options"),
    [
        ({"varying": False}, {}, {}),
        ({"correlated": True}, {}, {}),
        ({}, {"diffuse": np.array([True, False, True])}, {}),
        pytest.param({}, {}, {"algorithm": "srif"}, marks=slow),
    ],
)
def test_a_live_filter_forgets_only_when_it_predicts(choices, start, options):
    arguments, y = forgetful(**choices)
    model, want = sqrtkf.Model(**arguments | start), expected(arguments | start, y)
    split, whole = (sqrtkf.OnlineFilter(model, **GENERAL, **options) for _ in range(2))
    for t, measured in enumerate(y):
        split.innovation(measured)
        split.update(measured)
        split.update([np.nan], H=np.ones(3), R=1, d=0)
        assert_close(split.state.mean, want["filtered.mean"][t])
        split.predict()
        whole.step(measured)
    for online in (split, whole):
        assert_close(online.state.cov, want["next_state.cov"])
        assert online.loglik == pytest.approx(want["loglik"])


def test_it_is_carried(tmp_path):
    arguments, y = forgetful(varying=False)
    model = sqrtkf.Model(**arguments)
    assert (model.forgetting, model.replace(R=1).forgetting) == (0.8, 0.8)
    assert "forgetting=0.8" in repr(model)
    assert "forgetting" in str(model)
    out = sqrtkf.filter(model, y, keep="means", **GENERAL)
    assert_identical(pickle.loads(pickle.dumps(out)), out)

    online = sqrtkf.OnlineFilter(model, **GENERAL)
    online.save(tmp_path / "state.npz")
    assert sqrtkf.OnlineFilter.load(tmp_path / "state.npz").model.forgetting == 0.8
    with np.load(tmp_path / "state.npz") as file:
        assert file["version"] == 4


def test_dask_carries_it():
    import dask.array

    arguments, y = forgetful()
    model, many = sqrtkf.Model(**arguments | {"forgetting": [0.5, 0.7, 1]}), np.stack([y] * 3)
    lazy = sqrtkf.filter(model, dask.array.from_array(many, chunks=(2, -1, -1)), **GENERAL)
    assert_close(np.asarray(lazy.loglik), sqrtkf.filter(model, many, **GENERAL).loglik)


def test_stored_files_go_on_forgetting():
    stored = ROOT / "tests/library/stored"
    model = pickle.loads((stored / "model_4.pickle").read_bytes())
    for online in (sqrtkf.OnlineFilter.load(stored / "online_4.npz"), sqrtkf.OnlineFilter(model)):
        online.predict()
        assert online.state.cov.item() == pytest.approx(1 / 0.5 + 3)


def test_a_factor_of_one_is_no_forgetting():
    model = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)
    assert model.forgetting == 1
    assert pickle.dumps(model.replace(forgetting=0.5).replace(forgetting=1)) == pickle.dumps(model)


def test_inspect_step():
    arguments, y = forgetful(varying=False)
    model = sqrtkf.Model(**arguments)
    shown, P = sqrtkf.inspect_step(model, y, 2), expected(arguments, y)["predicted.cov"][3]
    assert_close(shown.post["C2", "n"], np.linalg.cholesky(0.8 * P))
    assert_close(shown.Kb, model.Q @ model.G.T @ np.linalg.inv(P))
    assert_close(shown.Qt, model.Q - shown.Kb @ model.G @ model.Q)


@slow
def test_fit_finds_it():
    def build(parameters):
        return sqrtkf.Model(F=1, H=1, Q=0, R=parameters[1], P0=10, forgetting=parameters[0])

    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.3, 300).cumsum() + rng.normal(size=300)
    found = sqrtkf.fit(build, y, [1, 1], bounds=[(0.1, 1), (0.1, 10)])
    assert 0.6 < found.model.forgetting < 0.9
    for step in (-0.01, 0.01):
        assert sqrtkf.loglik(build(found.params + np.array([step, 0])), y) < found.loglik


@pytest.mark.parametrize("bad", [0, -0.5, 1.01, np.nan, "0.9", 0.5j, [[0.9]], [0.9, 0]])
def test_bad_values_are_refused(bad):
    with pytest.raises(sqrtkf.ModelError, match="forgetting"):
        sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1, forgetting=bad)


@pytest.mark.parametrize(
    "call",
    [
        sqrtkf.smooth,
        sqrtkf.gradient,
        sqrtkf.em,
        lambda model, y: sqrtkf.sample(model, y, 1),
        lambda model, y: sqrtkf.simulate(model, 3),
        lambda model, y: sqrtkf.OnlineFilter(model, lag=2),
    ],
)
def test_calls_that_need_a_law_of_the_states_refuse(call):
    with pytest.raises(sqrtkf.ModelError, match="cannot take a model with forgetting"):
        call(sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1, forgetting=0.9), [1.0, 2.0])


@pytest.mark.parametrize("algorithm", ["srcf", "srif"])
@pytest.mark.parametrize("regressor", [[1, 1], [0, 0]], ids=["collinear", "silent"])
def test_wind_up_is_an_error(algorithm, regressor):
    model = sqrtkf.Model(F=np.eye(2), H=regressor, Q=0, R=1, P0=1, forgetting=0.5)
    with pytest.raises(sqrtkf.NumericalError, match="too large for this precision"):
        sqrtkf.filter(model, np.ones(3000), algorithm=algorithm, rotator="givens", **GENERAL)
