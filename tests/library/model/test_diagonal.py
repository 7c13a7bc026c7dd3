"""A `Diagonal` stands for the matrices with its variances, wherever a `Factor` may."""

import pickle

import numpy as np
import pytest

import sqrtkf
from sqrtkf import Diagonal
from sqrtkf._model.model import for_series, parts_of, stacked
from support import assert_close

RNG = np.random.default_rng(0)
MODEL = sqrtkf.Model(F=0.9 * np.eye(3), H=RNG.normal(size=(3, 3)), Q=1, R=1, P0=1)
Y = RNG.normal(size=(3, 3))
"""As many steps as components, so that a plain array of variances would be read as a matrix."""
CASES = [(name, shape) for name in "QR" for shape in [(), (3,), (3, 3), (2, 1, 3), (2, 3, 3)]]
CASES += [("P0", (3,)), ("P0", (2, 3))]


def variances(*shape):
    return np.random.default_rng(1).uniform(1, 2, shape)


def matrices(v, size=3):
    return v[..., None] * np.eye(size)


@pytest.mark.parametrize(("name", "shape"), CASES)
def test_the_likelihood_and_its_gradient(name, shape):
    v = variances(*shape)
    model = pickle.loads(pickle.dumps(MODEL.replace(**{name: Diagonal(v)})))
    np.testing.assert_array_equal(getattr(model, name).v, v)
    got = sqrtkf.gradient(model, Y)
    want = sqrtkf.gradient(MODEL.replace(**{name: matrices(v)}), Y)
    assert_close(got.loglik, want.loglik, 1e-14)
    by_variances = getattr(want, name).diagonal(0, -1, -2)
    assert_close(getattr(got, name), by_variances if shape else by_variances.sum())


def test_many_outputs_are_not_written_out():
    v, y = variances(4, 14), RNG.normal(size=(4, 14))
    model = sqrtkf.Model(F=0.9, H=RNG.normal(size=(14, 1)), Q=1, R=Diagonal(v), P0=1)
    assert "R" not in parts_of(model).stacks
    want = sqrtkf.gradient(model.replace(R=matrices(v, 14)), y)
    assert_close(sqrtkf.gradient(model, y).R, want.R.diagonal(0, -1, -2))


def test_batches_are_stacked_and_sliced():
    v = variances(4, 3)
    batch = stacked([MODEL.replace(Q=Diagonal(row), P0=Diagonal(row[0])) for row in v])
    part = for_series(batch, slice(1, 3))
    np.testing.assert_array_equal(part.Q.v, v[1:3, None])
    np.testing.assert_array_equal(part.P0.v, v[1:3, [0, 0, 0]])


def test_a_live_filter(tmp_path):
    v = variances(3)
    sqrtkf.OnlineFilter(MODEL.replace(P0=Diagonal(1))).save(tmp_path / "state.npz")
    online, plain = sqrtkf.OnlineFilter.load(tmp_path / "state.npz"), sqrtkf.OnlineFilter(MODEL)
    for y in Y:
        assert_close(online.innovation(y, R=Diagonal(v)), plain.innovation(y, R=v))
        online.update(y, R=Diagonal(v)), online.predict(Q=Diagonal(v))
        plain.update(y, R=v), plain.predict(Q=v)
    assert_close(online.state.cov, plain.state.cov)
    with pytest.raises(sqrtkf.ModelError, match="for one step of one series"):
        online.predict(Q=Diagonal(np.eye(3)))
    with pytest.raises(sqrtkf.ModelError, match="F must hold numbers"):
        online.predict(F=Diagonal(v))


def test_a_nonlinear_model():
    v = variances(2, 5, 3)
    model = sqrtkf.NonlinearModel(f=np.sin, h=np.sin, Q=Diagonal(v), R=Diagonal(v[0]), P0=1)
    assert (model.n, model.p) == (3, 3)
    np.testing.assert_array_equal(model.for_series(slice(1, 2)).Q.v, v[1:])
    y = RNG.normal(size=(5, 3))
    plain = model.replace(Q=matrices(v), R=matrices(v[0]))
    assert_close(sqrtkf.loglik(model, y), sqrtkf.loglik(plain, y), 1e-14)


def test_continuous_time():
    _, Q = sqrtkf.discretize(np.zeros((2, 2)), Diagonal([1, 4]), 1)
    assert_close(Q.L, np.diag([1.0, 2]))


@pytest.mark.parametrize("bad", [[1, -1e-300], [1j], [np.nan], [np.inf], "1", None])
def test_bad_values_are_refused(bad):
    with pytest.raises(sqrtkf.ModelError, match="Diagonal"):
        Diagonal(bad)


@pytest.mark.parametrize(
    ("name", "shape"), [("Q", (2,)), ("R", (3, 1)), ("P0", (2, 1, 3)), ("Q", (0,)), ("F", (3,))]
)
def test_bad_shapes_and_places_are_refused(name, shape):
    with pytest.raises(sqrtkf.ModelError, match="Diagonal"):
        MODEL.replace(**{name: Diagonal(np.ones(shape))})
