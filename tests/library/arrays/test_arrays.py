"""Each block of each post-array against its closed form, and parts of one's own."""

from dataclasses import dataclass

import numba
import numpy as np
import pytest

import sqrtkf
from sqrtkf import arrays
from sqrtkf._base import rotators
from support import (
    ALGORITHMS,
    BOTH_KINDS,
    assert_close,
    assert_fields,
    fields_of,
    problem,
    series_of,
    solved,
)

inv, root = np.linalg.inv, np.linalg.cholesky


def h(A):
    return A.conj().T


def i(A):
    return h(inv(root(A)))


def closed_forms(a, y, kind):
    """The pre-array and post-array of a first step, by block row."""
    F, G, H, Q, R, P = (a[name] for name in ("F", "G", "H", "Q", "R", "P0"))
    x, y, Fi = a["x0"][:, None], y[:, None], h(inv(F))
    Re, e = R + H @ P @ h(H), y - H @ x
    gain = P @ h(H) @ inv(Re)
    xf, Pf, Kp = x + gain @ e, P - gain @ H @ P, F @ gain
    xn, Pn = F @ xf, F @ Pf @ h(F) + G @ Q @ h(G)
    Kb = Q @ h(G) @ inv(Pn)
    Qt = Q - Kb @ G @ Q
    if kind == "measurement":
        rows = {
            "C1": ([root(R), H @ root(P)], [root(Re), 0]),
            "C2": ([0, root(P)], [P @ h(H) @ i(Re), root(Pf)]),
            "I0": ([i(R), 0], [i(Re), -h(gain) @ i(Pf)]),
            "I1": ([-h(H) @ i(R), i(P)], [0, i(Pf)]),
            "D": ([-h(y) @ i(R), h(x) @ i(P)], [-h(e) @ i(Re), h(xf) @ i(Pf)]),
        }
        return rows, Kb, Qt
    if kind == "time":
        x, P = xf, Pf
    I2q = [h(G) @ Fi @ h(H) @ i(R), -h(G) @ Fi @ i(P), i(Q)]
    rows = {
        "C1": ([root(R), H @ root(P), 0], [root(Re), 0, 0]),
        "C2": ([0, F @ root(P), G @ root(Q)], [Kp @ root(Re), root(Pn), 0]),
        "I0": ([i(R), 0, 0], [i(Re), -h(Kp) @ i(Pn), h(Kp) @ h(Kb) @ i(Qt)]),
        "I1": ([-Fi @ h(H) @ i(R), Fi @ i(P), 0], [0, i(Pn), -h(Kb) @ i(Qt)]),
        "I2": ([h(root(Q)) @ block for block in I2q], [0, 0, h(root(Q)) @ i(Qt)]),
        "I2q": (I2q, [0, 0, i(Qt)]),
        "D": (
            [-h(y) @ i(R), h(x) @ i(P), 0],
            [-h(e) @ i(Re), h(xn) @ i(Pn), -h(xn) @ h(Kb) @ i(Qt)],
        ),
    }
    return (
        {name: [blocks[kind == "time" :] for blocks in pair] for name, pair in rows.items()},
        Kb,
        Qt,
    )


def assert_blocks(array, row, blocks):
    for column, want in enumerate(blocks):
        np.testing.assert_allclose(
            array[row, column], want, rtol=0, atol=1e-11, err_msg=f"{row} {column}"
        )


ROWS = {
    "srcf": ["C1 C2"],
    "srcf_split": ["C1 C2", "C2"],
    "esrcf": ["C1 C2 D"],
    "srif": ["D I0 I1 I2"],
    "srif_split": ["D I0 I1", "D I1 I2"],
    "msrif": ["C2 D I0 I1 I2"],
    "csrf": ["C1 C2 D I1 I2"],
    "csrf_split": ["C1 C2 D I1", "C2 D I1 I2"],
    "csrf_case1": ["C1 C2 D I1 I2q"],
    "csrf_case2": ["C1 C2 D I1 I2q"],
}


@pytest.mark.parametrize("rotator", BOTH_KINDS)
@pytest.mark.parametrize("algorithm", [*ALGORITHMS, arrays.Csrf(pivot="covariance")], ids=str)
def test_blocks_match_their_closed_forms(algorithm, rotator):
    arguments, y = problem(is_complex=True, varying=False)
    del arguments["c"], arguments["d"]
    shown = sqrtkf.inspect_step(sqrtkf.Model(**arguments), y, algorithm=algorithm, rotator=rotator)
    name = getattr(algorithm, "name", algorithm)
    assert [" ".join(sorted(stage.pre.rows)) for stage in shown.stages] == ROWS[name]
    for stage in shown.stages:
        rows, Kb, Qt = closed_forms(arguments, y[0], stage.kind)
        for row in stage.pre.rows:
            # A reflection leaves the filtered factor of srcf_split square, and not triangular.
            if (name, rotator, row) == ("srcf_split", "householder", "C2"):
                for array, blocks in zip((stage.pre, stage.post), rows[row], strict=True):
                    gram = sum(block @ h(block) for block in blocks if np.ndim(block))
                    assert_close(array[row] @ h(array[row]), gram)
                continue
            assert_blocks(stage.pre, row, rows[row][0])
            assert_blocks(stage.post, row, rows[row][1])
    assert_close(shown.Kb, Kb)
    assert_close(shown.Qt, Qt)
    assert "post-array" in repr(shown)


@pytest.mark.parametrize("algorithm", ["csrf_case1", "csrf_case2"])
def test_correlated_arrays(algorithm):
    a, y = problem(varying=False, correlated=True)
    del a["c"], a["d"]
    F, G, H, Q, R, S, P = (a[name] for name in (*"FGHQRS", "P0"))
    model, Re = sqrtkf.Model(**a), R + H @ P @ H.T
    shown, after = (
        sqrtkf.inspect_step(model, y, algorithm=algorithm),
        sqrtkf.filter(model, y).predicted[1],
    )
    if algorithm == "csrf_case1":
        K, Rhat = F @ P @ H.T + G @ S, R - S.T @ inv(Q) @ S
        assert_blocks(shown.pre, "C1", [root(Rhat), H @ root(P), S.T @ i(Q)])
        assert_blocks(shown.pre, "I2q", [(H @ inv(F) @ G - S.T @ inv(Q)).T @ i(Rhat)])
    else:
        Fhat, Qhat = F - G @ S @ inv(R) @ H, Q - S @ inv(R) @ S.T
        K = Fhat @ P @ H.T
        assert_blocks(shown.pre, "C2", [0, Fhat @ root(P), G @ root(Qhat)])
        assert_close(shown.pre["D", "m"], y[:1] @ inv(R) @ S.T @ i(Qhat))
    assert_blocks(shown.post, "C1", [root(Re), 0, 0])
    assert_blocks(shown.post, "C2", [K @ i(Re), after.factor, 0])
    assert_blocks(
        shown.post, "D", [-(y[:1] - a["x0"] @ H.T) @ i(Re), after.mean[None] @ i(after.cov)]
    )


def test_a_later_step_shows_the_carried_weights():
    model, y, want = solved(is_complex=True)
    (stage,) = sqrtkf.inspect_step(model, y, 5, rotator="sqrt_free").stages
    unit, weights = stage.raw_post["C2", "n"], stage.raw_post.weights[2:5]
    assert (np.diag(unit) == 1).all()
    assert_close(unit * weights @ h(unit), want["predicted.cov"][6])
    with pytest.raises(sqrtkf.ModelError, match="reaches step 8"):
        sqrtkf.inspect_step(model, y, 8)


@numba.njit
def by_columns(A, rows):
    for k in range(rows):
        for j in range(k + 1, A.shape[1]):
            r = np.hypot(abs(A[k, k]), abs(A[k, j]))
            if r > 0:
                c, s, a = A[k, k] / r, A[k, j] / r, A[:, k].copy()
                A[:, k], A[:, j] = np.conj(c) * a + np.conj(s) * A[:, j], c * A[:, j] - s * a


@numba.njit
def absorbing(A, w, rows):
    A *= np.sqrt(w)
    by_columns(A, rows)
    A /= 2
    w[:] = 4


class Own(sqrtkf.Rotator):
    name, kernel = "own", by_columns


class OwnWeighted(sqrtkf.Rotator):
    name, kernel, weighted = "own_weighted", staticmethod(absorbing), True


@pytest.fixture(autouse=True, scope="module")
def _registered():
    assert sqrtkf.register_rotator(Own) is Own
    yield
    del rotators._rotators["own"]  # other tests go through all of ROTATORS


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_own_rotators_run_in_every_algorithm(algorithm):
    for rotator, is_complex in [("own", False), ("own", True), (OwnWeighted(), False)]:
        model, y, want = solved(is_complex=is_complex, correlated=True)
        assert_fields(sqrtkf.filter(model, y, algorithm=algorithm, rotator=rotator), want)


def test_own_rotator_smooths_batches_and_specialises():
    model, y, want = solved()
    assert "own" in sqrtkf.ROTATORS
    assert_close(sqrtkf.loglik(model, y, rotator="own", specialize=True), want["loglik"])
    for name, got in series_of(sqrtkf.smooth(model, [y] * 5, rotator="own"), 4).items():
        assert_close(got, want[name])


def test_own_rotators_filter_a_large_state():
    arguments, y = problem(66, 3, 2, 4)
    model = sqrtkf.Model(**arguments)
    want = fields_of(sqrtkf.filter(model, y, algorithm="srcf"))
    for rotator in ("own", OwnWeighted()):
        assert_fields(sqrtkf.filter(model, y, rotator=rotator), want)


def test_bad_parts_are_refused():
    with pytest.raises(sqrtkf.ModelError, match="taken"):
        sqrtkf.register_rotator(type("Clash", (Own,), {"name": "givens"}))
    with pytest.raises(sqrtkf.ModelError, match="needs a kernel"):
        sqrtkf.register_rotator(type("Empty", (sqrtkf.Rotator,), {"name": "empty"}))
    with pytest.raises(sqrtkf.ModelError, match="pivot must be one of"):
        arrays.Csrf(pivot="both")

    @dataclass(frozen=True)
    class Headless(arrays.Builder):
        name, state_form = "headless", "solve"
        stages = (arrays.Stage("step", pivots=(arrays.C1, arrays.C2)),)

    with pytest.raises(sqrtkf.ModelError, match="needs row I1"):
        sqrtkf.filter(*solved()[:2], algorithm=Headless())
