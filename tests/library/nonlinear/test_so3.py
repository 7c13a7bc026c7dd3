"""`sqrtkf.so3`, on plain numbers and in recordings."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import sqrtkf
from sqrtkf import so3
from sqrtkf._nonlinear.calling import Caller
from sqrtkf._nonlinear.manifold import minus, plus
from sqrtkf._nonlinear.recording.derivatives import with_jacobian
from sqrtkf._nonlinear.recording.primitives import value_of
from sqrtkf._nonlinear.recording.recorder import record
from sqrtkf._nonlinear.recording.snapshot import Snapshot

RNG = np.random.default_rng(0)
ANGLES = [0, 1e-200, 1e-9, 0.999e-3, 1.001e-3, 1.99e-3, 2.01e-3, 0.5, 3, np.pi - 1e-9, 4, 7]
AXES = RNG.normal(size=(len(ANGLES), 3))
VECTORS = AXES * (ANGLES / np.linalg.norm(AXES, axis=1))[:, None]
OTHERS = RNG.normal(size=VECTORS.shape)


def assert_same(got, want):
    """To rounding, as a share of each vector's length."""
    assert got.shape == want.shape
    assert (abs(got - want) <= 4e-15 * abs(want).max(-1, keepdims=True)).all()


@pytest.mark.parametrize("which", [slice(None), *range(len(ANGLES))])
def test_agrees_with_scipy(which):
    r, v = VECTORS[which], OTHERS[which]
    turn = Rotation.from_rotvec(r)
    assert_same(so3.matrix(r), turn.as_matrix())
    assert_same(so3.rotate(r, v), turn.apply(v))
    assert_same(so3.to_quaternion(r), turn.as_quat())
    assert_same(so3.compose(r, v), (turn * Rotation.from_rotvec(v)).as_rotvec())
    assert_same(so3.compose(r, [0, 0, 0]), turn.as_rotvec())
    for length in (1, -3, 1e-100, 1e200):
        assert_same(so3.from_quaternion(length * turn.as_quat()), turn.as_rotvec())


def test_a_half_turn_has_one_vector():
    q = np.array([[0, -0.6, 0.8, 0], [0, 0.6, -0.8, 0]])
    assert_same(so3.from_quaternion(q), np.pi * q[[1, 1], :3])


def test_stacks_broadcast_and_pass_gaps_on():
    both = so3.compose(VECTORS[:, None], OTHERS[:5])
    assert_same(both[7, 2], so3.compose(VECTORS[7], OTHERS[2]))
    assert so3.matrix(np.empty((0, 2, 3))).shape == (0, 2, 3, 3)
    assert np.isnan(so3.from_quaternion([[np.nan] * 4, [0, 0, 0, 1]])).sum(1).tolist() == [3, 0]
    assert np.isnan(so3.compose([np.nan, 0, 0], [0, 0, 1])).all()


def test_minus_undoes_plus():
    x = np.c_[OTHERS, VECTORS]
    delta = RNG.uniform(-1, 1, (4, 1, 6))
    np.testing.assert_allclose(minus(plus(x, delta, [3]), x, [3]), delta + 0 * x, atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: so3.matrix([0, 0, 0, 1]), r"r must have shape \(3,\)"),
        (lambda: so3.rotate([0, 0, 1], [1j, 0, 0]), "v must hold real"),
        (lambda: so3.compose(np.ones((2, 3)), np.ones((4, 3))), "a and b must broadcast"),
        (lambda: so3.from_quaternion([0, 0, 0, 0]), "q must not be zero"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        call()


def everything(x):
    r = x[:3]
    there_and_back = so3.from_quaternion(2 * so3.to_quaternion(r))
    turned = so3.rotate(so3.compose(there_and_back, x[3:]), [[1, 2, 3], [0, 1, 0]])
    return np.concatenate([turned.ravel(), sqrtkf.so3.matrix(r) @ x[3:]])


@pytest.mark.parametrize("r", [*VECTORS, [0, np.pi, 0]])
def test_a_recording_has_the_right_slopes(r):
    x = np.r_[r, 0, 0, 0]
    recording = record([Caller(everything, takes_u=False)], x, None, Snapshot(everything))
    program, further = with_jacobian(recording.program, 6, len(recording.constants))
    with np.errstate(all="ignore"):
        results = value_of(program, x, None, [*recording.constants, *further])
    slopes = [(everything(x + step) - everything(x - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(results[:9], everything(x), atol=1e-14)
    np.testing.assert_allclose(results[9:].reshape(9, 6), np.transpose(slopes), atol=1e-9)


def test_a_live_filter_need_not_record_it_again():
    assert Snapshot(everything).holds()
