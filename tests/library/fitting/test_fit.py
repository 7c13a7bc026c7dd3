"""Maximum likelihood, mostly on the Nile."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from statsmodels.datasets import macrodata, nile, sunspots

import sqrtkf
from sqrtkf._fitting.black_box import fit as function_fit
from support import ROTATORS

FLOW = nile.load().data["volume"].to_numpy()
BEST = pytest.approx([15098.52, 1469.18], rel=2e-5)


def level(params):
    return sqrtkf.Model(F=1, H=1, R=params[0], Q=params[1], diffuse=True)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_nile_likelihood(rotator):
    model = sqrtkf.Model(F=1, H=1, Q=1469.1, R=15099, x0=0, P0=1e7)
    assert sqrtkf.loglik(model, FLOW, rotator=rotator) == pytest.approx(-641.5856, abs=5e-5)


def test_nile_fit():
    found = pickle.loads(pickle.dumps(sqrtkf.fit(level, FLOW, (1e4, 1e3), names="RQ")))
    assert found.converged
    assert found.params == BEST
    assert found.loglik == pytest.approx(-633.4646, abs=5e-5)
    assert found.stderr == pytest.approx([3145.5, 1280.4], rel=2e-3)
    assert sqrtkf.loglik(found.model, FLOW) == pytest.approx(found.loglik)
    assert "R               15098.5" in str(found)


@pytest.mark.parametrize("bounds", [None, [(0, None), (0, None)]])
@pytest.mark.parametrize("start", [(1, 1), (1e8, 1e8), (1e6, 1e-2), (1e-2, 1e5), (0, 100)])
def test_poor_starts(start, bounds):
    found = sqrtkf.fit(level, FLOW, start, bounds)
    assert found.converged
    assert found.params == BEST


@pytest.mark.parametrize("scales", [(1e-12, 1e9), (1e15, 1e15)])
def test_badly_scaled_parameters(scales):
    found = sqrtkf.fit(lambda p: level(p / scales), FLOW, np.multiply((1e4, 1e3), scales))
    assert found.params / scales == BEST
    assert found.stderr / scales == pytest.approx([3145.5, 1280.4], rel=2e-3)


def test_transformed_parameters():
    assert (
        np.exp(sqrtkf.fit(lambda p: level([math.exp(x) for x in p]), FLOW, (5, 5)).params) == BEST
    )
    assert sqrtkf.fit(lambda p: level(p**2), FLOW, (100, 0)).params ** 2 == BEST  # from a saddle


@pytest.mark.parametrize("bounds", [None, [(0, None), (0, None)]])
def test_a_variance_of_zero(bounds):
    y = np.resize([1.0, -1.0], 60)
    found = sqrtkf.fit(level, y, (1, 1), bounds)
    assert found.converged
    assert found.params == pytest.approx([60 / 59, 0], abs=1e-4)
    assert np.isnan(found.stderr).tolist() == [False, True]


def test_an_autoregression_in_a_batch():
    def build(params):
        return sqrtkf.Model(
            F=[params[:2], [1, 0]], H=[1, 0], Q=[params[2], 0], R=0, P0="stationary"
        )

    truth = np.array([1.5, -0.6, 2.0])
    y = np.stack([sqrtkf.simulate(build(truth), 300, rng=seed)[1] for seed in range(3)])
    found = sqrtkf.fit(build, y, (0, 0, 1))
    assert found.converged
    assert (abs(found.params - truth) < 3 * found.stderr).all()
    assert found.stderr[:2] == pytest.approx((0.64 / 900) ** 0.5, rel=0.15)


def test_parameters_that_the_data_does_not_determine():
    found = sqrtkf.fit(lambda p: level([p[0] + p[1], p[2]]), FLOW, (5e3, 5e3, 1e3, 1))
    assert found.loglik == pytest.approx(-633.4646, abs=5e-5)
    assert np.isinf(found.stderr).tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    ("y", "limit"), [(FLOW, 10), (np.ones(30), None)], ids=["cut", "unbounded"]
)
def test_failure_to_converge_is_reported(y, limit):
    with pytest.warns(sqrtkf.ConvergenceWarning):
        found = sqrtkf.fit(level, y, (1e4, 1e3), max_evaluations=limit)
    assert not found.converged
    assert "did not converge" in str(found)
    assert found.loglik >= sqrtkf.loglik(level((1e4, 1e3)), y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((level, FLOW, (-1, 1)), "R must be positive"),
        ((level, FLOW, (1, 1), [(2, 3), (0, 1)]), "outside its bounds"),
        ((level, FLOW, (1, 1), [(0, 3)]), "bounds must be 2"),
        ((level, FLOW, []), "start must be a vector"),
        ((lambda params: None, FLOW, [1]), "build must return"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.fit(*arguments)


def test_a_narrow_ridge_is_followed_to_its_top():
    def build(v):
        return sqrtkf.Model(
            F=[v[1:3], [1, 0]], G=[1, 0], Q=v[3], H=[1, 0], R=0, d=v[:1], P0="stationary"
        )

    found = sqrtkf.fit(build, macrodata.load_pandas().data["realdpi"], [0, 0, 0, 1])
    assert found.converged
    assert found.loglik > -1139.84


@pytest.mark.parametrize("degree", [1, 2])
def test_correlated_parameters_have_finite_errors(degree):
    X = np.arange(1990.0, 2021)[:, None] ** np.arange(degree + 1)
    y = 0.5 * X[:, 1] - 900 + np.random.default_rng(0).normal(size=31)
    found = sqrtkf.fit(lambda v: sqrtkf.Model(F=0, H=0, Q=0, P0=0, R=1, d=X @ v), y, 0 * X[0])
    want = np.linalg.norm(np.linalg.inv(np.linalg.qr(X, mode="r")), axis=1)
    assert found.stderr == pytest.approx(want, rel=1e-2)


def test_a_bent_valley_is_undetermined():
    found = sqrtkf.fit(lambda p: level([p[0] * p[1], p[2]]), FLOW, (50, 100, 1e3))
    assert found.converged
    assert found.stderr == pytest.approx([np.inf, np.inf, 1280.4], rel=1e-2)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda p: p.astype("f4").astype(float),
        lambda p: np.round(p),
        lambda p: p * (1 + 1e-6 * np.sin(1e9 * p)),
        lambda p: p * (1 + 1e-2 * np.sin(1e9 * p)),
    ],
    ids=["float32", "rounded", "noisy", "very noisy"],
)
@pytest.mark.parametrize("start", [(1e4, 1e3), (100, 100)])
def test_a_noisy_likelihood_is_maximised_or_warned_of(spoil, start):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = sqrtkf.fit(lambda p: level(spoil(p)), FLOW, start)
    assert found.converged != bool(said)
    assert not found.converged or found.loglik > -633.47


@pytest.mark.parametrize("bounds", [None, [(0, None)]])
@pytest.mark.parametrize("y", [np.full(20, 3.0), np.full(50, 0.1)])
@pytest.mark.parametrize("variance", [lambda v: v, np.exp], ids=["plain", "log"])
def test_no_maximum_is_not_convergence(y, bounds, variance):
    bounds = None if variance is np.exp else bounds
    with pytest.warns(sqrtkf.ConvergenceWarning):
        assert not sqrtkf.fit(lambda v: level([variance(v[0]), 0]), y, [1.0], bounds).converged


def test_scoring_leaves_a_start_where_parameters_cancel():
    def build(v):
        F = [[v[1], 1], [v[2], 0]]
        return sqrtkf.Model(F=F, G=[1, v[3]], Q=v[4], H=[1, 0], R=0, d=v[:1], P0="stationary")

    y = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    found = sqrtkf.fit(build, y, [y.mean(), 0.5, 0, 0, y.var()])
    assert found.loglik == pytest.approx(-1305.1386, abs=1e-4)
    assert found.evaluations < 150


X = np.random.default_rng(0).normal(size=(200, 24))
TARGET = X @ np.linspace(1, 2, 24) + np.random.default_rng(1).normal(size=200)
LEAST_SQUARES = np.linalg.lstsq(X, TARGET, rcond=None)[0]


def regression(coefficients, variance=1.0):
    return sqrtkf.Model(F=0, H=0, Q=0, P0=0, R=variance, d=(X @ coefficients)[:, None])


def test_many_parameters_take_few_builds():
    calls = []

    def build(v):
        calls.append(v)
        return regression(v[1:], np.exp(v[0]))

    found = sqrtkf.fit(build, TARGET, np.zeros(25))
    variance = np.mean((TARGET - X @ LEAST_SQUARES) ** 2)
    assert found.converged
    assert found.params == pytest.approx([np.log(variance), *LEAST_SQUARES], abs=1e-5)
    variances = [2 / 200, *variance * np.linalg.inv(X.T @ X).diagonal()]
    assert found.stderr**2 == pytest.approx(variances, rel=1e-3)
    assert len(calls) < 40 * 25


@pytest.mark.parametrize(
    "means",
    [
        np.exp,
        lambda v: np.r_[v[0], v[1:] + v[0] * v[1:] ** 2],  # at the start v[0] reaches one entry
        lambda v: v + np.maximum(np.roll(v, 1) - 0.3, 0) ** 3,  # each reaches another on the way
        lambda v: v + np.tanh(v.sum() / 9),
        lambda v: np.r_[v[:-2], [np.exp(v[-2] + 2 * v[-1])] * 2],
        lambda v: np.r_[v[:-2], [(1 + v[-2]) * (1 + v[-1])] * 2],
    ],
    ids=["apart", "hidden at zero", "switched on", "dense", "flat", "bent valley"],
)
def test_a_kept_jacobian_gives_the_fit_of_plain_differences(means, monkeypatch):
    def build(v):
        return sqrtkf.Model(F=0, H=np.zeros((9, 1)), Q=0, P0=0, R=1, d=means(v))

    y = np.linspace(0.5, 1.5, 9) + X[:, :9]
    found = sqrtkf.fit(build, y, np.zeros(9))
    monkeypatch.setattr(function_fit, "gradient_pays", lambda *_, **__: False)
    plain = sqrtkf.fit(build, y, np.zeros(9))
    assert found.converged
    assert found.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert found.stderr == pytest.approx(plain.stderr, rel=2e-3)


def test_many_parameters_with_some_on_their_bounds():
    found = sqrtkf.fit(regression, TARGET, np.zeros(24), [(0, 1.7)] * 24)
    want = lsq_linear(X, TARGET, (0, 1.7), method="bvls")
    assert found.converged
    assert found.params == pytest.approx(want.x, abs=1e-5)
    assert np.isnan(found.stderr).tolist() == (want.active_mask != 0).tolist()


def test_correlated_parameters_among_many():
    mixing = np.eye(24) + 30
    found = sqrtkf.fit(lambda v: regression(mixing @ v), TARGET, np.zeros(24))
    root = np.linalg.inv(np.linalg.qr(X @ mixing, mode="r"))
    assert mixing @ found.params == pytest.approx(LEAST_SQUARES, abs=1e-5)
    assert found.cov == pytest.approx(root @ root.T, abs=1e-7)
