"""Values and gradients, against a plain filter that the framework differentiates itself."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import sqrtkf
from plain_filter import long_run, plain_loglik
from sqrtkf import Diagonal, Factor
from sqrtkf_bench.workloads import covariance
from support import assert_close

B, T, N, P, M = 2, 5, 3, 2, 2
rng = np.random.default_rng(0)
MODEL = {
    "F": 0.4 * rng.normal(size=(N, N)), "G": rng.normal(size=(N, M)), "H": rng.normal(size=(P, N)),
    "Q": covariance(rng, (M,)), "R": covariance(rng, (P,)), "S": 0.05 * rng.normal(size=(M, P)),
    "c": rng.normal(size=N), "d": rng.normal(size=P), "x0": rng.normal(size=N),
    "P0": covariance(rng, (N,)),
}  # fmt: skip
Y = rng.normal(size=(B, T, P))
Y[0, 1] = Y[0, 3, 0] = Y[1, 0, 1] = np.nan
WEIGHTS = np.array([0.7, -1.9])
"""Unequal, so that a gradient that was summed over the series too early shows."""


@cache
def plain_gradient(fw, diffuse):
    """Of one series. JAX compiles it once for all tests with the same sizes."""

    def twice(arguments):
        return (plain_loglik(fw, diffuse, **arguments),) * 2

    return fw.compiled(fw.grad(twice, has_aux=True))


def stacks_of(fw, arguments):
    """y and the full arguments, broadcast over the series and steps."""
    stacks = {}
    for name, value in arguments.items():
        lead = (B,) if name in ("x0", "P0") else (B, T)
        entry = value.shape[-1:] if name in ("y", "c", "d", "x0") else value.shape[-2:]
        if name in ("Q", "R", "P0"):
            value = (value + value.mT) / 2
        stacks[name] = fw.xp.broadcast_to(value, (*lead, *entry))
    return stacks


def assert_same(fw, ours, written_out, at, diffuse=()):
    """`ours(at)` has the values and gradients of the plain filter on `written_out(at)`."""
    at = arrays(fw, at)
    stacks = stacks_of(fw, written_out(at))
    by_series = [{name: stack[b] for name, stack in stacks.items()} for b in range(B)]
    slopes, logliks = zip(*map(plain_gradient(fw, diffuse), by_series), strict=True)
    assert_close(ours(at), logliks)

    def linearised(at):
        """It has the gradient of the weighted sum, by the chain rule."""
        total = 0
        for name, stack in stacks_of(fw, written_out(at)).items():
            slope = fw.xp.stack([slopes[b][name] * WEIGHTS[b] for b in range(B)])
            total = total + (slope * fw.xp.nan_to_num(stack)).sum()
        return total

    got = fw.compiled(fw.grad(lambda at: ours(at) @ fw.array(WEIGHTS)))(at)
    want = fw.compiled(fw.grad(linearised))(at)
    for name in at:
        assert_close(got[name], want[name], name=name)


def arrays(fw, arguments):
    return {name: fw.array(values) for name, values in arguments.items()}


def test_all_arguments_and_y_at_once(fw):
    assert_same(fw, lambda at: fw.loglik(**at), lambda at: at, MODEL | {"y": Y})


class Form(NamedTuple):
    name: str
    values: np.ndarray
    full: Callable = lambda fw, values: values
    wrap: Callable = lambda values: values


def varied(name, *lead):
    """The model's own argument, scaled differently along these axes."""
    return MODEL[name] * rng.uniform(0.9, 1.1, (*lead, *[1] * MODEL[name].ndim))


def positive(*shape):
    return rng.uniform(0.8, 2, shape)


def on_diagonal(size, power=1):
    return lambda fw, values: values[..., None] ** power * fw.array(np.eye(size))


def squared(fw, L):
    return L @ L.mT


def with_last_repeated(fw, stack):
    return stack[np.r_[: T - 1, T - 2]]


FORMS = {
    **{f"{name} alone": Form(name, MODEL[name]) for name in MODEL},
    **{f"{name} by step": Form(name, varied(name, T)) for name in "FGHQRScd"},
    **{f"{name} by series": Form(name, varied(name, B, 1)) for name in "FQd"},
    **{f"{name} by series": Form(name, varied(name, B)) for name in ("x0", "P0")},
    "H by both": Form("H", varied("H", B, T)),
    "F a step short": Form("F", varied("F", T - 1), with_last_repeated),
    "scalar Q": Form("Q", positive(), on_diagonal(M)),
    "scalar P0": Form("P0", positive(), on_diagonal(N)),
    "scalar c": Form("c", positive(), lambda fw, c: c * fw.array(np.ones(N))),
    "column x0": Form("x0", positive(N, 1), lambda fw, x0: x0[:, 0]),
    "vector R": Form("R", positive(P), on_diagonal(P)),
    "scalar Factor": Form("Q", -positive(), on_diagonal(M, 2), Factor),
    "vector Factor": Form("P0", positive(N), on_diagonal(N, 2), Factor),
    "wide Factor": Form("Q", 2 * rng.normal(size=(M, 4)), squared, Factor),
    "narrow Factor": Form("P0", positive(N, 1), squared, Factor),
    "Factor by step": Form("R", varied("R", T), squared, Factor),
    "Factor by series": Form("Q", varied("Q", B, 1), squared, Factor),
    "scalar Diagonal": Form("R", positive(), on_diagonal(P), Diagonal),
    "Diagonal by step": Form("Q", positive(T, M), on_diagonal(M), Diagonal),
    "Diagonal by series": Form("P0", positive(B, N), on_diagonal(N), Diagonal),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@each_form
def test_each_form_of_an_argument(fw, form):
    def ours(at):
        return fw.loglik(Y, **MODEL | {form.name: form.wrap(at["x"])})

    def written_out(at):
        return arrays(fw, MODEL | {"y": Y}) | {form.name: form.full(fw, at["x"])}

    assert_same(fw, ours, written_out, {"x": form.values})


@each_form
def test_each_form_under_vmap(fw, form):
    def total(x):
        arguments = MODEL | {form.name: form.wrap(x)}
        return fw.loglik(Y, **arguments).sum() + fw.loglik(Y[0], **arguments).sum()

    members = np.multiply.outer([1, 1.1, 1.2], form.values)
    for function in (total, fw.grad(total)):
        together = fw.compiled(fw.vmap(function))(fw.array(members))
        assert_close(together, [np.asarray(function(fw.array(x))) for x in members])


@pytest.mark.parametrize("diffuse", [(0, 1, 2), (1,)], ids=["all", "some"])
def test_a_diffuse_prior(fw, diffuse):
    mask = np.isin(range(N), diffuse)

    def written_out(at):
        known = fw.array(1.0 - mask)
        return at | {"x0": at["x0"] * known, "P0": known[:, None] * at["P0"] * known}

    at = MODEL | {"y": Y}
    assert_same(fw, lambda at: fw.loglik(**at, diffuse=mask), written_out, at, diffuse)


def test_a_stationary_prior(fw):
    def written_out(at):
        Q = (at["Q"] + at["Q"].T) / 2
        x0, P0 = long_run(fw, at["F"], at["G"] @ Q @ at["G"].T, at["c"])
        return at | {"x0": x0, "P0": P0}

    at = {name: MODEL[name] for name in "FGHQRScd"} | {"y": Y}
    assert_same(fw, lambda at: fw.loglik(**at, P0="stationary"), written_out, at)


@pytest.mark.parametrize("kind", ["vector", "deviations", "matrix"])
def test_many_independent_outputs(fw, kind):
    p = 14
    rng = np.random.default_rng(1)
    y = rng.normal(size=(B, T, p))
    y[0, 2, 3] = np.nan
    variances = rng.uniform(1, 2, p)
    form = {
        "vector": Form("R", variances, on_diagonal(p)),
        "deviations": Form("R", variances, on_diagonal(p, 2), Factor),
        "matrix": Form("R", np.diag(variances)),
    }[kind]
    rest = {name: MODEL[name] for name in ("F", "G", "Q", "c", "x0", "P0")}

    def ours(at):
        return fw.loglik(**rest, **at | {"R": form.wrap(at["R"])})

    def written_out(at):
        constants = arrays(fw, rest | {"S": np.zeros((M, p)), "d": np.zeros(p)})
        return constants | at | {"R": form.full(fw, at["R"])}

    at = {"y": y, "H": rng.normal(size=(p, N)), "R": form.values}
    assert_same(fw, ours, written_out, at)

    slope = fw.grad(lambda R: ours(at | {"R": R}).sum())
    members = fw.array([form.values, 2 * form.values])
    assert_close(fw.vmap(slope)(members)[1], slope(members[1]))


def test_lists_that_hold_traced_numbers(fw):
    def ours(at):
        dt, a, b = at["x"]
        lists = {
            "F": [[1, dt, 0], np.array([0, 1.0, 0]), (0, 0, np.float64(1))],
            "Q": [a, 2],
            "R": Diagonal([b, b]),
            "P0": Factor([[a], [1], [b]]),
            "H": [at["x"], [0, 1, 0]],
        }
        return fw.loglik(Y, **MODEL | lists)

    def written_out(at):
        dt, a, b = at["x"]
        e1, e2, e3 = eye = fw.array(np.eye(3))
        column = a * e1 + e2 + b * e3
        return arrays(fw, MODEL | {"y": Y}) | {
            "F": eye + dt * fw.xp.outer(e1, e2),
            "Q": fw.xp.diag(a * e1 + 2 * e2)[:2, :2],
            "R": b * eye[:2, :2],
            "P0": fw.xp.outer(column, column),
            "H": fw.xp.stack([at["x"], e2]),
        }

    assert_same(fw, ours, written_out, {"x": np.array([0.3, 1.2, 0.7])})


@pytest.mark.parametrize("wrap", [lambda x: x, Factor, lambda x: Diagonal(x[:, None])])
def test_one_output_with_a_variance_for_each_step(fw, wrap):
    y = Y[0, :, 0]
    constants = {"F": 0.9, "H": 1, "Q": 1, "P0": 1}
    members = positive(3, T)
    got = fw.vmap(fw.grad(lambda R: fw.loglik(y, R=wrap(R), **constants)))(fw.array(members))
    for R, slope in zip(members, got, strict=True):
        assert_close(slope, sqrtkf.gradient(sqrtkf.Model(R=wrap(R), **constants), y).R.ravel())


@pytest.mark.parametrize("y", [Y, Y[0]], ids=["batch", "one series"])
def test_forward_mode_agrees_with_reverse_mode(fw, y):
    at = arrays(fw, {"y": y, "F": MODEL["F"], "Q": positive(), "d": varied("d", B, 1)})

    def loglik(at):
        return fw.loglik(**MODEL | at)

    forward, reverse = fw.jacfwd(loglik)(at), fw.jacrev(loglik)(at)
    for name in at:
        assert_close(forward[name], reverse[name], name=name)


@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
def test_second_derivatives_are_refused(fw, outer, inner):
    slope = getattr(fw, inner)(lambda Q: Q**2 + fw.loglik(Y[0], **MODEL | {"Q": Q}))
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        getattr(fw, outer)(slope)(fw.array(1.0))
