"""The kernel of a compiled call: it reads the caller's objects, and runs a time loop on them.

It accepts only what is clearly right. Anything else is left `UNREAD`, for Python to explain.
"""

from __future__ import annotations

from enum import IntEnum, StrEnum, auto

from sqrtkf_kernels.cholesky import Verdict, cholesky, tolerance_for
from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Int,
    Matrix,
    Record,
    Stream,
    as_real,
    integer_argument,
    larger,
    negate,
    rarely,
    select,
    span,
    stop,
    stop_unless_zero,
    target,
    total,
    when,
)
from sqrtkf_kernels.staging.python import Given, run_bound
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT

from ..._loop.arguments import INPUTS
from ..._loop.signature import DOUBLE, INTEGERS, SCALAR, WORKING, Signature
from ..._loop.triangles import rounding_level, zero_if_finite


class CallKind(StrEnum):
    UPDATE = auto()
    PREDICT = auto()
    STEP = auto()


class LiveStatus(IntEnum):
    """What a call can give beside zero and the time loop's failures. Neither changes the filter."""

    REFUSED = 100  # by the gate
    UNREAD = 101


ARGUMENTS = {
    CallKind.UPDATE: ("y", "H", "R", "d", "gate"),
    CallKind.PREDICT: ("F", "Q", "G", "c"),
    CallKind.STEP: ("y",),
}
"""The Python objects that each kind of call takes, in their order."""
_MOST_ARGUMENTS = max(len(names) for names in ARGUMENTS.values())

DEFAULTS = (*INPUTS, "GQ")
"""What the model supplies where a call gives None. "GQ" is the n × n lower factor of G Q G'."""

LIVE_CALL = Signature(
    **{f"argument_{k}": SCALAR for k in range(_MOST_ARGUMENTS)},  # written anew in each call
    links=INTEGERS,  # the `Call.addresses` of the time loop, and then any of `reduce_noise`
    is_in_blocks=SCALAR,  # the loop may be `update_in_blocks`
    is_factor=SCALAR,
    has_G=SCALAR,
    known=INTEGERS,  # the `known_objects`
    clock=INTEGERS,
    varies=INTEGERS,  # for each of the `DEFAULTS`, whether it changes from step to step
    loglik=DOUBLE,
    last_loglik=DOUBLE,
    gained=DOUBLE,  # the time loop's own "loglik"
    squares=DOUBLE,  # where the time loop leaves the squared norm of the standardised innovation
    covariance=WORKING,  # room for R or Q as it is given
    estimate=WORKING,  # the filter state's buffer
    backup=WORKING,  # room for a copy of that
    y=WORKING,  # this and the matrices are the buffers that the time loop reads
    **dict.fromkeys(DEFAULTS, WORKING),
    **{f"default_{name}": WORKING for name in DEFAULTS},
)

_LOOP, _REDUCER = range(2)
"""The calls in "links"."""

_stream = LIVE_CALL.stream
_integer = LIVE_CALL.scalar


def _vector(name: str) -> Record:
    stream = _stream(name)
    return stream.at(0, 0, stream.length(2))


def _buffer(name: str) -> Record:
    if name in ("y", "c", "d"):
        return _vector(name)
    stream = _stream(name)
    return stream.at(0, 0, stream.length(2), stream.length(3))


def _require(condition: Condition) -> None:
    with rarely(negate(condition)):
        stop(int(LiveStatus.UNREAD))


def _require_finite(M: Record) -> None:
    probe = Cell(0.0)  # zero times NaN or infinity is NaN
    for i in span(0, M.rows):
        for j in span(0, M.columns):
            probe.value += zero_if_finite(M[i, j].abs1())
    _require(probe.value == 0.0)


def status_of(links: Stream, which: int) -> Int:
    """Make one of the bound calls whose addresses are in `links`."""
    addresses = links.at(0, 0, links.length(2))
    return run_bound(addresses[2 * which], addresses[2 * which + 1])


def _run(which: int) -> None:
    stop_unless_zero(status_of(_stream("links"), which))


def _add_loglik() -> None:
    """The time loop has added that of its step to "gained", which began as zero."""
    gained = _stream("gained").at(0, 0, 1)[0]
    _stream("last_loglik").at(0, 0, 1)[0] = gained
    _stream("loglik").at(0, 0, 1)[0] += gained


class _Reader:
    """Fills the buffers from the call's arguments, or from the model where those are None."""

    def __init__(self, kind: CallKind) -> None:
        known = _stream("known")
        self.given = {name: Given(k, known) for k, name in enumerate(ARGUMENTS[kind])}
        self.clock = _stream("clock").at(0, 0, 1)

    def read_y(self) -> None:
        _require(self.given["y"].copy_to(_buffer("y")))

    def read_default(self, name: str, out: Record) -> None:
        stream = _stream(f"default_{name}")
        time = self.clock[0]
        varies = _stream("varies").at(0, 0, len(DEFAULTS))[DEFAULTS.index(name)] > 0
        _require(stream.present & (negate(varies) | (time < stream.length(1))))
        default = stream.at(0, time, out.rows, out.columns)
        for i in span(0, out.rows):
            for j in span(0, out.columns):
                out[i, j] = default[i, j]

    def read_matrix(self, name: str) -> None:
        given = self.given[name]
        out = _buffer(name)
        with when(given.is_none):
            self.read_default(name, out)
        with when(negate(given.is_none)):
            _require(given.copy_to(out))
            _require_finite(out)

    def read_covariance(self, name: str, *, may_be_singular: bool) -> None:
        """Its buffer gets the lower factor."""
        given = self.given[name]
        out = _buffer(name)
        as_given = _buffer("covariance")
        with when(given.is_none):
            self.read_default(name, out)
        with when(negate(given.is_none)):
            _require(given.copy_to(as_given, diagonal=True))
            _require_finite(as_given)
            with when(_integer("is_factor") == 0):
                _factor_covariance(out, as_given, may_be_singular)
            with when(_integer("is_factor") > 0):
                _copy_factor(out, as_given, may_be_singular)


def _factor_covariance(out: Record, covariance: Record, may_be_singular: bool) -> None:
    is_single = target().real_bytes == 4
    verdict = cholesky(out, covariance, as_real(tolerance_for(is_single)))
    worst = Verdict.SOME_ZERO if may_be_singular else Verdict.DEFINITE
    _require(verdict <= int(worst))


def _copy_factor(out: Record, L: Record, may_be_singular: bool) -> None:
    """L must be lower triangular already, with a real diagonal that is not negative."""
    for i in span(0, L.rows):
        row_size = total(0, L.rows, lambda j, i=i: L[i, j].abs1(), as_real(0.0))  # type: ignore[misc]
        pivot = L[i, i].real
        _require((L[i, i] - pivot.abs1()).abs1() == 0.0)  # the diagonal entry is its own size
        if not may_be_singular:
            _require(pivot > rounding_level(L.rows) * row_size)
        for j in span(0, L.rows):
            _require((j <= i) | (L[i, j].abs1() == 0.0))
            out[i, j] = L[i, j]


def live_call(kind: CallKind, reduced: bool) -> None:
    """If `reduced`, the time loop of a prediction reads "GQ" in the place of G and Q."""
    reader = _Reader(kind)
    _stream("gained").at(0, 0, 1)[0] = as_real(0.0).to_double()
    match kind:
        case CallKind.UPDATE:
            reader.read_y()
            reader.read_matrix("H")
            reader.read_matrix("d")
            reader.read_covariance("R", may_be_singular=False)
            _run_loop_behind_gate(reader.given["gate"])
        case CallKind.PREDICT:
            reader.read_matrix("F")
            reader.read_matrix("c")
            if reduced:
                _read_reduced_noise(reader)
            else:
                reader.read_covariance("Q", may_be_singular=True)
                reader.read_matrix("G")
            _run(_LOOP)
            reader.clock[0] += 1
        case CallKind.STEP:
            reader.read_y()
            _run(_LOOP)
            _add_loglik()
            reader.clock[0] += 1


def _read_reduced_noise(reader: _Reader) -> None:
    """Fill "GQ". Without a G, that and Q are one buffer."""
    is_default = reader.given["Q"].is_none & reader.given["G"].is_none
    with when(is_default):
        reader.read_default("GQ", _buffer("GQ"))
    with when(negate(is_default)):
        reader.read_covariance("Q", may_be_singular=True)
        with when(_integer("has_G") > 0):
            reader.read_matrix("G")
            _run(_REDUCER)


def _run_loop_behind_gate(gate: Given) -> None:
    """The loop works in place, so a gate or a failed block needs a copy to go back to."""
    estimate = _vector("estimate")
    backup = _vector("backup")
    squares = _stream("squares").at(0, 0, 1)
    is_float, limit = gate.number()
    has_gate = negate(gate.is_none)
    _require(gate.is_none | (is_float & (limit >= 0.0)))
    has_backup = has_gate | (_integer("is_in_blocks") > 0)
    with when(has_backup):
        backup.assign(estimate)
    failure = status_of(_stream("links"), _LOOP)
    with when((failure != 0) | (has_gate & (squares[0] > limit))):
        with when(has_backup):
            estimate.assign(backup)
        stop(select(failure != 0, failure, int(LiveStatus.REFUSED)))
    _add_loglik()


def reduce_noise() -> None:
    """Triangularize G Qh, which gives the lower factor of G Q G'.

    The arguments are G, the factor Qh of Q, room for the result, and the address of a rotator.
    """
    G, Qh, out = (Stream(k) for k in range(3))
    n, m = G.length(2), G.length(3)
    A = Matrix.new(n, larger(n, m))
    A.fill(0.0)
    multiply(A[:, :m], G.at(0, 0, n, m).load(), Qh.at(0, 0, m, m).load())
    rotate = Rotate(Link(weighted=False, rotator=None), integer_argument(3))
    pivot_rows = select(m < n, m, n)
    rotate(Sweep(A, UNIT, row=0, count=pivot_rows, pivot=0, first=0, last=m))
    out.at(0, 0, n, n).assign(A[:, :n])
