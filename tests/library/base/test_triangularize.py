"""What every rotator promises, for every type."""

import numpy as np
import pytest

import sqrtkf
from sqrtkf_bench.workloads import normal
from support import ROTATORS

TYPES = ("float64", "complex128", "float32", "complex64")


def arrays(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    huge = 1e200 if limits.bits == 64 else 1e25
    for shape in [(1, 1), (1, 4), (3, 3), (3, 7), (7, 3), (9, 17), (33, 20), (45, 70)]:
        yield f"dense {shape}", normal(rng, shape, dtype)
    for shape in [(5, 8), (41, 50)]:
        A, (height, width) = normal(rng, shape, dtype), shape
        rows, columns = np.arange(height)[:, None], np.arange(width)
        yield from {
            "zero": 0 * A,
            "zero rows": A * (rows % 2),
            "zero columns": A * (columns % 3 > 0),
            "zero pivots": np.triu(A, 1),
            "triangular": np.tril(A),
            "rank one": A[:, :1] * A[:1],
            "equal rows": A[[0, *range(height - 1)]],
            "huge": A * huge,
            "tiny": A / huge,
            "rows apart": A * huge ** (-1.0) ** rows,
            "columns apart": A * huge ** (columns % 3 - 1.0),
            "weak pivots": A * np.where(rows == columns, limits.eps**2, 1),
        }.items()


def assert_contract(A, w, B, new_w, rows, label):
    assert B.shape == A.shape
    assert B.dtype == A.dtype
    assert not np.triu(B[:rows], 1).any(), label
    diagonal = np.diagonal(B)[:rows]
    assert (diagonal == abs(diagonal)).all(), label
    assert (new_w >= 0).all()
    before, after = A * np.sqrt(w, dtype=float), B * np.sqrt(new_w, dtype=float)
    sizes = abs(before).max(1, keepdims=True)
    assert not after[sizes[:, 0] == 0].any(), label
    before, after = (M / np.where(sizes > 0, sizes, 1) for M in (before, after))
    norms = np.linalg.norm(before, axis=1)
    error = abs(before @ before.conj().T - after @ after.conj().T)
    assert (error <= 30 * np.finfo(A.dtype).eps * max(A.shape) * np.outer(norms, norms)).all(), (
        label
    )


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("rotator", ROTATORS)
def test_contract(rotator, dtype):
    rng = np.random.default_rng(1)
    for label, values in arrays(dtype):
        A = values.astype(dtype)
        original, ones = A.copy(), np.ones(A.shape[1], A.real.dtype)
        w = (10 ** rng.uniform(-8, 8, len(ones)) * (rng.random(len(ones)) > 0.1)).astype(ones.dtype)
        for rows in {0, min(A.shape) // 2, min(A.shape)}:
            assert_contract(A, ones, sqrtkf.triangularize(A, rows, rotator), ones, rows, label)
            assert_contract(A, w, *sqrtkf.triangularize_weighted(A, w, rows, rotator), rows, label)
        np.testing.assert_array_equal(A, original)


@pytest.mark.parametrize("rotator", [name for name in ROTATORS if sqrtkf.ROTATORS[name].weighted])
def test_weighted_rotators_give_the_ldl_factors(rotator):
    B, w = sqrtkf.triangularize_weighted([[1, 2, 0], [1, 0, 3]], [2, 1, 4], rotator=rotator)
    np.testing.assert_allclose(B, [[1, 0, 0], [1 / 3, 1, 0]], rtol=1e-15)
    np.testing.assert_allclose(w[:2], [6, 38 - 2 / 3], rtol=1e-15)


def test_stacks_and_empty_arrays():
    A = normal(np.random.default_rng(0), (2, 3, 4, 5))
    np.testing.assert_array_equal(sqrtkf.triangularize(A)[1, 2], sqrtkf.triangularize(A[1, 2]))
    assert sqrtkf.triangularize(np.zeros((0, 3))).shape == (0, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 1), "A must be a matrix"),
        (([[1, np.nan]], 1), "A must be finite"),
        (([[1, 2]], [1, -1]), "w must be real and not negative"),
        (([[1, 2]], [1, 1, 1]), "a weight for each column"),
        (([[1, 2]], 1, 2), "rows must be at most 1"),
        (([[1, 2]], 1, 0.5), "rows must be a whole number"),
        (([[1, 2]], 1, 1, "qr"), "rotator must be one of 'auto', 'givens'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.triangularize_weighted(*arguments)


def test_overflow_is_reported():
    with pytest.raises(sqrtkf.NumericalError, match="overflows"):
        sqrtkf.triangularize([[1.5e308, 1.5e308]])


def with_subtracted(rng, height, added, negative, dtype):
    """A₋ = A₊ C for a contraction C, so that the difference is positive."""
    plus, C = normal(rng, (height, added), dtype), normal(rng, (added, negative), dtype)
    return np.hstack([plus, plus @ C * (0.9 / np.linalg.norm(C, 2))]).astype(dtype)


def signed_gram(A, negative, w=1):
    signs = np.where(np.arange(A.shape[1]) < A.shape[1] - negative, 1.0, -1.0)
    return (A * (signs * w)) @ A.conj().T


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("rotator", ROTATORS)
def test_subtracted_columns(rotator, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    for height, added, negative in [(1, 1, 1), (3, 3, 1), (5, 9, 2), (9, 12, 14), (37, 45, 6)]:
        A = with_subtracted(rng, height, added, negative, dtype)
        want = signed_gram(A, negative)
        for rows in (None, height // 2):
            B = sqrtkf.triangularize(A, rows, rotator, negative=negative)
            assert (B.shape, B.dtype) == (A.shape, A.dtype)
            assert not np.triu(B[:rows], 1).any()
            assert (B.diagonal()[:rows] == abs(B.diagonal()[:rows])).all()
            assert abs(signed_gram(B, negative) - want).max() < 100 * eps * abs(want).max()


@pytest.mark.parametrize("rotator", ROTATORS)
def test_subtracting_at_any_scale_and_with_weights(rotator):
    rng = np.random.default_rng(0)
    A = with_subtracted(rng, 6, 8, 3, "complex128")
    A[0, -3:] = 0
    A[1:, -3:] *= 0.3
    plain = sqrtkf.triangularize(A, rotator=rotator, negative=3)
    units = 1e200 ** np.array([1, -1, 0, 1, 0.5, -1])[:, None]
    scaled = sqrtkf.triangularize(A * units, rotator=rotator, negative=3)
    np.testing.assert_allclose(scaled / units, plain, atol=1e-13)
    w = 10 ** rng.uniform(-100, 100, 11)
    B, new_w = sqrtkf.triangularize_weighted(A / np.sqrt(w), w, rotator=rotator, negative=3)
    np.testing.assert_allclose(B * np.sqrt(new_w), plain, atol=1e-13)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_a_difference_that_is_not_positive_names_its_row(rotator):
    A = np.tile(np.c_[np.eye(4), np.full(4, 0.1)], (2, 9000, 1, 1))
    A[1, 7000, 2, -1] = 1
    with pytest.raises(sqrtkf.NumericalError, match=r"row 2 of A\[1, 7000\]"):
        sqrtkf.triangularize(A, rotator=rotator, negative=1)
    for singular, row in [([[1, 1]], 0), ([[1, 0, 0], [0, 0, 0]], 1), ([[1, 0], [1, 0]], 1)]:
        with pytest.raises(sqrtkf.NumericalError, match=f"not positive in row {row}$"):
            sqrtkf.triangularize(singular, rotator=rotator, negative=1)


@pytest.mark.parametrize("negative", [-1, 0.5, 3])
def test_bad_counts_of_subtracted_columns(negative):
    with pytest.raises(sqrtkf.ModelError, match="negative must be"):
        sqrtkf.triangularize([[2, 1]], negative=negative)
