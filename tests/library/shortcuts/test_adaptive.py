"""Recursive least squares in place, against the plain path and exact least squares."""

import pickle

import mpmath
import numpy as np
import pytest

import sqrtkf
from sqrtkf_bench import oracle
from sqrtkf_bench.workloads import covariance, normal
from support import ROTATORS, assert_close, assert_fields, assert_identical, fields_of

slow = pytest.mark.slow
GENERAL = {"specialize": False}


def regression(n, p=1, steps=60, dtype=float, series=()):
    rng = np.random.default_rng(0)
    model = sqrtkf.Model(
        F=np.eye(n),
        H=normal(rng, (*series, steps, p, n), dtype),
        Q=0,
        R=covariance(rng, (p,), dtype),
        P0=covariance(rng, (n,), dtype),
        c=normal(rng, (n,), dtype),
        forgetting=0.95,
    )
    y = normal(rng, (*series, steps, p), dtype)
    y[..., 3::7, 0] = np.nan
    return model, y


def assert_as_plain(model, y, tolerance=1e-10, **options):
    out = sqrtkf.filter(model, y, **GENERAL | options)
    plain = sqrtkf.filter(model, y, shortcuts=False, algorithm="srcf", **GENERAL)
    assert (out.shortcuts, plain.shortcuts) == (("adaptive",), ())
    assert_fields(out, fields_of(plain), tolerance)
    return out


def delay_line(signal, taps):
    padded = np.concatenate([np.zeros(taps - 1), signal])
    return np.lib.stride_tricks.sliding_window_view(padded, taps)[:, ::-1]


def canceller(X, forgetting):
    n = X.shape[1]
    return sqrtkf.Model(F=np.eye(n), H=X[:, None], Q=0, R=1, P0=1, forgetting=forgetting)


def least_squares(X, y, forgetting):
    """In many digits, and without the prior, which must have been forgotten."""
    with mpmath.workdps(60):
        ages = np.arange(len(y))[::-1].tolist()
        weighted = oracle.exact(X).T * np.array([mpmath.mpf(forgetting) ** age for age in ages])
        W = oracle.inverse(oracle.cholesky(weighted @ oracle.exact(X)))
        return (W.T @ (W @ (weighted @ oracle.exact(y)))).astype(float)


@pytest.mark.parametrize(("n", "p"), [(10, 1), (16, 1), (17, 2), (45, 5), (35, 18)])
def test_sizes(n, p):
    model, y = regression(n, p)
    out = assert_as_plain(model, y)
    assert sqrtkf.loglik(model, y, **GENERAL) == pytest.approx(out.loglik, rel=1e-12)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_every_rotator_over_several_calls(rotator):
    model, y = regression(37, 2, steps=1100)
    assert_as_plain(model, y, rotator=rotator)


@slow
def test_other_numbers_and_layouts():
    assert_as_plain(*regression(20, 2, dtype=complex))
    assert_as_plain(*regression(20), 1e-3, precision="single")
    assert_as_plain(*regression(20), precision="extended")
    assert_as_plain(*regression(20), specialize=True)
    model, y = regression(20, series=(5,))
    assert_as_plain(model.replace(forgetting=np.linspace(0.9, 1, 5)), y)


def test_a_diffuse_start_gives_weighted_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50, 12)), rng.normal(size=50)
    out = sqrtkf.filter(canceller(X, 0.9).replace(diffuse=True), y, **GENERAL)
    assert out.shortcuts == ("adaptive",)
    for steps in (12, 50):
        assert_close(out.filtered.mean[steps - 1], least_squares(X[:steps], y[:steps], 0.9))


@pytest.mark.parametrize("diffuse", [False, True])
def test_a_live_filter(diffuse, tmp_path):
    model, y = regression(20, 2)
    model = model.replace(diffuse=diffuse)
    online, plain = (sqrtkf.OnlineFilter(model, shortcuts=s, **GENERAL) for s in (True, False))
    assert online._core.stepper.is_adaptive
    motions = [{}, {"F": 0.9 * np.eye(20)}, {}, {"Q": sqrtkf.Factor(0.1)}, {"c": np.ones(20)}]
    for t, measured in enumerate(y):
        for each in (online, plain):
            each.update(measured)
            each.update(1.0, H=np.arange(20.0) ** (t % 3), R=float(t != 41), d=0)
            each.predict(**motions[t % 5])
    assert_close(online.state.mean, plain.state.mean)
    assert_close(online.state.cov, plain.state.cov)
    assert online.loglik == pytest.approx(plain.loglik)

    online.save(tmp_path / "state.npz")
    resumed = sqrtkf.OnlineFilter.load(tmp_path / "state.npz")
    for each in (online, resumed):
        each.update([1.0, 2.0], H=model.H[0])
    np.testing.assert_array_equal(resumed.state.cov, online.state.cov)


def test_fields_that_are_computed_later():
    model, y = regression(20)
    later = pickle.loads(pickle.dumps(sqrtkf.filter(model, y, keep="means", **GENERAL)))
    assert_identical(later, sqrtkf.filter(model, y, keep="all", **GENERAL))


@pytest.mark.parametrize(
    "change",
    [{"forgetting": 1, "diffuse": True}, {"Q": 1e-30}, {"F": 0.999 * np.eye(12)}, {"R": 0}],
)
def test_it_declines_other_models(change):
    model, y = regression(12, steps=5)
    assert "adaptive" not in sqrtkf.filter(model.replace(**change), y, **GENERAL).shortcuts


@pytest.mark.parametrize("rotator", ROTATORS)
@pytest.mark.parametrize("shortcuts", [True, False])
def test_it_recovers_from_a_silence_beyond_the_range_of_a_variance(rotator, shortcuts):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=9300)
    signal[100:9100] = 0  # P grows by 1e411
    X, y = delay_line(signal, 18), rng.normal(size=9300)
    options = {"rotator": rotator, "shortcuts": shortcuts, **GENERAL}
    means = sqrtkf.filter(canceller(X, 0.9), y, keep="means", **options).filtered.mean
    assert_close(means[9099], means[120], 1e-12)
    assert_close(means[9160], least_squares(X[9100:9161], y[9100:9161], 0.9))


@slow
def test_a_million_steps_of_a_tone_over_a_faint_floor():
    rng = np.random.default_rng(0)
    steps = 1_000_000
    X = delay_line(np.sin(0.3 * np.arange(steps)) + 1e-5 * rng.normal(size=steps), 12)
    y = X @ rng.normal(size=12) + 1e-3 * rng.normal(size=steps)
    out = sqrtkf.filter(canceller(X, 0.95), y, keep=[], **GENERAL)
    assert_close(out.next_state.mean, least_squares(X[-1200:], y[-1200:], 0.95), 1e-8)


@pytest.mark.parametrize("frequency", [0, 0.3], ids=["silence", "tone"])
def test_wind_up_is_an_error(frequency):
    X = delay_line(np.sin(frequency * np.arange(20_000)), 12)
    with pytest.raises(sqrtkf.NumericalError, match="too large for this precision"):
        sqrtkf.filter(canceller(X, 0.9), X[:, 3], keep="means", **GENERAL)


def test_least_squares_without_forgetting():
    model, y = regression(20, steps=60)
    model = model.replace(forgetting=1)
    out = sqrtkf.filter(model, y, **GENERAL)
    plain = sqrtkf.filter(model, y, shortcuts=False, **GENERAL)
    assert out.shortcuts == ("adaptive",)
    assert_fields(out, fields_of(plain))
    assert sqrtkf.loglik(model, y, **GENERAL) == pytest.approx(plain.loglik, rel=1e-12)
    assert "adaptive" not in sqrtkf.smooth(model, y, **GENERAL).shortcuts
