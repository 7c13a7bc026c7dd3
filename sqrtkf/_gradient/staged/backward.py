"""The gradient of the log-likelihood, in one pass back over the filter's factors.

r and N are the smoother's: the smoothed mean is x + P r, and its covariance P - P N P. With a
diffuse start the gradient is an average over δ, for which the mean has k - 1 companions.
Means are held as the k rows of a matrix, so that F is only ever multiplied from the right.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqrtkf_kernels.linalg import divide_right, set_identity
from sqrtkf_kernels.sparse import Lists
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Record,
    Size,
    backwards,
    larger,
    rolled,
    select,
    span,
    strips,
    target,
    when,
)
from sqrtkf_kernels.weights import scale_column

from .._loop.context import each_series
from .._loop.signature import BY_COLUMNS, INTEGERS, SCALAR, STRIDED, WORKING, Signature
from ..arrays._algebra import Sources, Term

SUMS = ("dF", "dH", "dc", "dd", "dR", "dW", "dV")
"""The gradients of R and of G Q G' are half dR and dW, and that of G S is dV'.

dF, dH and dW are for some columns only. One with an axis for the steps is not summed over them.
"""
ADJOINT_LOOP = Signature(
    members=INTEGERS,
    first_state=SCALAR,
    first_noisy=SCALAR,
    pattern=INTEGERS,
    y=STRIDED,
    F=WORKING,
    H=WORKING,
    **dict.fromkeys(("c", "d", "whitened", "predicted_mean", "means", "r", "N"), BY_COLUMNS),
    **dict.fromkeys(("innovation_root", "innovation_weights", "predictor_root"), BY_COLUMNS),
    **dict.fromkeys(("predicted_root", "predicted_weights", *SUMS), BY_COLUMNS),
)
_stream = ADJOINT_LOOP.stream


@dataclass(frozen=True)
class AdjointVariant:
    weighted: bool
    sparse: bool
    """"pattern" lists the entries of F by columns, and then by rows."""
    sizes: tuple[int, int, int] | None
    """n, p and k, in specialised code."""


class _Step:
    """The model and the filter's factors at one step. It is the clock of their terms."""

    def __init__(
        self, variant: AdjointVariant, series: Size, index: Size, is_first: Condition
    ) -> None:
        self._variant, self._at, self._is_first = variant, (series, index), is_first
        self.n, self.p, self.k = n, p, _ = _sizes(variant)
        self.F, self.H = self.input("F", n, n), self.input("H", p, n)
        self.Reh, self.K = self.load("innovation_root", p, p), self.load("predictor_root", n, p)
        self.y = self.record("y", p)

    @contextmanager
    def if_changed(self, sources: Sources) -> Iterator[None]:
        changed: Condition = sources is None or self._is_first
        for name in sorted(sources or ()):
            changed = changed | (_stream(name).length(1) > 1)
        with when(changed) if sources is not None else nullcontext():
            yield

    def record(self, name: str, rows: Size, columns: Size = 1) -> Record:
        return _stream(name).at(*self._at, rows, columns)

    def input(self, name: str, rows: Size, columns: Size = 1) -> Term:
        fill = self.record(name, rows, columns).load
        return Term.computed(self, frozenset({name}), rows, columns, fill)

    def load(self, name: str, rows: Size, columns: Size = 1) -> Term:
        return Term(self, self.record(name, rows, columns).load())

    def weight(self, name: str, length: Size, j: Size) -> Any:
        return self.record(name, length)[j] if self._variant.weighted else 1.0

    def clear_missing(self, M: Matrix) -> None:
        """In the columns of outputs that y lacks."""
        for j in span(0, self.p):
            for rows in strips(0, M.rows, 1):
                M[rows, j] = select(self.y[j].is_nan(), 0.0, M[rows, j])

    def times_F(self, A: Term, transposed: bool = False) -> Term:
        if not self._variant.sparse:
            return A @ (self.F.h if transposed else self.F)
        F, lists = (self.F.h if transposed else self.F).matrix, Lists(_stream("pattern").data)
        out = Matrix.new(A.matrix.rows, self.n)
        for rows in strips(0, out.rows):
            for j in span(0, self.n):
                total = Cell(rows.zero())
                for _, i in lists.enumerate(j + self.n * transposed):
                    total.value += A.matrix[rows, i] * F[i, j]
                out[rows, j] = total.value
        return Term(self, out)


def _sizes(variant: AdjointVariant) -> tuple[Size, Size, Size]:
    H = _stream("H")
    return variant.sizes or (H.length(3), H.length(2), _stream("whitened").length(3))


def means_loop(variant: AdjointVariant) -> None:
    """Carry the k means forward, and store them and their whitened innovations."""
    n, p, k = _sizes(variant)
    for series in each_series(_stream("members")):
        carried = _stream("means").at(series, 0, k, n)
        with rolled():
            means = carried.load()
        for index in span(0, _stream("y").length(1)):
            step = _Step(variant, series, index, index == 0)
            x, c, d = Term(step, means), step.input("c", n).matrix, step.input("d", p).matrix
            with when(_stream("predicted_mean").present):
                step.record("predicted_mean", k, n).assign(means)
            e = -(x @ step.H.h)
            for j in span(0, p):
                e.matrix[0, j] += step.y[j] - d[j]
            step.clear_missing(e.matrix)
            divide_right(e.matrix.flipped(False, True), step.Reh.matrix.h.flipped(True, True))
            step.record("whitened", k, p).assign(e.matrix)
            moved = (step.times_F(x, transposed=True) + e @ step.K.h).matrix
            # The companions die away, and subnormal numbers are slow.
            least = float(target().limits.tiny) / target().eps
            for j in span(0, n):
                for rows in strips(0, k, 1):
                    means[rows, j] = select(moved[rows, j].abs1() < least, 0.0, moved[rows, j])
                means[0, j] += c[j]
        with rolled():
            carried.assign(means)


class _Sum:
    def __init__(self, name: str, series: Size, rows: Size, columns: Size) -> None:
        self._stream, self._series = _stream(name), series
        self._total = Matrix.new(rows, columns, cold=True)
        self.is_wanted = self._stream.present
        with rolled():
            self._total.fill(0.0)

    def add(self, index: Size, term: Matrix) -> None:
        total = self._total
        for j in span(0, total.columns):
            for i in strips(0, total.rows, 1) if term.by_columns else span(0, total.rows):
                total[i, j] += term[i, j]
        with when(self._stream.length(1) > 1):
            self.flush(index)

    def flush(self, index: Size = 0) -> None:
        total = self._total
        with when(self.is_wanted), rolled():
            out = self._stream.at(self._series, index, total.rows, total.columns)
            for j in span(0, total.columns):
                for i in span(0, total.rows):
                    out[i, j] += total[i, j]
            total.fill(0.0)


def _columns(first: str, n: Size, *names: str) -> slice:
    """The columns that these sums are for. Code that is written out takes them all."""
    if target().unrolled:
        return slice(0, n)
    start = ADJOINT_LOOP.scalar(first)
    counts = [_stream(name).length(3) for name in names]
    return slice(start, start + larger(counts[0], counts[-1]))


def adjoint_loop(variant: AdjointVariant) -> None:
    n, p, k = _sizes(variant)
    states, noisy = _columns("first_state", n, "dF", "dH"), _columns("first_noisy", n, "dW")
    some, few = (part.stop - part.start for part in (states, noisy))
    shapes = (some, n), (some, p), (1, n), (1, p), (p, p), (few, n), (n, p)
    for series in each_series(_stream("members")):
        records = _stream("r").at(series, 0, k, n), _stream("N").at(series, 0, n, n)
        with rolled():
            r, N = (record.load() for record in records)
        sums = {name: _Sum(name, series, *shape) for name, shape in zip(SUMS, shapes, strict=True)}
        steps = _stream("y").length(1)
        for index in backwards(0, steps):
            step = _Step(variant, series, index, index == steps - 1)
            _step_back(
                step, Term(step, r), Term(step, N), partial(_add, sums, index), states, noisy
            )
        for each in sums.values():
            each.flush()
        with rolled():
            for record, values in zip(records, (r, N), strict=True):
                record.assign(values)


def _add(sums: dict[str, _Sum], index: Size, **terms: Callable[[], Term]) -> None:
    for name, term in terms.items():
        with when(sums[name].is_wanted):
            sums[name].add(index, term().matrix)


def _step_back(
    step: _Step, r: Term, N: Term, add: Callable[..., None], states: slice, noisy: slice
) -> None:
    n, p, k, H = step.n, step.p, step.k, step.H
    inverse, Kp, e = Term(step, Matrix.new(p, p)), step.K, step.load("whitened", k, p)
    set_identity(inverse.matrix)
    for M in (inverse.matrix, Kp.matrix):
        divide_right(M, step.Reh.matrix)
    for M in (inverse.matrix, e.matrix):
        step.clear_missing(M)
    weighted = Term(step, inverse.matrix.h.copy())
    for j in span(0, p):
        scale_column(weighted.matrix, j, 1.0 / step.weight("innovation_weights", p, j))
    W, u, NK = weighted @ inverse, e @ weighted.h - r @ Kp, N @ Kp
    LN = Term(step, (step.times_F(N) - NK @ H).matrix.h.copy())
    Z = H.h @ W - LN @ Kp
    earlier = u @ H + step.times_F(r)
    add(
        dc=lambda: r.viewing(r.matrix.row(0)),
        dd=lambda: u.viewing(u.matrix.row(0)),
        dR=lambda: u.h @ u - W - Kp.h @ NK,
        dW=lambda: r.viewing(r.matrix[:, noisy]).h @ r - N.viewing(N.matrix[noisy]),
        dV=lambda: r.h @ u + NK,
    )
    with when(_stream("predicted_root").present):
        root = step.load("predicted_root", n, n)
        rows = Term(step, root.matrix[states].copy())
        for j in span(0, n):
            scale_column(rows.matrix, j, step.weight("predicted_weights", n, j))
        P, x = rows @ root.h, step.load("predicted_mean", k, n)
        smoothed = P @ earlier.h + Term(step, x.matrix[:, states].h.copy())
        add(dF=lambda: smoothed @ r - P @ LN, dH=lambda: smoothed @ u - P @ Z)
    N.matrix.assign((step.times_F(LN) + Z @ H).matrix)
    r.matrix.assign(earlier.matrix)
