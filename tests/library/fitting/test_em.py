"""Expectation-maximisation."""

import numpy as np
import pykalman
import pytest

import sqrtkf
from support import assert_close, batch, problem

THEIRS = {
    "F": "transition_matrices", "H": "observation_matrices", "Q": "transition_covariance",
    "R": "observation_covariance", "c": "transition_offsets", "d": "observation_offsets",
    "x0": "initial_state_mean", "P0": "initial_state_covariance",
}  # fmt: skip


@pytest.mark.parametrize("learn", [["Q", "R"], ["F", "d", "P0"], list(THEIRS)], ids=" ".join)
def test_steps_are_those_of_pykalman(learn):
    a, y = problem(3, 2, 3, 40, varying=False, gaps=False)
    del a["G"]
    y[[5, 6, 20]] = np.nan
    theirs = pykalman.KalmanFilter(**{THEIRS[name]: value for name, value in a.items()})
    theirs.em(np.ma.masked_invalid(y), n_iter=3, em_vars=[THEIRS[name] for name in learn])
    found = sqrtkf.em(sqrtkf.Model(**a), y, learn, 3)
    for name, other in THEIRS.items():
        assert_close(getattr(found.model, name), getattr(theirs, other), 1e-9, name)
    assert_close(found.logliks[-1], sqrtkf.loglik(found.model, y))


@pytest.mark.parametrize("kind", ["gaps", "complex", "diffuse", "batch", "wide"])
def test_the_likelihood_never_falls(kind):
    a, y = problem(
        2, 14 if kind == "wide" else 2, 2, 40, varying=False, is_complex=kind == "complex"
    )
    model, diagonal = sqrtkf.Model(**a, diffuse=kind == "diffuse"), []
    if kind == "batch":
        y = batch(3, steps=40)[1]
    if kind == "wide":
        model, diagonal = model.replace(R=1), ["R"]
    found = sqrtkf.em(model, y, list(THEIRS), 8, diagonal=diagonal)
    assert (np.diff(found.logliks) > 0).all()
    assert not diagonal or not np.triu(found.model.R, 1).any()


def test_it_ends_where_the_gradient_is_zero():
    model = sqrtkf.Model(F=0.8, H=[[1], [2]], Q=1, R=[[1, 0.5], [0.5, 2]], P0=1)
    y = sqrtkf.simulate(model, 100, rng=0)[1]
    y[::3, 0] = np.nan
    found = sqrtkf.gradient(sqrtkf.em(model, y, iterations=400).model, y)
    assert max(abs(found.Q).max(), abs(found.R).max()) < 1e-2


@pytest.mark.parametrize(
    ("changes", "learn", "message"),
    [
        ({"S": 0.1}, "Q", "uncorrelated"),
        ({}, "G", "learn must be"),
        ({"R": [1, 2]}, "H", "R is the same"),
    ],
)
def test_what_it_cannot_learn(changes, learn, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.em(sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1).replace(**changes), [1, 2], learn)
