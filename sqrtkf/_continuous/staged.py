"""The kernel that gives F, c and the factor of Q for each dt. series.py has the mathematics."""

from __future__ import annotations

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Size,
    as_real,
    larger,
    maximum,
    negate,
    rarely,
    select,
    smaller,
    sources,
    span,
    split_exponent,
    stop,
    strips,
    total,
)
from sqrtkf_kernels.staging.reals import Real
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT

from .._loop.signature import DOUBLE, SCALAR, WORKING, Signature
from .._loop.triangles import zero_if_finite

SPARE_TERMS = 17
"""An entry's series may begin as late as term n. With ‖A‖ h ≤ 1/2, so many more reach rounding."""
_NEGLIGIBLE = 2.0**-64
"""As a share of an entry's first term."""

DISCRETISATION = Signature(
    rotator=SCALAR,
    is_exact=SCALAR,  # this and the next four are the fields of a `TaylorSeries`
    unit=DOUBLE,
    motion=WORKING,
    noise=WORKING,
    legendre=DOUBLE,
    dt=DOUBLE,  # this and the results have an entry for each interval
    F=WORKING,
    Qh=WORKING,
    c=WORKING,
)

_stream = DISCRETISATION.stream


class _Step:
    """One interval's [F, c] in `motion`, and its factor of Q in the first n columns of `noise`."""

    def __init__(self) -> None:
        terms = _stream("noise")
        self.terms = terms.length(1)
        self.n = n = terms.length(2)
        self.m = terms.length(3)
        self.motion = Matrix.new(n, n + 1)
        self.noise = Matrix.new(n, larger(2 * n, self.terms * self.m))
        self._product = Matrix.new(n, n + 1)
        link = Link(weighted=False, rotator=None)
        self._rotate = Rotate(link, DISCRETISATION.scalar("rotator"))

    def terms_needed(self, s: Real) -> Size:
        """A shorter step needs fewer, since term k is at most (s / 2)^k / k! of the first."""
        count = Cell(self.n + 1)
        share = Cell(1.0)
        for k in span(1, larger(self.terms - self.n, 1)):
            share.value = share.value * s / as_real(2 * k)
            count.value = select(share.value > _NEGLIGIBLE, count.value + 1, count.value)
        return smaller(count.value, self.terms)

    def sum_motion(self, h: Real, s: Real, count: Size) -> None:
        """By Horner's rule."""
        n, motion = self.n, self.motion
        motion.fill(0.0)
        for done in span(0, count):
            term = _stream("motion").at(0, count - 1 - done, n, n + 1)
            for i in span(0, n):
                for j in span(0, n + 1):
                    motion[i, j] = motion[i, j] * s + term[i, j]
        for i in span(0, n):
            motion[i, n] = motion[i, n] * h

    def sum_noise(self, h: Real, s: Real, count: Size) -> None:
        n, m, noise = self.n, self.m, self.noise
        noise[:, :n].fill(0.0)  # there may be fewer than n columns
        scale = Cell(h.sqrt())
        for k in span(0, count):
            term = _stream("noise").at(0, k, n, m)
            for j in span(0, m):
                for i in span(0, n):
                    noise[i, k * m + j] = term[i, j] * scale.value
            scale.value = scale.value * s
        self._to_legendre(count)
        self._triangularize(columns=larger(count * m, n))

    def _to_legendre(self, count: Size) -> None:
        """From the coefficients of τ^k to the C[j]. It works in place, as C[j] needs only k ≥ j."""
        m, noise = self.m, self.noise
        legendre = _stream("legendre").at(0, 0, self.terms, self.terms)
        for j in span(0, count):
            for column in span(0, m):
                for rows in strips(0, self.n, most=1):
                    noise[rows, j * m + column] = total(
                        j,
                        count,
                        lambda k: noise[rows, k * m + column] * legendre[k, j],  # noqa: B023
                        rows.zero(),
                    )

    def double(self) -> None:
        """L L' ← L L' + (F L) (F L)', c ← F c + c and F ← F F."""
        n, product = self.n, self._product
        F = self.motion[:, :n]
        multiply(self.noise[:, n : 2 * n], F, self.noise[:, :n])
        self._triangularize(columns=2 * n)
        multiply(product, F, self.motion)
        for i in span(0, n):
            product[i, n] = product[i, n] + self.motion[i, n]
        self.motion.assign(product)

    def _triangularize(self, columns: Size) -> None:
        self._rotate(Sweep(self.noise, UNIT, row=0, count=self.n, pivot=0, first=0, last=columns))

    def store(self, place: Size) -> Real:
        """Gives zero if all is finite, and otherwise NaN."""
        n = self.n
        F, Qh = (_stream(name).at(0, place, n, n) for name in ("F", "Qh"))
        c = _stream("c").at(0, place, n)
        probe = Cell(0.0)
        for i in span(0, n):
            c[i] = self.motion[i, n]
            probe.value += zero_if_finite(c[i].abs1())
            for j in span(0, n):
                F[i, j] = self.motion[i, j]
                Qh[i, j] = self.noise[i, j]
                probe.value += zero_if_finite(F[i, j].abs1() + Qh[i, j].abs1())
        return probe.value  # type: ignore[no-any-return]


def _halvings(s: Real) -> Size:
    """How often s must be halved to come below 1."""
    _, exponent = split_exponent(maximum(s, as_real(0.5)))
    return select(DISCRETISATION.scalar("is_exact") > 0, 0, exponent.to_int() + 1)  # type: ignore[no-any-return]


def discretisation() -> None:
    """It stops with status 1 at a dt that is negative or not finite, or that overflows."""
    step = _Step()
    unit = _stream("unit").at(0, 0, 1)[0]
    intervals = _stream("dt")
    for place in span(0, intervals.length(1)):
        dt = intervals.at(0, place, 1)[0]
        with rarely(negate((dt >= 0.0) & dt.is_finite())):
            stop(1)

        # Scaling and squaring.
        halvings = _halvings(dt / unit)
        h = Cell(dt)
        for _ in span(0, halvings):
            h.value = h.value * 0.5
        s = h.value / unit
        count = step.terms_needed(s)
        step.sum_motion(h.value, s, count)
        step.sum_noise(h.value, s, count)
        for _ in span(0, halvings):
            step.double()

        with rarely(step.store(place).is_nan()):
            stop(1)


sources.watch(__name__)
