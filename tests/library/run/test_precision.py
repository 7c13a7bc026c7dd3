"""`precision=` and `digits()`."""

import pickle

import dask.array
import numpy as np
import pytest

import sqrtkf
from sqrtkf import Factor, Model, OnlineFilter
from sqrtkf_bench import oracle
from sqrtkf_bench.problems import collinear
from support import (
    BOTH_KINDS,
    assert_close,
    assert_fields,
    assert_identical,
    batch,
    expected,
    problem,
    series_of,
    solved,
)

EXTENDED = {"precision": "extended"}
ULPS = 1e-15


def hard(correlated=False, factors=False, **more):
    """Sensors and noises that are nearly alike, so that any rounding inside would show."""
    a, y = problem(3, 2, 2, correlated=correlated, varying=False, **more)
    a["H"][1], a["d"][1] = a["H"][0] + 1e-9 * a["H"][1], a["d"][0]
    a["R"] = a["R"] * 1e-18
    a |= {"S": a["S"] * 1e-9} if correlated else {}
    y[:, 1] = y[:, 0] + 1e-9 * y[:, 1]
    if not factors:
        return Model(**a), y, expected(a, y)
    L = np.round(np.linalg.cholesky(a["Q"]) * 2**20) / 2**20 @ [[1, 1], [1, -1]]  # squares exactly
    return Model(**a | {"Q": Factor(L)}), y, expected(a | {"Q": L @ L.T}, y)


@pytest.mark.parametrize("factors", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_every_field_is_rounded_once(correlated, factors):
    model, y, want = hard(correlated, factors)
    assert_fields(sqrtkf.smooth(model, y, **EXTENDED), want, ULPS)
    assert_close(sqrtkf.loglik(model, y, **EXTENDED), want["loglik"], ULPS)
    with pytest.raises(AssertionError):
        assert_fields(sqrtkf.smooth(model, y), want, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["esrcf", "srif", "srcf_split"])
def test_other_algorithms(algorithm):
    model, y, want = solved(3, 2, 2)
    assert_fields(sqrtkf.smooth(model, y, algorithm=algorithm, **EXTENDED), want, ULPS)


@pytest.mark.slow
def test_complex():
    model, y, want = hard(is_complex=True)
    assert_fields(sqrtkf.smooth(model, y, **EXTENDED), want, ULPS)


@pytest.mark.slow
def test_a_tall_array():
    a, y = problem(18, 5, 3, steps=3)
    assert_fields(sqrtkf.smooth(Model(**a), y, **EXTENDED), expected(a, y), ULPS)


@pytest.mark.slow
def test_lanes_and_dask():
    model, y, singles = batch(9)
    out = sqrtkf.smooth(model, y, **EXTENDED)
    for k in (0, 8):
        assert_fields(sqrtkf.smooth(singles[k], y[k], **EXTENDED), series_of(out, k), ULPS)
    lazy = sqrtkf.smooth(model, dask.array.from_array(y, (5, -1, -1)), **EXTENDED)
    np.testing.assert_array_equal(lazy.smoothed.mean.compute(), out.smoothed.mean)


@pytest.mark.slow
def test_pieces():
    model = Model(**problem(varying=False)[0])
    model = model.replace(F=model.F / 3)
    y = sqrtkf.simulate(model, 20_000, rng=0)[1]
    y[::7, 0] = np.nan
    cut, whole = (sqrtkf.smooth(model, y, shortcuts=s, **EXTENDED) for s in (True, False))
    assert cut.shortcuts == ("pieces",)
    for name in ("mean", "cov"):
        assert_close(getattr(cut.smoothed, name), getattr(whole.smoothed, name), ULPS)
    assert_close(cut.loglik, whole.loglik, ULPS)


@pytest.mark.slow
def test_a_partly_diffuse_start_with_a_stationary_rest():
    a = {"F": np.diag([1, 0.99999, 0.5]), "H": [[1, 1, 1]], "R": [[0.3]], "c": [0, 0.1, 0.2]}
    a["Q"] = np.array([[0.1, 0, 0], [0, 0.3, 0.1], [0, 0.1, 0.7]])
    y, mask = np.arange(6.0)[:, None] ** 2, [True, False, False]
    model = Model(**a, P0="stationary", diffuse=mask)
    gaps = np.array([1, 1 - 0.99999, 0.5])  # of the roots from 1, but for the diffuse state
    P0 = a["Q"] / (gaps[:, None] + gaps - np.outer(gaps, gaps))
    want = oracle.solve(y, **a, P0=P0, x0=a["c"] / gaps, diffuse=mask)
    out = sqrtkf.smooth(model, y, **EXTENDED)
    for name in ("mean", "cov"):
        assert_close(getattr(out.smoothed, name), want[f"smoothed_{name}"], 1e-14)
    assert_close(out.loglik, want["loglik"], ULPS)


def test_smoothing_determines_what_filtering_has():
    model = Model(F=[[0.3, -0.7], [0.9, 0.4]], H=[1, 0], Q=1, R=4, diffuse=True)
    std = sqrtkf.smooth(model, [None, 1], precision="extended").smoothed.std
    assert std.tolist() == [[np.inf, np.inf], [pytest.approx(2), np.inf]]


def test_outputs_keep_what_h_cancels():
    hardest = collinear(1e-12)
    model, true = Model(**hardest.arguments), oracle.solve(hardest.y, 100, **hardest.arguments)
    out = sqrtkf.smooth(model, hardest.y, **EXTENDED)
    assert_close(
        out.fitted.std[1:, 0], abs(true["innovations"] / true["standardized"])[1:, 0], 1e-14
    )
    assert_close(out.signal.cov, out.observation_noise.cov, 1e-14)


def test_a_singular_covariance_that_rounding_left_indefinite():
    g = np.array([0.1, 0.7, 0.3])
    model = Model(F=0.9 * np.eye(3), H=[1, 1, 0], Q=np.outer(g, g), R=1, P0=np.outer(g, g))
    assert sqrtkf.smooth(model, np.arange(9.0)).digits() > 14


@pytest.mark.parametrize("rotator", BOTH_KINDS)
@pytest.mark.parametrize("correlated", [False, True])
def test_online_resumes_with_all_its_digits(correlated, rotator, tmp_path):
    model, y, want = hard(correlated)
    live = OnlineFilter(model, lag=2, rotator=rotator, **EXTENDED)
    for t, measured in enumerate(y):
        live.update(measured, R=None if correlated else model.R)
        live.save(tmp_path / "f.npz")
        live = OnlineFilter.load(tmp_path / "f.npz")
        assert_close(live.state.mean, want["filtered.mean"][t], ULPS)
        live.predict(Q=None if correlated else model.Q)
    assert_close(live.loglik, want["loglik"], ULPS)
    assert_close(live.smoothed.cov, want["smoothed.cov"][-2], ULPS)


@pytest.mark.parametrize(("first", "then"), [("extended", "double"), ("single", "extended")])
def test_a_saved_filter_can_change_its_precision(first, then, tmp_path):
    model, y, want = solved(3, 2, 2)
    live = OnlineFilter(model, precision=first, rotator="sqrt_free", lag=1)
    live.step(y[0])
    live.save(tmp_path / "f.npz")
    live = OnlineFilter.load(tmp_path / "f.npz", precision=then)
    for measured in y[1:]:
        live.step(measured)
    assert_close(live.loglik, want["loglik"], 1e-5 if first == "single" else 1e-13)


def test_triangularize():
    A = [[1, 1, 1], [1, 1, 1 + 2.0**-40]]
    assert_close(sqrtkf.triangularize(A, **EXTENDED)[1, 1], 2.0**-40 * (2 / 3) ** 0.5, ULPS)
    w = sqrtkf.triangularize_weighted(A, [1, 1, 1], **EXTENDED)[1]
    assert_close(w[1], 2.0**-80 * 2 / 3, ULPS)


def test_double_and_single_overrule_the_types_of_the_data():
    a, y = problem(3, 2, 2)
    short = {name: values.astype("f4") for name, values in a.items()}
    wide = Model(**{name: values.astype(float) for name, values in short.items()})
    out = sqrtkf.smooth(Model(**short), y.astype("f4"), precision="double")
    assert_identical(out, sqrtkf.smooth(wide, y.astype("f4").astype(float)))
    out = sqrtkf.filter(wide, y, precision="single")
    assert out.filtered.cov.dtype == "f4"
    assert 4 < out.digits() < 7
    assert sqrtkf.forecast(wide, out.next_state, 8, precision="single").states.mean.dtype == "f4"


def test_a_pickled_result_stays_extended():
    model, y, want = hard()
    assert_fields(pickle.loads(pickle.dumps(sqrtkf.smooth(model, y, **EXTENDED))), want, ULPS)


def test_digits_of_states_that_are_exact_or_never_seen():
    model = Model(F=np.eye(3), H=[[0.3, 0, 0], [1, 1, 0]], Q=0.1, R=[0, 1], diffuse=True)
    assert sqrtkf.smooth(model, np.arange(12.0).reshape(6, 2)).digits() > 14


@pytest.mark.parametrize("P0", [1e20, 1e60, 1e100])
def test_a_vaguer_prior_earns_no_more_digits(P0):
    H = np.array([[1, 1], [1, 1 + 1e-9]])
    y = H @ [1, 2] + 1e-9 * np.random.default_rng(0).normal(size=(8, 2))
    out = sqrtkf.filter(Model(F=np.eye(2), H=H, Q=0, R=1e-18, P0=P0), y)
    want = oracle.solve(
        y, F=np.eye(2), H=H, Q=np.zeros((2, 2)), R=1e-18 * np.eye(2), P0=1e20 * np.eye(2)
    )["filtered_mean"][-1]
    error = abs(out.filtered.mean[-1] - want) / (abs(want) + out.filtered.std[-1])
    assert out.digits() <= 1 - np.log10(error.max())


def test_digits_of_a_regression_that_rounding_leaves_undetermined_for_a_while():
    x = np.random.default_rng(0).uniform(-9, -3, 80)
    X = np.vander(np.r_[-6 + 0.01 * np.arange(12), x], 8)
    model, y = Model(F=np.eye(8), H=X[:, None], Q=0, R=1, diffuse=True), np.sin(X[:, -2])
    plain, exact = sqrtkf.filter(model, y), sqrtkf.filter(model, y, **EXTENDED)
    assert np.isinf(plain.filtered.std).sum() > np.isinf(exact.filtered.std).sum()
    assert 2 < plain.digits() < 14
    with pytest.warns(sqrtkf.AccuracyWarning, match="little above rounding"):
        assert sqrtkf.filter(model.replace(H=X[:12, None]), y[:12]).digits() == 0


def test_fit():
    y = np.cumsum(np.random.default_rng(0).normal(size=60))
    found, plain = (
        sqrtkf.fit(lambda p: Model(F=1, H=1, Q=np.exp(p[0]), R=0.1, P0=1), y, [0.0], **options)
        for options in (EXTENDED, {})
    )
    assert_close(found.params, plain.params, 1e-4)


class OnArrays(sqrtkf.Rotator):
    name = "own"
    kernel = staticmethod(lambda A, rows: None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, y: sqrtkf.filter(m, y, precision="quad"), "precision must be"),
        (lambda m, y: sqrtkf.filter(m, y, rotator=OnArrays, **EXTENDED), "no extended precision"),
        (lambda m, y: sqrtkf.gradient(m, y, **EXTENDED), "double precision"),
        (lambda m, y: sqrtkf.filter(bent(), [1.0], **EXTENDED), "double precision"),
        (lambda m, y: sqrtkf.filter(bent(), [1.0]).digits(), "linear models"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        call(*solved(3, 2, 2)[:2])


def bent():
    return sqrtkf.NonlinearModel(f=np.sin, h=np.cos, Q=1, R=1, x0=[0.5], P0=1)
