"""What may be given, what comes back, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sqrtkf
from sqrtkf import Diagonal, Factor, ModelError
from support import assert_close, run_python

Y = np.array([3.0, 1, 4, 1, 5, 9])
LEVEL = {"F": 1, "H": 1, "R": 2, "diffuse": True}
TREND = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": 1, "R": 1, "P0": 1}


def expected(y, Q=0.5, **changes):
    return sqrtkf.gradient(sqrtkf.Model(Q=Q, **LEVEL | changes), y)


CONTAINERS = {
    "integers": Y.astype(int),
    "list with None": [3, None, 4, 1],
    "pandas": pd.Series([3, pd.NA, 4, 1], pd.date_range("2020", periods=4), dtype="Int64"),
    "frame": pd.DataFrame({"flow": Y}),
    "masked": np.ma.masked_equal(Y, 1),
    "no steps": Y[:0],
    "one step": Y[:1],
    "all missing": Y * np.nan,
}


@pytest.mark.parametrize("y", CONTAINERS.values(), ids=CONTAINERS)
def test_y_in_any_container(fw, y):
    def loglik(Q):
        return fw.loglik(y, Q=Q, **LEVEL, state_names=["level"], forgetting=1, G=None)

    assert_close(fw.compiled(loglik)(fw.array(0.5)), expected(y).loglik)
    assert_close(fw.grad(loglik)(fw.array(0.5)), expected(y).Q)


def test_without_any_array_of_the_framework(fw):
    got = fw.loglik(Y, Q=0.5, **LEVEL)
    assert isinstance(got, type(fw.array(0.0)))
    assert_close(got, expected(Y).loglik)
    assert fw.loglik(Y, Q=-1, **LEVEL) == -np.inf


def test_a_batch_without_series(fw):
    assert fw.loglik(np.zeros((0, 5, 1)), Q=fw.array(1.0), **LEVEL).shape == (0,)


def test_regressors_may_be_missing_with_y(fw):
    y = np.where(Y == 4, np.nan, Y)
    H = (y + 1).reshape(-1, 1, 1)
    got = fw.grad(lambda H: fw.loglik(y, Q=0.5, **LEVEL | {"H": H}))(fw.array(H))
    assert np.isfinite(np.asarray(got)).all()
    assert_close(got, expected(y, H=H).H)


@pytest.mark.parametrize("y", [Y, Y.astype("f4"), Y.astype(int)], ids=["NumPy", "single", "int"])
def test_single_precision_comes_back_but_is_not_computed_in(fw, y):
    y = y if y is Y else fw.array(y)
    Q = fw.array(np.float32(0.5))
    value = fw.loglik(y, Q=Q, **LEVEL)
    slope = fw.grad(lambda Q: fw.loglik(y, Q=Q, **LEVEL))(Q)
    assert value.dtype == slope.dtype == Q.dtype
    assert float(value) == np.float32(expected(Y).loglik)
    assert float(slope) == np.float32(expected(Y).Q)


def test_half_precision_gives_single(fw):
    got = fw.loglik(1e3 * Y, Q=fw.array(np.float16(0.5)), **LEVEL)
    assert float(got) == np.float32(expected(1e3 * Y).loglik)


def test_a_singular_covariance_may_be_rounded_to_single_precision(fw):
    column = np.array([[1], [1 / 3]])
    Q = np.float32(column @ column.T)
    assert fw.loglik(Y, **TREND | {"Q": fw.array(Q.astype(float))}) == -np.inf
    want = sqrtkf.loglik(sqrtkf.Model(**TREND | {"Q": Factor(column)}), Y)
    assert_close(fw.loglik(Y, **TREND | {"Q": fw.array(Q)}), want, 1e-6)


def test_a_value_pays_for_no_gradient_and_a_gradient_for_no_other(fw, batches):
    def loglik(Q, R):
        return fw.loglik(fw.array(Y), F=fw.array(1.0), H=1, Q=Q, R=R, P0=1)

    at = fw.array(1.0), fw.array(2.0)
    float(fw.compiled(loglik)(*at))
    assert batches == [("value", 1)]
    float(fw.compiled(fw.grad(loglik, 1))(*at))
    assert batches[-1] == ("R", 1)


def test_an_inaccurate_gradient_warns(fw):
    with pytest.warns(sqrtkf.AccuracyWarning, match="very vague"):
        fw.grad(lambda Q: fw.loglik(Y, **TREND | {"Q": Q, "P0": 1e16}))(fw.array(1.0))


MISTAKES = {
    "no argument 'q'": lambda x: {"q": x},
    "no argument 'rotator'": lambda x: {"rotator": "givens"},
    "Q is required": lambda x: {"Q": None},
    "P0 is required": lambda x: {"P0": None},
    "Q must have shape": lambda x: {"Q": [x, x, x]},
    "y must have shape": lambda x: {"y": np.zeros((4, 2))},
    "H has 3 steps": lambda x: {"H": [[[x, 0]]] * 3},
    "F must be a rectangular": lambda x: {"F": [[1, x], [1]]},
    "Q must be a rectangular": lambda x: {"Q": [x, "one"]},
    "R must hold numbers": lambda x: {"R": "one"},
    "y must hold numbers": lambda x: {"y": Factor(x)},
    "F cannot be a Factor": lambda x: {"F": Factor(x)},
    'or be "stationary"': lambda x: {"P0": "steady"},
    "the same in every step": lambda x: {"P0": "stationary", "c": [[x, 0]] * 6},
    "diffuse must be": lambda x: {"diffuse": [True]},
    "diffuse cannot be traced": lambda x: {"diffuse": x > 0},
    "forgetting cannot be traced": lambda x: {"forgetting": x},
    "forgetting has no gradient": lambda x: {"forgetting": 0.9},
    "Q must be real": lambda x: {"Q": x * 1j},
    "H must be real": lambda x: {"H": [x, 1j]},
    "y must be real": lambda x: {"y": Y * 1j},
    "not both": lambda x: {"prior": sqrtkf.Gaussian([0, 0], np.eye(2))},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_raises_before_anything_runs(fw, message, batches):
    def loglik(x):
        return fw.loglik(**{"y": Y} | TREND | MISTAKES[message](x))

    with pytest.raises(ModelError, match=message):
        fw.compiled(fw.vmap(loglik))(fw.array([1.0, 2.0]))
    assert not batches


@pytest.mark.parametrize("form", [Factor, Diagonal])
def test_a_model_still_takes_covariances_that_hold_known_arrays(fw, form):
    held, plain = form(fw.array([1.0, 2.0])), form([1.0, 2.0])
    assert repr(held).startswith(form.__name__)
    for Q in (held, pickle.loads(pickle.dumps(held))):
        got = sqrtkf.loglik(sqrtkf.Model(**TREND | {"Q": Q}), Y)
        assert got == sqrtkf.loglik(sqrtkf.Model(**TREND | {"Q": plain}), Y)
    with pytest.raises(ModelError, match="must be finite"):
        sqrtkf.Model(**TREND | {"Q": form(fw.array(np.nan))})


def test_a_framework_is_imported_only_when_it_is_asked_for():
    script = """
import sys, sqrtkf
print(*{"jax", "torch"} & sys.modules.keys(), "then")
sqrtkf.jax.loglik([], F=1, H=1, Q=1, R=1, P0=1)
print(*{"jax", "torch"} & sys.modules.keys())
"""
    assert run_python(script).stdout.split() == ["then", "jax"]


def test_constants_beside_a_float32_keep_their_digits(fw):
    def arguments(a):
        F = [[1 - 1e-9, 0], [0, a]]
        return {"F": F, "H": [1, 1], "Q": 1, "R": 1, "x0": [6378137.2, a], "P0": "stationary"}

    y = Y + 6378137.2
    got = fw.compiled(lambda a: fw.loglik(y, **arguments(a)))(fw.array(np.float32(0.5)))
    assert_close(got, sqrtkf.loglik(sqrtkf.Model(**arguments(0.5)), y), 1e-7)


def test_a_model_of_traced_numbers_names_the_wrappers(fw):
    with pytest.raises(ModelError, match=r"use sqrtkf\.jax\.loglik or"):
        fw.grad(lambda Q: sqrtkf.Model(Q=Q, **LEVEL))(fw.array(0.5))
