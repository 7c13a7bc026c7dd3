"""The exact diffuse start."""

import numpy as np
import pytest
import scipy.linalg

import sqrtkf
from sqrtkf_bench.problems import harmonics
from support import BOTH_KINDS, ROOT, ROTATORS, assert_close, assert_fields, expected, problem


def assert_diffuse(arguments, y, tolerance=1e-9, **options):
    """Where a variance is infinite, the covariances beside it are a matter of convention."""
    out = sqrtkf.smooth(sqrtkf.Model(**arguments), y, **options)
    want = expected(arguments, y)
    for name in ("predicted", "filtered", "smoothed"):
        got = getattr(out, name)
        cov = want[f"{name}.cov"]
        variances = np.diagonal(cov, 0, 1, 2).real
        known = np.isfinite(variances)
        both = known[:, :, None] & known[:, None, :]
        assert_close(got.std, np.sqrt(abs(variances)), max(tolerance, 1e-7), name)
        assert_close(got.mean, want[f"{name}.mean"], tolerance, name)
        assert_close(got.cov[both], cov[both], tolerance, name)
    assert_fields(
        out, want, tolerance, ("loglik", "logliks", "innovations", "standardized", "gain")
    )
    if known.all():
        assert_close(out.lag_one_cov, want["lag_one_cov"], tolerance)
    assert_close(sqrtkf.loglik(out.model, y, **options), want["loglik"], tolerance)
    return out


@pytest.mark.parametrize("mask", [[True] * 4, [True, False, False, True]], ids=["all", "some"])
@pytest.mark.parametrize("kind", ["plain", "complex", "S", "singular R", "long"])
def test_diffuse_start(kind, mask):
    arguments, y = problem(4, steps=30, is_complex=kind == "complex", correlated=kind == "S")
    if kind == "singular R":
        arguments["R"] = np.diag([0.0, 1.0])
    if kind == "long":
        y[1:22] = np.nan
    for rotator in ROTATORS if kind == "plain" else BOTH_KINDS:
        assert_diffuse({**arguments, "diffuse": np.array(mask)}, y, rotator=rotator)


@pytest.mark.parametrize("algorithm", ["srcf_split", "esrcf", "srif", "srif_split", "csrf"])
def test_diffuse_start_in_other_algorithms(algorithm):
    arguments, y = problem(4, steps=12)
    for mask in ([True] * 4, [False, True, True, False]):
        assert_diffuse(
            {**arguments, "diffuse": np.array(mask)}, y, algorithm=algorithm, rotator="sqrt_free"
        )


def test_a_seasonal_model_from_a_flat_start():
    F = np.zeros((5, 5))
    F[0, :2] = F[1, 1] = F[3, 2] = F[4, 3] = 1
    F[2, 2:] = -1
    arguments = {"F": F, "H": [[1, 0, 1, 0, 0]], "Q": np.diag([1, 0.1, 0.5, 0, 0]), "R": [[2]]}
    y = np.random.default_rng(0).normal(size=(20, 1))
    y[[2, 6]] = np.nan
    assert_diffuse({**arguments, "P0": np.eye(5), "diffuse": np.ones(5, bool)}, y)


def test_diffuse_start_is_independent_of_units():
    arguments, y = problem(varying=False)
    units = np.array([1e-30, 1.0, 1e30])
    model = sqrtkf.Model(**arguments, diffuse=True)
    scaled = model.replace(
        F=model.F * units[:, None] / units,
        G=model.G * units[:, None],
        H=model.H / units,
        c=model.c * units,
        x0=model.x0 * units,
    )
    plain = sqrtkf.smooth(model, y)
    other = sqrtkf.smooth(scaled, y)
    assert_close(other.smoothed.mean / units, plain.smoothed.mean)
    assert_close(other.filtered.std / units, plain.filtered.std)
    assert_close(other.loglik, plain.loglik + np.log(units).sum())


def test_a_state_that_is_never_seen_stays_infinite():
    arguments = {"F": np.eye(3), "H": [[1, 1, 0], [0, 0, 1]], "Q": np.eye(3), "R": np.eye(2)}
    y = np.random.default_rng(0).normal(size=(6, 2))
    out = assert_diffuse({**arguments, "P0": np.eye(3), "diffuse": np.ones(3, bool)}, y)
    assert np.isinf(out.smoothed.std).tolist() == [[True, True, False]] * 6
    assert np.isfinite(sqrtkf.forecast(out.model, out.next_state, 2).observations.std).all()
    with pytest.raises(sqrtkf.NumericalError, match="undetermined"):
        sqrtkf.sample(out.model, y, 1)


def test_an_exact_measurement_beside_a_state_that_is_never_seen():
    arguments = {"F": np.eye(2), "H": [[2, 0]], "Q": np.eye(2), "R": [[0]], "P0": np.eye(2)}
    out = assert_diffuse({**arguments, "diffuse": np.ones(2, bool)}, np.array([[1.0], [3]]))
    assert out.smoothed.std.tolist() == [[0, np.inf]] * 2


def polynomial_regression():
    """Ill-conditioned regressors, and the true coefficients."""
    x = np.linspace(-9, -3, 80)
    X = x[:, None] ** np.arange(9)
    beta = np.arange(1.0, 10) / 9.0 ** np.arange(9)
    return X, beta


def test_least_squares_keeps_the_digits_of_qr():
    X, beta = polynomial_regression()
    model = sqrtkf.Model(
        F=np.eye(9), H=X[:, None], Q=np.zeros((9, 9)), R=[[1]], P0=np.eye(9), diffuse=True
    )
    y = (X @ beta)[:, None]
    out = sqrtkf.filter(model, y)
    Q, R = np.linalg.qr(X)
    by_qr = np.linalg.solve(R, Q.T @ y)[:, 0]
    ours = abs(out.filtered.mean[-1] / beta - 1).max()
    theirs = abs(by_qr / beta - 1).max()
    assert out.algorithm == "srif"
    assert ours < 10**1.5 * theirs


def regression_of(X, y, variance):
    """The flat-prior log-likelihood and estimate, by QR."""
    T = np.linalg.qr(np.column_stack([X, y]) / variance**0.5, mode="r")
    loglik = -len(y) / 2 * np.log(2 * np.pi * variance) - T[-1, -1] ** 2 / 2
    return loglik - np.log(abs(np.diag(T)[:-1])).sum(), np.linalg.solve(T[:-1, :-1], T[:-1, -1])


@pytest.fixture(scope="module")
def seasons():
    case = harmonics(10, 365)
    model = sqrtkf.Model(**case.arguments, diffuse=True)
    X = np.array([model.H[0] @ np.linalg.matrix_power(model.F, t) for t in range(365)])
    return model, X, case.y[:, 0]


@pytest.mark.parametrize("rotator", ROTATORS)
def test_yearly_harmonics_on_daily_data(seasons, rotator):
    model, X, y = seasons
    loglik, first = regression_of(X, y, 0.1)
    for form in (model, model.replace(F=np.eye(21), H=X[:, None])):
        out = sqrtkf.smooth(form, y, rotator=rotator)
        totals = [out.loglik, out.logliks.sum(), sqrtkf.loglik(form, y, rotator=rotator)]
        assert_close(totals, [loglik] * 3, 1e-10)
        assert_close(out.smoothed.mean[0], first, 1e-11)


def test_harmonics_online_in_a_batch_and_in_draws(seasons, tmp_path):
    model, X, y = seasons
    loglik, first = regression_of(X, y, 0.1)
    online = sqrtkf.OnlineFilter(model)
    for t, measured in enumerate(y):
        online.step(measured)
        if t == 30:
            online.save(tmp_path / "state")
            online = sqrtkf.OnlineFilter.load(tmp_path / "state", rotator="sqrt_free")
    assert_close(online.loglik, loglik, 1e-10)
    late = np.where(np.arange(365) < 40, np.nan, y)
    both = sqrtkf.loglik(model, np.stack([y, late])[..., None])
    assert_close(both, [loglik, regression_of(X[40:], y[40:], 0.1)[0]], 1e-10)
    draws = sqrtkf.sample(model, y, 200, rng=0)[:, 0]
    assert abs((draws - first) / sqrtkf.smooth(model, y).smoothed.std[0]).std() < 0.7


def test_too_little_data_for_the_harmonics_is_warned_of(seasons):
    model, _, y = seasons
    with pytest.warns(sqrtkf.AccuracyWarning, match="rounding level"):
        sqrtkf.loglik(model, y[:40])


@pytest.mark.parametrize("seed", range(24))
def test_nearly_dependent_directions(seed):
    """The first rows see some flat direction only faintly, and later rows see it well."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)
    p = rng.integers(1, 3)
    is_complex = seed % 6 == 5
    a, y = problem(n, p, n, 12, seed=seed, is_complex=is_complex, correlated=seed % 4 == 3)
    a["F"] = np.eye(n) + 10 ** rng.uniform(-9, -3) * a["F"]
    a["H"][:5] = a["H"][0, :1] + 10 ** rng.uniform(-9, -3) * a["H"][:5]
    if "S" not in a:
        a["Q"] = a["Q"] * rng.choice([0, 1e-6, 1])
    a["diffuse"] = np.arange(n) < rng.integers(2, n + 1)
    want = expected(a, y)
    rotator = BOTH_KINDS[seed % 2] if is_complex or "S" in a else ROTATORS[seed % 6]
    out = sqrtkf.smooth(sqrtkf.Model(**a), y, rotator=rotator)
    assert_fields(out, want, 1e-10, ("loglik", "smoothed.mean", "smoothed.cov", "next_state.cov"))
    assert_close(out.filtered.mean[-1], want["filtered.mean"][-1], 1e-10)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
@pytest.mark.parametrize("seed", range(10))
def test_exact_measurements_of_sparse_models(seed, rotator):
    rng = np.random.default_rng(seed)
    H = np.array([[1.0, 0, 1, 0], [0, 1, 0, rng.integers(2)], [1, 1, 0, 0]])
    F = np.eye(4) + np.eye(4, k=1) * rng.integers(0, 2, 4)
    y = np.where(rng.random((7, 3)) < 0.4, np.nan, rng.normal(size=(7, 3)))
    a = {"F": F, "H": H, "Q": np.diag([1.0, 2, 0, 0]), "R": np.diag(rng.permutation([0, 1.0, 2]))}
    assert_diffuse({**a, "P0": np.eye(4), "diffuse": rng.random(4) < 0.8}, y, rotator=rotator)


def test_measuring_a_determined_state_exactly_again_is_refused():
    model = sqrtkf.Model(F=np.eye(2), H=[0.3, 0.7], Q=0, R=0, diffuse=True)
    with pytest.raises(sqrtkf.NumericalError, match="singular at step 1"):
        sqrtkf.loglik(model, [1, 1])


@pytest.mark.parametrize("growth", [0.5, 1.0, 2.0])
def test_a_long_wait_for_the_last_direction(growth):
    H = np.tile([[1.0, 0]], (3000, 1, 1))
    H[-1] = [0, 1]
    y = np.random.default_rng(0).normal(size=3000)
    model = sqrtkf.Model(F=np.diag([1, growth]), H=H, Q=[1, 0], R=1, diffuse=True)
    alone = sqrtkf.loglik(sqrtkf.Model(F=1, H=1, Q=1, R=1, diffuse=True), y[:-1])
    want = alone - 2999 * np.log(growth) - np.log(2 * np.pi) / 2
    assert_close(sqrtkf.loglik(model, y), want, 1e-12)


def test_a_regressor_that_starts_tiny():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2)) * np.where(np.arange(60)[:, None] < 20, [1, 1e-11], 1)
    y = rng.normal(size=60)
    model = sqrtkf.Model(F=np.eye(2), H=X[:, None], Q=0, R=1, diffuse=True)
    out = sqrtkf.filter(model, y, algorithm="srcf")
    assert_close(out.filtered.mean[-1], regression_of(X, y, 1)[1], 1e-13)


def test_smoothed_regressions_keep_the_digits_of_qr():
    X, beta = polynomial_regression()
    out = sqrtkf.smooth(sqrtkf.Model(F=np.eye(9), H=X[:, None], Q=0, R=1, diffuse=True), X @ beta)
    theirs = abs(regression_of(X, X @ beta, 1)[1] / beta - 1).max()
    assert abs(out.smoothed.mean / beta - 1).max() < 10**1.5 * theirs


def test_the_sine_of_pi():
    y = [6, 4.2, 6.1, 3.7, 5.9, 4.4]
    c, s = np.cos(np.pi), np.sin(np.pi)
    model = sqrtkf.Model(F=np.diag([1.0, -1, -1]), H=[1, 1, 0], Q=0.01, R=0.1, diffuse=True)
    rounded = model.replace(F=scipy.linalg.block_diag(1, [[c, s], [-s, c]]))
    assert sqrtkf.loglik(rounded, y) == sqrtkf.loglik(model, y)
    t = np.arange(6) * np.pi
    with pytest.warns(sqrtkf.AccuracyWarning, match="diffuse state 2 reaches y only"):
        model.replace(F=np.eye(3), H=np.column_stack([t**0, np.cos(t), np.sin(t)])[:, None])


@pytest.mark.parametrize("first", range(12))
def test_a_regression_resumes_at_a_step_whose_sines_are_rounding(first):
    angles = np.outer(first + np.arange(30), [1, 2, 3]) * np.pi / 6
    H = np.hstack([np.ones((30, 1)), np.sin(angles), np.cos(angles)])[:, None]
    model = sqrtkf.Model(F=np.eye(7), H=H, Q=0.1, R=1, diffuse=True)
    y = np.random.default_rng(first).normal(size=30)
    y[1] = np.nan
    for cut in range(2, 7):
        start = sqrtkf.filter(model.replace(H=H[:cut]), y[:cut])
        rest = sqrtkf.loglik(model.replace(H=H[cut:], prior=start.next_state), y[cut:])
        assert_close(start.loglik + rest, sqrtkf.loglik(model, y))


def dummies(period):
    return np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])


ARI, AR = [[1.5, 1], [-0.5, 0]], [[1.2, 1], [-0.35, 0]]
REDUNDANT = {
    "two seasonals": [dummies(12), dummies(4)],
    "two trends": [[[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]], [[1, 1], [0, 1]]],
    "twins": [ARI, ARI],
    "a shared root that decays": [ARI, AR, dummies(3)],
}


@pytest.mark.parametrize("R", [1, 0])
@pytest.mark.parametrize("blocks", REDUNDANT.values(), ids=REDUNDANT)
def test_the_rounding_of_an_unseen_direction_never_passes_for_a_measurement(blocks, R):
    F = scipy.linalg.block_diag(*blocks)
    H = np.concatenate([np.eye(len(block))[0] for block in blocks])
    seen = scipy.linalg.orth(
        np.array([H @ np.linalg.matrix_power(F, k) for k in range(len(F))]).T, 1e-10
    )
    model = sqrtkf.Model(F=F, H=H, Q=0.1, R=R, diffuse=True)
    minimal = sqrtkf.Model(F=seen.T @ F @ seen, H=H @ seen, Q=0.1, R=R, diffuse=True)
    rng = np.random.default_rng(0)
    y = np.where(rng.random(400) < 0.2, np.nan, rng.normal(size=400).cumsum())
    out = sqrtkf.filter(model, y)
    want = sqrtkf.filter(minimal, y)
    assert_close(out.loglik, want.loglik, 1e-9)
    half = sqrtkf.filter(model, y[:200])
    rest = sqrtkf.loglik(model.replace(prior=half.next_state), y[200:])
    assert_close(half.loglik + rest, want.loglik, 1e-9)
    ahead = sqrtkf.forecast(model, out.next_state, 50).observations
    wanted = sqrtkf.forecast(minimal, want.next_state, 50).observations
    assert_close(ahead.mean, wanted.mean, 1e-7)
    assert_close(ahead.std, wanted.std, 1e-7)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_unseen_state_stays_undetermined_however_far_it_decays(dtype):
    F, H, y = (np.array(a, dtype) for a in (np.diag([1, 0.5]), [1, 0], np.ones(3000)))
    std = sqrtkf.smooth(sqrtkf.Model(F=F, H=H, Q=1, R=1, diffuse=True), y).smoothed.std
    assert std.dtype == dtype
    assert np.isfinite(std[:, 0]).all()
    assert np.isinf(std[:, 1]).all()


@pytest.mark.parametrize("name", ["online_1_diffuse", "online_2", "online_3"])
def test_a_filter_saved_in_the_diffuse_phase_resumes(name):
    online = sqrtkf.OnlineFilter.load(ROOT / f"tests/library/stored/{name}.npz")
    y = [1, 3, 4, 9, 7]
    assert online.time == 2
    for measured in y[2:]:
        online.step(measured)
    out = sqrtkf.smooth(online.model, y)
    assert_close(online.state.mean, out.next_state.mean)
    assert_close(online.state.cov, out.next_state.cov)
    assert_close(online.loglik, out.loglik)
    assert online.lag is None or np.allclose(online.smoothed.mean, out.smoothed.mean[1])
