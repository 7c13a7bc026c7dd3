"""The backward pass of the smoother, which inverts neither P nor F.

The prediction error is basis · η, where the basis is the predicted factor and then any flat
directions. The forward pass stored η = a + B η+ + C ν, in which no data sees ν. Given all the
data, η has the mean `mu` and the factor M.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Condition,
    Matrix,
    Record,
    Size,
    backwards,
    if_less,
    rolled,
    span,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import scale_column

from .arguments import OUTPUTS
from .context import each_series, prefetcher
from .signature import INTEGERS, REAL, SCALAR, WORKING, Signature
from .triangles import square_factor

TAPE = (
    "predicted_mean", "predicted_root", "predicted_flat",
    "latent_shift", "latent_carry", "latent_root", "latent_weights",
)  # fmt: skip
"""The outputs of the forward pass that the backward pass reads."""
SMOOTHED = ("smoothed_mean", "smoothed_root", "smoothed_weights", "lag_one_cov")
BACKWARD_STATE = {"mu": WORKING, "M": WORKING, "M_weights": REAL, "later": WORKING}
"""What is carried from call to call: the fields of `_Posterior`."""

BACKWARD_LOOP = Signature(
    members=INTEGERS,
    rotator=SCALAR,
    # If it is given, its length is how many columns of C are not zero. A launch binds only arrays.
    latent_width=WORKING,
    **BACKWARD_STATE,
    **{name: OUTPUTS[name].argument for name in (*TAPE, *SMOOTHED)},
)
_stream = BACKWARD_LOOP.stream


class _Posterior(NamedTuple):
    """Of the η of the step that was smoothed last."""

    mu: Matrix
    M: Matrix
    M_weights: Matrix
    later: Matrix
    """basis · M, which is the factor of that step's smoothed state."""


def backward_loop(link: Link, diffuse: bool, size: int | None) -> None:
    """Specialised code knows the `size` of the state."""
    rotate = Rotate(link, BACKWARD_LOOP.scalar("rotator"))
    n = size or _stream("predicted_mean").length(2)
    q = _stream("latent_shift").length(2) if diffuse else n
    shapes = {"mu": (q, 1), "M": (q, q), "M_weights": (q, 1), "later": (n, q)}
    for series in each_series(_stream("members")):
        records = [_stream(name).at(series, 0, *shapes[name]) for name in _Posterior._fields]
        with rolled():
            posterior = _Posterior(*(record.load() for record in records))
        for index in backwards(0, _stream("predicted_mean").length(1)):
            _Step(rotate, series, index, posterior).smooth(diffuse)
        with rolled():
            for record, values in zip(records, posterior, strict=True):
                record.assign(values)


class _Step:
    """Turns the posterior of η+ into that of η, in place, and stores the smoothed state."""

    def __init__(self, rotate: Rotate, series: Size, index: Size, posterior: _Posterior) -> None:
        self._rotate, self._series, self._index = rotate, series, index
        self._posterior = posterior
        self._n, self._q = posterior.later.rows, posterior.later.columns

    def _record(self, name: str, rows: Size, columns: Size = 1) -> Record:
        return _stream(name).at(self._series, self._index, rows, columns)

    def smooth(self, diffuse: bool) -> None:
        n, q = self._n, self._q
        basis = Matrix.new(n, q)
        B = self._record("latent_carry", q, q).load()
        self._record("predicted_root", n, n).load(basis[:, :n])
        if diffuse:
            self._record("predicted_flat", n, q - n).load(basis[:, n:])
        basis = basis.marked(lower=not diffuse)

        self._update_factor(basis, B)
        correction = self._update_mean(basis, B)
        multiply(self._posterior.later, basis, self._posterior.M.marked(lower=True))

        with when(_is_wanted("smoothed_mean")):
            self._store_mean(correction)
        with when(_is_wanted("smoothed_root")):
            self._store_factor(diffuse)

    def _update_factor(self, basis: Matrix, B: Matrix) -> None:
        """[B M+, C] Θ = [M, 0]"""
        q, M, weights = self._q, self._posterior.M, self._posterior.M_weights
        A = Matrix.new(q, 2 * q)
        w = self._rotate.weights(2 * q)
        multiply(A[:, :q], B, M.marked(lower=True))
        with when(_is_wanted("lag_one_cov")):
            self._store_lag_one(basis, A[:, :q])
        width = _width_of_C(q)
        replace(self._record("latent_root", q, q), columns=width).load(A[:, q:])
        w[:q].assign(weights)
        w[q:].assign(self._record("latent_weights", q))
        tape = [_stream(name) for name in ("latent_carry", "latent_root", "predicted_root")]
        fetch = prefetcher(tape, self._series, self._index - 1, size=q)
        self._rotate(Sweep(A, w, row=0, count=q, pivot=0, first=0, last=q + width, meanwhile=fetch))
        M.assign(A[:, :q])
        if self._rotate.is_weighted:
            weights.assign(w[:q])

    def _update_mean(self, basis: Matrix, B: Matrix) -> Matrix:
        """mu = a + B mu+. Gives basis · mu, by which smoothing moves the predicted mean."""
        mu = self._posterior.mu
        product = Matrix.new(self._q)
        a = self._record("latent_shift", self._q)
        multiply(product, B, mu)
        for i in span(0, self._q):
            mu[i] = product[i] + a[i]
        multiply(product[: self._n].marked(padded=True), basis, mu)
        return product

    def _store_lag_one(self, basis: Matrix, BM: Matrix) -> None:
        """cov(x+, x) = (basis+ M+) diag(weights) (basis B M+)'"""
        n, q = self._n, self._q
        shared = Matrix.new(n, q)
        lag_one = Matrix.new(n, n)
        multiply(shared, basis, BM)
        for j in span(0, q):
            scale_column(shared, j, self._posterior.M_weights[j])
        multiply(lag_one, self._posterior.later, shared.h)
        self._record("lag_one_cov", n, n).assign(lag_one)

    def _store_mean(self, correction: Matrix) -> None:
        predicted = self._record("predicted_mean", self._n)
        smoothed = self._record("smoothed_mean", self._n)
        for i in span(0, self._n):
            smoothed[i] = predicted[i] + correction[i]

    def _store_factor(self, diffuse: bool) -> None:
        root, weights = self._posterior.later, self._posterior.M_weights
        if diffuse:  # it has more columns than rows
            root, weights = square_factor(self._rotate, (root, weights))  # type: ignore[assignment]
        self._record("smoothed_root", self._n, self._n).assign(root)
        with when(_is_wanted("smoothed_weights")):
            self._record("smoothed_weights", self._n).assign(weights)


def _is_wanted(output: str) -> Condition:
    return _stream(output).present


def _width_of_C(q: Size) -> Size:
    """Its columns that are not zero. Code that is written out takes them all."""
    if target().unrolled:
        return q
    given = _stream("latent_width").length(0)
    return if_less(0, given, given, q)
