"""`vmap`, and members whose numbers make no model."""

import itertools

import numpy as np
import pytest

import sqrtkf
from sqrtkf import Diagonal, Factor
from support import assert_close

rng = np.random.default_rng(0)
Y = rng.normal(size=(3, 20))
Y[:, 4] = np.nan
F = np.array([0.5, -0.3, 0.9])
Q = np.array([1.0, 2.0, 0.1])
REST = {"H": 1, "R": 0.5, "P0": "stationary"}


def expected(y, F, Q):
    found = sqrtkf.gradient(sqrtkf.Model(F=F, Q=Q, **REST), y)
    return found.loglik, found.F, found.Q


def value_and_slopes(fw):
    def loglik(y, F, Q):
        return fw.loglik(y, F=F, Q=Q, **REST)

    return lambda *at: fw.xp.stack([loglik(*at), *fw.grad(loglik, (1, 2))(*at)])


@pytest.mark.parametrize("axes", list(itertools.product([0, None], repeat=3))[:-1], ids=str)
def test_any_subset_is_mapped_in_one_batch(fw, axes, batches):
    def member(k):
        return [each[k if axis == 0 else 0] for each, axis in zip((Y, F, Q), axes, strict=True)]

    got = fw.vmap(value_and_slopes(fw), axes)(*map(fw.array, member(slice(None))))
    assert_close(got, [expected(*member(k)) for k in range(3)])
    assert set(batches) == {("value", 3), ("F Q", 3)}


def test_nested_maps_make_one_batch(fw, batches):
    over_Q = fw.vmap(value_and_slopes(fw), (None, None, 0))
    over_all = fw.compiled(fw.vmap(over_Q, (1, 0, None)))
    got = over_all(fw.array(Y.T), fw.array(F), fw.array(Q[:2]))
    assert_close(got, [[expected(y, f, q) for q in Q[:2]] for y, f in zip(Y, F, strict=True)])
    assert set(batches) == {("value", 6), ("F Q", 6)}


@pytest.mark.parametrize("mode", ["jacrev", "jacfwd"])
def test_the_gradient_of_a_map_over_a_batch(fw, mode):
    def total(F, Q):
        by_member = fw.vmap(lambda f: fw.loglik(Y[:2, :, None], F=f, Q=Q, **REST))(F)
        return by_member.sum(1) @ fw.array([1.0, 2.0, 3.0])

    by_F, by_Q = getattr(fw, mode)(total, (0, 1))(fw.array(F), fw.array(2.0))
    want = np.array([[expected(y, f, 2.0) for y in Y[:2]] for f in F]).sum(1)
    assert_close(by_F, want[:, 1] * [1, 2, 3])
    assert_close(by_Q, want[:, 2] @ [1, 2, 3])


INVALID = {
    "negative variance": (1.0, -1.0, lambda x: {"Q": x}),
    "negative Diagonal": (1.0, -1.0, lambda x: {"Q": Diagonal([x, 1])}),
    "NaN in a Factor": (1.0, np.nan, lambda x: {"Q": Factor(x)}),
    "indefinite": (0.5, 2.0, lambda x: {"Q": [[1, x], [x, 1]]}),
    "asymmetric": (0.0, 0.7, lambda x: {"Q": [[1, 0], [x, 1]]}),
    "too correlated": (0.1, 5.0, lambda x: {"S": [x, 0]}),
    "unstable": (0.5, 1.0, lambda x: {"F": [[x, 0], [0, 0]], "P0": "stationary"}),
    "NaN": (0.5, np.nan, lambda x: {"H": [x, 1]}),
    "infinity": (0.5, np.inf, lambda x: {"c": x}),
    "singular innovation": (1.0, 0.0, lambda x: {"R": x, "H": [0, 0]}),
    "overflow": (1.0, 1e200, lambda x: {"x0": x}),
    "overflow when diffuse": (1.0, 1e200, lambda x: {"d": x, "diffuse": True}),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("good", "bad", "changes"), INVALID.values(), ids=INVALID)
def test_an_invalid_member_gives_minus_infinity_and_spoils_no_other(fw, good, bad, changes):
    def loglik(x):
        model = {"F": [[0.5, 0.2], [0, 0.8]], "H": [1, 1], "Q": 1, "R": 1, "P0": 1}
        return fw.loglik(Y[0], **model | changes(x))

    def value_in_gradient(x):
        return fw.grad(lambda x: (loglik(x),) * 2, has_aux=True)(x)[1]

    assert loglik(fw.array(bad)) == -np.inf
    assert fw.grad(loglik)(fw.array(bad)) == 0
    members = np.array([good, bad, good, good, bad])
    value, slope = float(loglik(fw.array(good))), float(fw.grad(loglik)(fw.array(good)))
    assert np.isfinite([value, slope]).all()
    is_good = members == good
    for function in (loglik, value_in_gradient):
        assert_close(fw.vmap(function)(fw.array(members)), np.where(is_good, value, -np.inf))
    assert_close(fw.vmap(fw.grad(loglik))(fw.array(members)), np.where(is_good, slope, 0))


def test_an_invalid_series_spoils_no_other(fw):
    Q = fw.array([1.0, -1.0, 2.0]).reshape(3, 1, 1, 1)
    got = fw.loglik(Y[..., None], F=0.5, Q=Q, **REST)
    assert_close(got, [expected(Y[0], 0.5, 1)[0], -np.inf, expected(Y[2], 0.5, 2)[0]])


@pytest.mark.parametrize("y", [Y[0], Y[..., None]], ids=["one series", "batch"])
def test_a_prior_with_flat_directions(fw, y):
    model = {"F": [[1, 1], [0, 1]], "H": [1, 0], "R": 1}
    first = y[:1] if y.ndim == 1 else y[:, :1]
    prior = sqrtkf.filter(sqrtkf.Model(**model, Q=1, diffuse=True), first).next_state

    def loglik(Q):
        return fw.loglik(y, **model, Q=Q, prior=prior).sum()

    found = sqrtkf.gradient(sqrtkf.Model(**model, Q=2, prior=prior), y)
    members = fw.array([-1.0, 2.0])
    assert_close(fw.vmap(loglik)(members), [-np.inf, np.sum(found.loglik)])
    assert_close(fw.vmap(fw.grad(loglik))(members), [0, found.Q])
