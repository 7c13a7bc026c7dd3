"""Models with few entries, against the plain path and the oracle."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sqrtkf
from sqrtkf_bench.workloads import airline, seasonal
from support import (
    SMOOTH_FIELDS,
    assert_as_plain,
    assert_close,
    assert_fields,
    expected,
    problem,
    series_of,
)

PLANES = ("givens", "sqrt_free", "hammarling", "division_free", "ud")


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
    y = with_gaps(np.stack([w.y] * 5))
    out = assert_as_plain(many, y, "sparse")[0]
    assert_as_plain(
        model, np.stack([w.y + k for k in range(600)]), "sparse", names=SMOOTH_FIELDS[:4]
    )
    assert_fields(sqrtkf.smooth(model, y[0], specialize=True), series_of(out, 0))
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
