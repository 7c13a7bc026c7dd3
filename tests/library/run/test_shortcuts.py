"""Each shortcut against the plain path and the oracle."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sqrtkf
from sqrtkf_bench.workloads import airline, seasonal
from support import (
    BOTH_KINDS,
    SMOOTH_FIELDS,
    assert_close,
    assert_fields,
    assert_identical,
    expected,
    fields_of,
    problem,
    series_of,
)

PLANES = ("givens", "sqrt_free", "hammarling", "division_free", "ud")


def assert_as_plain(model, y, shortcut, tolerance=1e-10, names=None, **options):
    out = sqrtkf.smooth(model, y, **options)
    plain = sqrtkf.smooth(model, y, shortcuts=False, specialize=False)
    assert (shortcut in out.shortcuts, plain.shortcuts) == (True, ())
    assert_fields(out, fields_of(plain, names), tolerance, names)
    assert_close(sqrtkf.loglik(model, y, **options), plain.loglik, tolerance)
    return out, plain


def wide(n=2, p=14, steps=9, gaps=True, **choices):
    a, y = problem(n, p, n, steps, gaps=False, **choices)
    a["R"] = a["R"] * np.eye(p)
    if gaps:
        y[np.random.default_rng(0).random(y.shape) < 0.2] = y[3] = y[5, 1:] = np.nan
    return a, y


@pytest.mark.parametrize("rotator", sqrtkf.ROTATORS)
def test_many_outputs_agree_with_the_oracle(rotator):
    a, y = wide(steps=6)
    out = sqrtkf.smooth(sqrtkf.Model(**a), y, rotator=rotator)
    assert out.shortcuts == ("collapsed",)
    assert_fields(out, expected(a, y))


@pytest.mark.parametrize(
    "kind", ["constant", "gaps", "complex", "exact", "diffuse", "low rank", "batch", "srif"]
)
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_many_outputs(kind, rotator):
    a, y = wide(3, 150, 100, kind != "constant", varying=False, is_complex=kind == "complex")
    a["R"] = np.diag(a["R"]) * (np.arange(150) % 100 != 7 if kind == "exact" else 1)
    a["diffuse"] = kind in ("diffuse", "low rank")
    if kind == "low rank":
        a.update(F=np.eye(3), H=a["H"][:, [0, 1, 0]] * [1, 1, 2])
    if kind == "batch":
        a["H"], y = np.stack([a["H"], 2 * a["H"], -a["H"]])[:, None], np.stack([y, y[::-1], 2 * y])
    names = ("smoothed.mean", "filtered.std", "logliks", "innovations", "standardized", "gain")
    options = {"rotator": rotator, "algorithm": "srif" if kind == "srif" else "auto"}
    out, plain = assert_as_plain(sqrtkf.Model(**a), y, "collapsed", 1e-9, names, **options)
    assert_close(out.fitted.std, plain.fitted.std)
    assert_close(out.fitted[..., -1].cov, plain.fitted[..., -1].cov)


def test_the_noises_of_many_outputs():
    a, y = wide()
    out, plain = assert_as_plain(sqrtkf.Model(**a), y, "collapsed")
    for name in ("state_noise", "observation_noise"):
        assert_close(getattr(out, name).mean, getattr(plain, name).mean)
        assert_close(pickle.loads(pickle.dumps(getattr(out, name))).cov, getattr(plain, name).cov)


def test_many_nearly_collinear_sensors_of_very_different_quality():
    H, std = np.ones((12, 2)), np.where(np.arange(12) % 3, 1e-8, 1.0)
    H[1::2, 1] += 1e-8
    a = {"F": np.eye(2), "H": H, "Q": np.zeros((2, 2)), "R": np.diag(std**2), "P0": np.eye(2)}
    y = sqrtkf.simulate(sqrtkf.Model(**a), 4, rng=0)[1]
    out = sqrtkf.filter(sqrtkf.Model(**a), y)
    assert_fields(out, expected(a, y), 3e-7, ("filtered.mean", "filtered.cov"))


def test_a_hundred_thousand_outputs():
    p, rng = 100_000, np.random.default_rng(0)
    H, R = rng.normal(size=(p, 2)), scipy.sparse.diags(rng.uniform(1, 2, p))
    small = sqrtkf.Model(F=np.eye(2), H=H[:20], Q=1, R=1, P0=1)
    sqrtkf.smooth(small, np.ones((2, 20)), keep="all")  # compiling is not to be measured
    tracemalloc.start()
    model = sqrtkf.Model(F=0.9 * np.eye(2), H=H, Q=1, R=R, P0=1)
    x, y = sqrtkf.simulate(model, 5, rng=1)
    y[1, ::3] = np.nan
    out = sqrtkf.smooth(model, y)
    assert (abs(out.smoothed.mean - x) < 5 * out.smoothed.std).all()
    assert np.nanstd(out.standardized) == pytest.approx(1, abs=0.01)
    assert (sqrtkf.forecast(model, out.next_state, 2).observations.std >= 1).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * y.nbytes


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [(np.inf, sqrtkf.ModelError, "infinite"), (1e200, sqrtkf.NumericalError, "overflows")],
)
def test_bad_data_among_many_outputs_is_placed(value, error, message):
    a, y = wide(varying=False, gaps=False)
    y[6, 9] = value
    with pytest.raises(error, match=f"{message} at step 6"):
        sqrtkf.loglik(sqrtkf.Model(**a), y)


def with_gaps(y):
    return np.where(np.random.default_rng(0).random(y.shape) < 0.1, np.nan, y)


@pytest.mark.parametrize("rotator", PLANES)
@pytest.mark.parametrize("make", [seasonal, airline])
def test_seasonal_models(make, rotator):
    w = make(12, 60)
    assert_as_plain(w.model(), with_gaps(w.y), "sparse", rotator=rotator)


def test_a_sparse_model_with_a_vague_prior_and_a_precise_sensor():
    w = seasonal(10, 14)
    a = {"F": w.F, "H": w.H, "Q": w.Q * 1e-8, "R": [[1e-6]], "P0": 1e12 * np.eye(11)}
    out, want = sqrtkf.smooth(sqrtkf.Model(**a), w.y), expected(a, w.y)
    assert out.shortcuts == ("sparse",)
    assert_close(out.filtered.cov[-1], want["filtered.cov"][-1], 1e-6)
    assert_fields(out, want, 1e-6, ("smoothed.mean", "smoothed.cov", "loglik"))


def test_a_sensor_far_finer_than_the_prior_keeps_its_variance():
    model = seasonal(12).model().replace(H=np.eye(13)[0], P0=1e60)
    assert sqrtkf.filter(model, [1.0]).filtered.std[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(12))
def test_random_patterns(seed):
    rng, n, p = np.random.default_rng(seed), 30 + seed, 1 + seed % 3
    a, y = problem(n, p, 2, 12, seed=seed, varying=seed % 2, is_complex=seed == 5)
    keep = np.eye(n, k=rng.integers(-2, 2)) + np.eye(n) * (rng.random(n) < 0.5)
    keep[rng.integers(n)], keep[rng.integers(n)] = 1, 0
    a.update(F=a["F"] * keep * 2, H=a["H"] * (rng.random((p, n)) < 0.2))
    a.update(G=a["G"] * (rng.random((n, 2)) < 0.3), diffuse=np.arange(n) < seed % 4)
    names = ("smoothed.mean", "smoothed.std", "filtered.std", "logliks", "gain")
    assert_as_plain(sqrtkf.Model(**a), y, "sparse", 1e-9, names if seed % 4 else None)


def test_sparse_batches_draws_single_precision_and_specialised_code():
    w = seasonal(12, 40)
    model = w.model()
    many = model.replace(Q=np.stack([w.Q * k for k in range(1, 6)])[:, None])
    out = assert_as_plain(many, with_gaps(np.stack([w.y] * 5)), "sparse")[0]
    assert_as_plain(
        model, np.stack([w.y + k for k in range(600)]), "sparse", names=SMOOTH_FIELDS[:4]
    )
    assert_fields(sqrtkf.smooth(model, out._y[0], specialize=True), series_of(out, 0))
    draws, one = sqrtkf.sample(model, w.y, 2000, rng=0), sqrtkf.smooth(model, w.y).smoothed
    assert_close(draws.std(0) / one.std, np.ones((40, 13)), 0.1)
    single = model.replace(
        **{name: getattr(model, name).astype("f4") for name in ("F", "H", "Q", "R", "P0")}
    )
    assert_close(
        sqrtkf.filter(single, w.y.astype("f4")).next_state.mean, one.mean[-1] @ w.F.T, 1e-4
    )


def test_harmonics_are_sparse_and_a_dense_model_is_not():
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in np.arange(1, 13) / 4]
    model = sqrtkf.Model(
        F=scipy.linalg.block_diag(1, *turns), H=[1] + [1, 0] * 12, Q=np.eye(25)[0], R=1, P0=1
    )
    assert_as_plain(model, np.arange(30.0), "sparse")
    a, y = problem(20)
    assert sqrtkf.filter(sqrtkf.Model(**a), y).shortcuts == ()


@pytest.fixture(scope="module")
def long():
    a, y = problem(3, 2, 2, 70_001, varying=False)
    return sqrtkf.Model(**a), y


def test_a_long_series_in_pieces(long):
    model, y = long
    out, _ = assert_as_plain(model, y, "pieces", 1e-13, specialize=True)
    assert_identical(sqrtkf.smooth(model, y, specialize=True, threads=1, keep="all"), out)
    means = sqrtkf.smooth(model, y, specialize=True, keep="means")
    assert_identical(means, out, names=("smoothed.mean", "smoothed.cov"))


def test_pieces_that_have_not_forgotten_their_start_are_run_again(long):
    model, y = long[0].replace(F=np.diag([1, 0.9, 0.5])), long[1].copy()
    y[4000:9000] = np.nan
    assert_as_plain(model, y, "pieces", 5000 * 1e-15, specialize=True)  # each step's rounding stays


@pytest.mark.parametrize("Q", [0, 1e-9])
def test_a_model_that_never_forgets_is_not_cut(long, Q):
    out = sqrtkf.filter(long[0].replace(F=np.eye(3), Q=Q), long[1], specialize=True)
    assert out.shortcuts == ()


def test_an_error_in_a_piece_has_its_own_step(long):
    model, y = long[0], long[1].copy()
    y[30_000] = np.inf
    with pytest.raises(sqrtkf.ModelError, match=r"infinite at step 30000;"):
        sqrtkf.loglik(model, y, specialize=True)


@pytest.fixture(scope="module")
def large():
    rng, n, p = np.random.default_rng(0), 301, 21
    F, H, y = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(p, n)), rng.normal(size=(4, p))
    y[1, :3] = np.nan
    return sqrtkf.Model(F=F, H=H, Q=0.5, R=1, P0=2), y


@pytest.mark.slow
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_threads_share_a_large_step(large, rotator):
    out, _ = assert_as_plain(*large, "shared", 1e-11, rotator=rotator)
    assert_identical(sqrtkf.smooth(*large, rotator=rotator, threads=1), out)


@pytest.mark.slow
def test_large_filters_side_by_side_share_their_helpers(large):
    def run(scale, threads=None):
        return sqrtkf.loglik(large[0], scale * large[1], threads=threads)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(12))) == [run(scale, 1) for scale in range(12)]
