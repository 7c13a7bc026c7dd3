"""What only JAX has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import sqrtkf
from sqrtkf.jax import loglik
from support import assert_close, problem, run_python

Y = np.random.default_rng(0).normal(size=30).cumsum()
LEVEL = {"F": 1, "H": 1, "R": 1, "diffuse": True}


def level(Q, y=Y):
    return loglik(y, Q=Q, **LEVEL)


def expected(Q, y=Y):
    found = sqrtkf.gradient(sqrtkf.Model(Q=Q, **LEVEL), y)
    return found.loglik, found.Q


@pytest.mark.parametrize("correlated", [False, True])
def test_its_own_gradient_check(correlated):
    arguments, y = problem(correlated=correlated)
    arguments = jax.tree.map(jnp.asarray, arguments)
    check_grads(lambda y, at: loglik(y, **at), (y, arguments), order=1, eps=1e-6)


def test_constants_keep_their_digits_in_the_default_precision():
    y = 1e9 + Y
    with jax.enable_x64(False):
        got = jax.jit(jax.value_and_grad(lambda Q: level(Q, y)))(0.5)
    assert [each.dtype for each in got] == [np.float32] * 2
    assert_close(np.array(got), expected(0.5), 1e-6)


def test_double_precision_that_is_enabled_for_one_thread():
    script = """
import jax, sqrtkf.jax
def step(Q, _):
    # Two large products, so that JAX hands the work to other threads.
    ones = jax.numpy.ones((500, 500))
    for product in ((ones * Q) @ ones, (ones + Q) @ ones):
        Q += 1e-12 * sqrtkf.jax.loglik([0.0], F=1, H=1, Q=product.mean(), R=1, P0=0)
    return Q, None
with jax.enable_x64():
    print(jax.jit(lambda Q: jax.lax.scan(step, Q, length=20)[0])(1.0))
"""
    assert_close(1 - float(run_python(script).stdout), 20e-12 * np.log(2 * np.pi), 1e-3)


def test_chains_of_loops():
    def climb(Q):
        def step(state):
            count, Q = state
            return count + 1, Q + 0.01 * jax.grad(level)(Q)

        return jax.lax.while_loop(lambda state: state[0] < 3, step, (0, Q))[1]

    want = np.array([0.5, 2.0])
    got = jax.jit(jax.vmap(climb))(want)
    for _ in range(3):
        want = want + [0.01 * expected(Q)[1] for Q in want]
    assert_close(got, want)


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_the_gradient_through_a_scan(wrap):
    pieces = Y.reshape(3, 10)

    def total(Q):
        return jax.lax.scan(lambda so_far, y: (so_far + wrap(level)(Q, y), None), 0.0, pieces)[0]

    want = np.sum([expected(0.5, y) for y in pieces], 0)
    assert_close(np.array(jax.value_and_grad(total)(0.5)), want)


def test_strict_settings():
    def total(Q, R):
        return loglik(Y.reshape(3, 10, 1), F=1, H=1, Q=Q, R=R, P0=1).sum()

    at = jnp.ones(1), 2.0
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        got = jax.grad(total, 1)(*at)
    assert got == jax.grad(total, 1)(*at)


def test_mistakes_show_while_tracing():
    with pytest.raises(sqrtkf.ModelError, match="Q must have shape"):
        jax.eval_shape(level, jnp.ones((2, 2)))


def test_a_map_without_members():
    assert jax.vmap(jax.grad(level))(jnp.ones(0)).shape == (0,)
