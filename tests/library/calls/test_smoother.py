"""Smoothing, diffuse starts and random draws."""

import numpy as np
import pytest

import sqrtkf
from sqrtkf._base.schedule import block_length
from support import BOTH_KINDS, ROTATORS, assert_close, assert_fields, expected, problem, solved


@pytest.mark.parametrize("correlated", [False, True], ids=["plain", "S"])
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_agrees_with_the_oracle(is_complex, correlated):
    model, y, want = solved(is_complex=is_complex, correlated=correlated)
    for rotator in ROTATORS:
        assert_fields(sqrtkf.smooth(model, y, rotator=rotator), want)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_through_the_steady_state(rotator):
    model, y, want = solved(steps=120, varying=False, gaps=False)
    assert_fields(sqrtkf.smooth(model, y, rotator=rotator), want, 1e-12)


def test_across_blocks_of_time_and_with_means_alone():
    arguments, y = problem(steps=250_000, varying=False)
    model = sqrtkf.Model(**arguments)
    whole, frugal = (
        sqrtkf.smooth(model, y, keep=keep, specialize=False) for keep in (None, "means")
    )
    np.testing.assert_array_equal(frugal.smoothed.mean, whole.smoothed.mean)
    seam = block_length(3, 2, batched=False)
    assert seam < len(y) / 2
    want = expected(arguments, y[seam - 70 : seam + 70])
    assert_close(frugal.smoothed.cov[seam - 2 : seam + 2], want["smoothed.cov"][68:72])
    assert_close(whole.smoothed.mean[seam - 2 : seam + 2], want["smoothed.mean"][68:72])
    assert_close(whole.lag_one_cov[seam - 2 : seam + 2], want["lag_one_cov"][68:72])


def assert_diffuse(arguments, y, tolerance=1e-9, **options):
    """Where a variance is infinite, the covariances beside it are a matter of convention."""
    out, want = sqrtkf.smooth(sqrtkf.Model(**arguments), y, **options), expected(arguments, y)
    for name in ("predicted", "filtered", "smoothed"):
        got, cov = getattr(out, name), want[f"{name}.cov"]
        variances = np.diagonal(cov, 0, 1, 2).real
        known = np.isfinite(variances)
        both = known[:, :, None] & known[:, None, :]
        assert_close(got.std, np.sqrt(abs(variances)), max(tolerance, 1e-7), name)
        assert_close(got.mean, want[f"{name}.mean"], tolerance, name)
        assert_close(got.cov[both], cov[both], tolerance, name)
    assert_fields(out, want, tolerance, ("loglik", "logliks", "innovations"))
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
    units, model = np.array([1e-30, 1.0, 1e30]), sqrtkf.Model(**arguments, diffuse=True)
    scaled = model.replace(
        F=model.F * units[:, None] / units, G=model.G * units[:, None], H=model.H / units,
        c=model.c * units, x0=model.x0 * units,
    )  # fmt: skip
    plain, other = sqrtkf.smooth(model, y), sqrtkf.smooth(scaled, y)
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


def test_least_squares_keeps_the_digits_of_qr():
    x = np.linspace(-9, -3, 80)
    X, beta = x[:, None] ** np.arange(9), np.arange(1.0, 10) / 9.0 ** np.arange(9)
    arguments = {
        "F": np.eye(9),
        "H": X[:, None],
        "Q": np.zeros((9, 9)),
        "R": [[1]],
        "P0": np.eye(9),
    }
    y = (X @ beta)[:, None]
    Q, R = np.linalg.qr(X)
    out = sqrtkf.filter(sqrtkf.Model(**arguments, diffuse=True), y)
    ours, theirs = (
        abs(b / beta - 1).max() for b in (out.filtered.mean[-1], np.linalg.solve(R, Q.T @ y)[:, 0])
    )
    assert out.algorithm == "srif"
    assert ours < 10**1.5 * theirs


def assert_moments(draws, mean, cov):
    """Within five standard errors."""
    std, centred = np.sqrt(np.diagonal(cov, 0, 1, 2).real), draws - mean
    margin = 5 / len(draws) ** 0.5
    assert (abs(centred.mean(0)) <= margin * std).all()
    measured = np.einsum("dti,dtj->tij", centred, centred.conj()) / len(draws)
    assert (abs(measured - cov) <= 2**0.5 * margin * std[:, :, None] * std[:, None, :]).all()


@pytest.mark.parametrize("kind", ["plain", "complex", "diffuse"])
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_posterior_draws(rotator, kind):
    arguments, y = problem(is_complex=kind == "complex", correlated=True)
    model = sqrtkf.Model(**arguments, diffuse=kind == "diffuse")
    out, draws = sqrtkf.smooth(model, y), sqrtkf.sample(model, y, 40_000, rng=0, rotator=rotator)
    assert draws.shape == (40_000, 8, 3)
    cov, lag = out.smoothed.cov, out.lag_one_cov
    pairs = np.block([[cov[1:], lag], [lag.conj().swapaxes(1, 2), cov[:-1]]])
    mean = np.concatenate([out.smoothed.mean[1:], out.smoothed.mean[:-1]], -1)
    assert_moments(np.concatenate([draws[:, 1:], draws[:, :-1]], -1), mean, pairs)


def test_draws_for_a_batch_repeat_with_their_seed():
    model, y, _ = solved()
    first, second = (sqrtkf.sample(model, [y, y + 100], 3, rng=1) for _ in range(2))
    assert first.shape == (3, 2, 8, 3)
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("is_complex", [False, True])
def test_simulated_data_fits_its_model(is_complex):
    arguments, y = problem(is_complex=is_complex, correlated=True)
    model = sqrtkf.Model(**arguments)
    x, ys = sqrtkf.simulate(model.replace(x0=np.tile(model.x0, (20_000, 1))), 8, rng=0)
    prior = sqrtkf.filter(model, y * np.nan).predicted
    assert_moments(x, prior.mean, prior.cov)
    white = sqrtkf.filter(model, ys).standardized
    assert_moments(white.reshape(-1, 1, 16), np.zeros((1, 16)), np.eye(16)[None])
    assert [a.shape for a in sqrtkf.simulate(model, 8)] == [(8, 3), (8, 2)]
    with pytest.raises(sqrtkf.ModelError, match="diffuse"):
        sqrtkf.simulate(model.replace(diffuse=True), 8)
