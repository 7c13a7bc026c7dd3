"""Smoothing and random draws."""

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


def assert_moments(draws, mean, cov):
    """Within five standard errors."""
    std = np.sqrt(np.diagonal(cov, 0, 1, 2).real)
    centred = draws - mean
    margin = 5 / len(draws) ** 0.5
    assert (abs(centred.mean(0)) <= margin * std).all()
    measured = np.einsum("dti,dtj->tij", centred, centred.conj()) / len(draws)
    assert (abs(measured - cov) <= 2**0.5 * margin * std[:, :, None] * std[:, None, :]).all()


@pytest.mark.parametrize("kind", ["plain", "complex", "diffuse"])
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_posterior_draws(rotator, kind):
    arguments, y = problem(is_complex=kind == "complex", correlated=True)
    model = sqrtkf.Model(**arguments, diffuse=kind == "diffuse")
    out = sqrtkf.smooth(model, y)
    draws = sqrtkf.sample(model, y, 40_000, rng=0, rotator=rotator)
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
