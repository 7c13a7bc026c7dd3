"""One call of a live filter: take in the caller's matrices, and run a step that is bound to them.

It only ever accepts what is plainly right. Anything else is left `UNREAD` for Python to explain.
"""

from __future__ import annotations

from enum import IntEnum

from sqrtkf_kernels.cholesky import Verdict, cholesky, tolerance_for
from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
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
    target,
    total,
    when,
)
from sqrtkf_kernels.staging.python import Given, run_bound
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT

from .._loop.signature import DOUBLE, INTEGERS, SCALAR, WORKING, Signature
from .._loop.triangles import rounding_level

GIVEN = {"update": ("y", "H", "R", "d", "gate"), "predict": ("F", "Q", "G", "c"), "step": ("y",)}
SLOTS = 5
_MATRICES = ("F", "G", "H", "R", "Q", "c", "d")
LIVE_CALL = Signature(
    **{f"slot_{k}": SCALAR for k in range(SLOTS)},
    **dict.fromkeys(("function", "words", "mixer", "mixer_words", "is_factor", "has_G"), SCALAR),
    **dict.fromkeys(("known", "clock", "per_step"), INTEGERS),
    **dict.fromkeys(("loglik", "squares"), DOUBLE),
    **dict.fromkeys(("covariance", "state", "backup", "y", *_MATRICES, "mixed"), WORKING),
    **{f"own_{name}": WORKING for name in (*_MATRICES, "mixed")},
)
"""The step reads y and the matrices. Those named "own" are the model's, for what is not given."""


class LiveStatus(IntEnum):
    """Beside zero, and the step's own failures."""

    REFUSED = 100
    UNREAD = 101


_stream = LIVE_CALL.stream
_integer = LIVE_CALL.scalar


def _whole(name: str) -> Record:
    stream = _stream(name)
    return stream.at(0, 0, stream.length(2), 1 if name in ("y", "c", "d") else stream.length(3))


def _require(condition: Condition) -> None:
    with rarely(negate(condition)):
        stop(int(LiveStatus.UNREAD))


def _require_finite(M: Record) -> None:
    probe = Cell(0.0)
    for i in span(0, M.rows):
        for j in span(0, M.columns):
            probe.value += M[i, j].abs1() * 0.0
    _require(probe.value == 0.0)


def _run(function: str, words: str) -> None:
    status = run_bound(_integer(function), _integer(words))
    with rarely(status != 0):
        stop(status)


class _Reader:
    def __init__(self, kind: str) -> None:
        known = _stream("known")
        self.given = {name: Given(k, known) for k, name in enumerate(GIVEN[kind])}
        self.clock = _stream("clock").at(0, 0, 1)

    def own(self, name: str, out: Record) -> None:
        stream, time = _stream(f"own_{name}"), self.clock[0]
        varies = _stream("per_step").at(0, 0, 8)[(*_MATRICES, "mixed").index(name)] > 0
        _require(stream.present & (negate(varies) | (time < stream.length(1))))
        own = stream.at(0, time, out.rows, out.columns)
        for i in span(0, out.rows):
            for j in span(0, out.columns):
                out[i, j] = own[i, j]

    def matrix(self, name: str) -> None:
        given, out = self.given[name], _whole(name)
        with when(given.is_none):
            self.own(name, out)
        with when(negate(given.is_none)):
            _require(given.copy_to(out))
            _require_finite(out)

    def covariance(self, name: str, worst: Verdict) -> None:
        """Leave its lower factor."""
        given, out, held = self.given[name], _whole(name), _whole("covariance")
        with when(given.is_none):
            self.own(name, out)
        with when(negate(given.is_none)):
            _require(given.copy_to(held, diagonal=True))
            _require_finite(held)
            with when(_integer("is_factor") == 0):
                verdict = cholesky(out, held, as_real(tolerance_for(target().real_bytes == 4)))
                _require(verdict <= int(worst))
            with when(_integer("is_factor") > 0):
                _take_factor(out, held, worst)


def _take_factor(out: Record, L: Record, worst: Verdict) -> None:
    for i in span(0, L.rows):
        size = total(0, L.rows, lambda j, i=i: L[i, j].abs1(), as_real(0.0))  # type: ignore[misc]
        pivot = L[i, i].real
        _require((L[i, i] - pivot.abs1()).abs1() == 0.0)
        _require(worst is Verdict.SOME_ZERO or pivot > rounding_level(L.rows) * size)
        for j in span(0, L.rows):
            _require((j <= i) | (L[i, j].abs1() == 0.0))
            out[i, j] = L[i, j]


def live_call(kind: str, reduced: bool) -> None:
    reader = _Reader(kind)
    if kind != "predict":
        _require(reader.given["y"].copy_to(_whole("y")))
    if kind == "update":
        reader.matrix("H")
        reader.matrix("d")
        reader.covariance("R", Verdict.DEFINITE)
        _update(reader.given["gate"])
        return
    if kind == "predict":
        reader.matrix("F")
        reader.matrix("c")
        _read_noise(reader, reduced)
    _run("function", "words")
    reader.clock[0] += 1


def _read_noise(reader: _Reader, reduced: bool) -> None:
    """A `reduced` step wants the triangle of G Qh. Without a G, "mixed" and Q are one array."""
    is_own = reduced and reader.given["Q"].is_none & reader.given["G"].is_none
    with when(is_own):
        reader.own("mixed", _whole("mixed"))
    with when(negate(is_own)):
        reader.covariance("Q", Verdict.SOME_ZERO)
        with when(not reduced or _integer("has_G") > 0):
            reader.matrix("G")
            if reduced:
                _run("mixer", "mixer_words")


def _update(gate: Given) -> None:
    """The step writes the state in place, so a gate needs a copy to go back to."""
    state, backup = (
        _stream(name).at(0, 0, _stream(name).length(2)) for name in ("state", "backup")
    )
    loglik, squares = (_stream(name).at(0, 0, 1) for name in ("loglik", "squares"))
    (is_float, limit), before = gate.number(), loglik[0]
    with when(negate(gate.is_none)):
        _require(is_float & (limit >= 0.0))
        backup.assign(state)
    _run("function", "words")
    with when(negate(gate.is_none) & (squares[0] > limit)):
        state.assign(backup)
        loglik[0] = before
        stop(int(LiveStatus.REFUSED))


def mix_noise() -> None:
    """The arguments are G, Qh, room for the lower factor of their product, and a rotator."""
    G, Q, out = (Stream(k) for k in range(3))
    n, m = G.length(2), G.length(3)
    A = Matrix.new(n, larger(n, m))
    A.fill(0.0)
    multiply(A[:, :m], G.at(0, 0, n, m).load(), Q.at(0, 0, m, m).load())
    rotate = Rotate(Link(False, None), integer_argument(3))
    rotate(Sweep(A, UNIT, 0, select(m < n, m, n), 0, 0, m))
    out.at(0, 0, n, n).assign(A[:, :n])
