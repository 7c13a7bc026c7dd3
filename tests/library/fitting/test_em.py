"""Expectation-maximisation."""

import numpy as np
import pykalman
import pytest

import sqrtkf
from sqrtkf._fitting.expectation import scatter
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


def _many_steps(p, gaps):
    rng = np.random.default_rng(0)
    model = sqrtkf.Model(F=[[0.8, 0.2], [0, 0.5]], H=rng.normal(size=(p, 2)), Q=1, R=1, P0=1)
    y = sqrtkf.simulate(model, 400, rng=1)[1]
    y[rng.random(y.shape) < gaps] = np.nan
    return model, y


@pytest.mark.parametrize("diagonal", [[], ["Q", "R"]], ids=["full", "diagonal"])
@pytest.mark.parametrize(("p", "gaps"), [(2, 0), (2, 0.3), (14, 0), (14, 0.3)])
def test_a_step_follows_the_gradient(p, gaps, diagonal, monkeypatch):
    """By Fisher's identity, a covariance V of N terms moves by 2 V · gradient · V / N."""
    monkeypatch.setattr(scatter, "_ENTRIES_PER_BLOCK", 500)  # many blocks, some of them steady
    model, y = _many_steps(p, gaps)
    found = sqrtkf.em(model, y, ["Q", "R"], 1, diagonal=diagonal)
    slopes = sqrtkf.gradient(model.replace(Q=np.eye(2), R=np.eye(p)), y)
    counts = {"Q": len(y) - 1, "R": (~np.isnan(y)).any(1).sum()}
    for name, count in counts.items():
        slope = getattr(slopes, name)
        want = np.eye(len(slope)) + 2 * slope / count
        assert_close(getattr(found.model, name), np.diag(want.diagonal()) if diagonal else want)
    assert_close(found.logliks[0], slopes.loglik)


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_a_diagonal_is_that_of_the_full_update(gaps, monkeypatch):
    model, y = _many_steps(14, gaps)
    full = sqrtkf.em(model, y, ["H", "R", "d"], 1, shortcuts=False).model
    monkeypatch.setattr(scatter, "_ENTRIES_PER_BLOCK", 500)
    found = sqrtkf.em(model, y, ["H", "R", "d"], 1, diagonal="R").model
    assert_close(found.H, full.H)
    assert_close(found.d, full.d)
    assert_close(found.R, np.diag(full.R.diagonal()))


def test_copies_of_a_series_teach_the_same():
    model, y = _many_steps(2, gaps=0)
    alone = sqrtkf.em(model, y, list(THEIRS), 2)
    together = sqrtkf.em(model, np.array([y, y, y]), list(THEIRS), 2)
    for name in THEIRS:
        assert_close(getattr(together.model, name), getattr(alone.model, name), 1e-9, name)
    assert_close(together.logliks, 3 * alone.logliks)


def test_an_H_for_each_step_teaches_the_same():
    model, y = _many_steps(2, gaps=0)
    by_step = model.replace(H=np.tile(model.H, (len(y), 1, 1)))
    assert_close(sqrtkf.em(by_step, y, "R", 2).model.R, sqrtkf.em(model, y, "R", 2).model.R)
