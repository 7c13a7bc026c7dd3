"""The backward pass of the smoother, which inverts neither P nor F.

The prediction error is basis · η, and the forward pass stored η = a + B η+ + C ν. Given all the
data, η has mean `mu` and factor M.
"""

from __future__ import annotations

from dataclasses import replace

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Matrix,
    Size,
    Stream,
    if_less,
    integer_argument,
    rolled,
    span,
    target,
    when,
)
from sqrtkf_kernels.staging import backwards as steps_backwards
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import scale_column

from .context import each_series, stream_at
from .triangles import compressed

TAPE = (
    "predicted_mean", "predicted_root", "predicted_flat",
    "latent_shift", "latent_carry", "latent_root", "latent_weights",
)  # fmt: skip
BACKWARD_ARGUMENTS = (
    "members", "rotator", *TAPE, "mu", "M", "M_weights", "later", "latent_width",
    "smoothed_mean", "smoothed_root", "smoothed_weights", "lag_one_cov",
)  # fmt: skip
""""later" is basis · M of the step after the last.

"latent_width", if it is given, is as long as "latent_root" has columns that are not zero.
"""


def _stream(name: str) -> Stream:
    return stream_at(BACKWARD_ARGUMENTS, name)


def backward_loop(link: Link, diffuse: bool, size: int | None) -> None:
    rotate = Rotate(link, integer_argument(BACKWARD_ARGUMENTS.index("rotator")))
    n = size or _stream("predicted_mean").length(2)
    q = _stream("latent_shift").length(2) if diffuse else n
    for series in each_series(_stream("members")):
        shapes = {"mu": (q, 1), "M": (q, q), "M_weights": (q, 1), "later": (n, q)}
        records = {name: _stream(name).at(series, 0, *shape) for name, shape in shapes.items()}
        with rolled():
            carried = {name: record.load() for name, record in records.items()}
        for index in steps_backwards(0, _stream("predicted_mean").length(1)):
            _step_back(rotate, (series, index), n, q, diffuse, carried)
        with rolled():
            for name, record in records.items():
                record.assign(carried[name])


def _step_back(
    rotate: Rotate,
    at: tuple[Size, Size],
    n: Size,
    q: Size,
    diffuse: bool,
    carried: dict[str, Matrix],
) -> None:
    mu, M, weights, later = carried.values()
    basis, B = Matrix.new(n, q), _stream("latent_carry").at(*at, q, q).load()
    _stream("predicted_root").at(*at, n, n).load(basis[:, :n])
    if diffuse:
        _stream("predicted_flat").at(*at, n, q - n).load(basis[:, n:])
    A, w = Matrix.new(q, 2 * q), rotate.weights(2 * q)
    basis = basis.marked(lower=not diffuse)
    multiply(A[:, :q], B, M.marked(lower=True))
    with when(_stream("lag_one_cov").present):
        shared, lag_one = Matrix.new(n, q), Matrix.new(n, n)
        multiply(shared, basis, A[:, :q])
        for j in span(0, q):
            scale_column(shared, j, weights[j])
        multiply(lag_one, later, shared.h)
        _stream("lag_one_cov").at(*at, n, n).assign(lag_one)
    narrow = _stream("latent_width")
    width = q if target().unrolled else if_less(0, narrow.length(0), narrow.length(0), q)
    replace(_stream("latent_root").at(*at, q, q), columns=width).load(A[:, q:])
    w[:q].assign(weights)
    w[q:].assign(_stream("latent_weights").at(*at, q))
    rotate(Sweep(A, w, 0, q, 0, 0, q + width))
    M.assign(A[:, :q])
    if rotate.is_weighted:
        weights.assign(w[:q])
    moved, shift = Matrix.new(q), _stream("latent_shift").at(*at, q)
    multiply(moved, B, mu)
    for i in span(0, q):
        mu[i] = moved[i] + shift[i]
    multiply(moved[:n].marked(padded=True), basis, mu)
    multiply(later, basis, M.marked(lower=True))
    with when(_stream("smoothed_mean").present):
        predicted, smoothed = (_stream(f"{s}_mean").at(*at, n) for s in ("predicted", "smoothed"))
        for i in span(0, n):
            smoothed[i] = predicted[i] + moved[i]
    with when(_stream("smoothed_root").present):
        root, root_weights = compressed(rotate, (later, weights)) if diffuse else (later, weights)
        _stream("smoothed_root").at(*at, n, n).assign(root)
        with when(_stream("smoothed_weights").present):
            _stream("smoothed_weights").at(*at, n).assign(root_weights)
