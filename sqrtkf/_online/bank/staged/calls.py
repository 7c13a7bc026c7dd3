"""The kernels of `quick.py`. They work on the tracks where they lie, in double precision.

Each accepts only what is clearly right. One that gives a status has changed nothing.
"""

from __future__ import annotations

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Int,
    Record,
    Size,
    negate,
    rarely,
    select,
    span,
    stop,
    stop_unless_zero,
    when,
)
from sqrtkf_kernels.staging.python import Given, replace_argument, run_bound
from sqrtkf_kernels.staging.streams import numpy_matrix

from ...._loop.signature import INTEGERS, SCALAR, WORKING, Signature
from ...staged import LiveStatus

LOOP_ARGUMENTS = ("members", "detections", "distances")
"""Those whose lengths change from call to call, so that the time loop gets new objects."""

BANK_CALL = Signature(
    # These are written anew in each call, as far as it has them.
    named=INTEGERS,  # (count, 1): the ids
    members=INTEGERS,  # (count, 1): room for their rows
    variances=SCALAR,  # the object with those of each track, or None
    values=SCALAR,  # the object with y, or the means of new tracks
    gate=SCALAR,
    detections=WORKING,
    distances=SCALAR,
    # These have a row for each track that there is room for.
    ids=INTEGERS,
    records=WORKING,
    backup=WORKING,
    mean=WORKING,  # a view of the records
    places=INTEGERS,  # where the track is among those named, or -1
    y=WORKING,
    noise=WORKING,  # factors, of which only the diagonals are ever written
    squares=WORKING,
    squares_as_named=WORKING,
    # The rest
    counts=INTEGERS,  # as in `Tracks`
    newborn=WORKING,  # the record of a new track, but for its mean
    loop=INTEGERS,  # its `Call.addresses`, and the places of the `LOOP_ARGUMENTS`
    known=INTEGERS,  # the `known_objects`
)

_stream = BANK_CALL.stream
_TRACKS, _ADDED, _HALVINGS = range(3)


def _require(condition: Condition) -> None:
    with rarely(negate(condition)):
        stop(int(LiveStatus.UNREAD))


def _given(name: str) -> Given:
    return Given(BANK_CALL.names().index(name), _stream("known"))


def _entry(name: str, row: Size) -> Record:
    """The one number that an array has for a track."""
    return _stream(name).at(row, 0, 1)


def _vector(name: str, row: Size = 0) -> Record:
    return _stream(name).at(row, 0, _stream(name).length(2))


def _read_rows(name: str, count: Size, size: Size) -> Record:
    values = numpy_matrix(count, size, count * size)
    _require(_given(name).copy_to(values))
    return values


def _row_of(track: Int, guess: Size) -> Int:
    """By bisection, since the ids rise."""
    count = _vector("counts")[_TRACKS]
    row = Cell(select(guess < count, guess, 0))
    with when(_entry("ids", row.value)[0] != track):
        row.value = 0
        width = Cell(count)
        for _ in span(0, _vector("counts")[_HALVINGS]):
            half = width.value // 2
            middle = row.value + half
            row.value = select(_entry("ids", middle)[0] <= track, middle, row.value)
            width.value -= half
    _require((row.value < count) & (_entry("ids", row.value)[0] == track))
    return row.value  # type: ignore[no-any-return]


class _Named:
    """The tracks that a call names, each of them once."""

    def __init__(self) -> None:
        self.count = _stream("named").length(0)
        _require((self.count > 0) & (self.count == _stream("members").length(0)))
        for row in span(0, _vector("counts")[_TRACKS]):
            _entry("places", row)[0] = Cell(-1).value
        guess = Cell(0)
        for k in span(0, self.count):
            row = _row_of(_entry("named", k)[0], guess.value)
            _require(_entry("places", row)[0] < 0)
            _entry("places", row)[0] = k
            _entry("members", k)[0] = row
            guess.value = row + 1

    def row(self, k: Size) -> Size:
        return _entry("members", k)[0]  # type: ignore[no-any-return]

    def read_noise(self, *, may_be_singular: bool) -> None:
        """A `Diagonal` has seen to it that the variances are finite, and none is negative."""
        size = _stream("noise").length(2)
        with when(negate(_given("variances").is_none)):
            variances = _read_rows("variances", self.count, size)
            for k in span(0, self.count):
                factor = _stream("noise").at(self.row(k), 0, size, size)
                for i in span(0, size):
                    if not may_be_singular:
                        _require(variances[k, i] > 0.0)
                    factor[i, i] = variances[k, i].sqrt()

    def keep(self) -> None:
        for k in span(0, self.count):
            _vector("backup", k).assign(_vector("records", self.row(k)))

    def go_back(self, k: Size) -> None:
        _vector("records", self.row(k)).assign(_vector("backup", k))

    def advance(self) -> None:
        self.keep()
        status = _run_loop("members")
        with rarely(status != 0):
            for k in span(0, self.count):
                self.go_back(k)
            stop(status)


def _run_loop(*own_arguments: str) -> Int:
    kernel, words, *places = (_vector("loop")[k] for k in range(2 + len(LOOP_ARGUMENTS)))
    for name in own_arguments:
        replace_argument(words, places[LOOP_ARGUMENTS.index(name)], BANK_CALL.scalar(name))
    return run_bound(kernel, words)


def predict() -> None:
    named = _Named()
    named.read_noise(may_be_singular=True)
    named.advance()


def update() -> None:
    named = _Named()
    named.read_noise(may_be_singular=False)  # an exact measurement needs another loop
    p = _stream("y").length(2)
    y = _read_rows("values", named.count, p)
    for k in span(0, named.count):
        for i in span(0, p):
            _vector("y", named.row(k))[i] = y[k, i]
    named.advance()

    _, limit = _given("gate").number()
    for k in span(0, named.count):
        squares = _entry("squares", named.row(k))[0]
        _entry("squares_as_named", k)[0] = squares
        with when(negate(squares <= limit)):
            named.go_back(k)


def distances() -> None:
    named = _Named()
    named.read_noise(may_be_singular=True)
    detections = _stream("detections")
    p = detections.length(2)
    for j in span(0, detections.length(1)):
        for i in span(0, p):
            _require(detections.at(0, j, p)[i].is_finite())
    stop_unless_zero(_run_loop(*LOOP_ARGUMENTS))


def remove() -> None:
    _Named()
    counts = _vector("counts")
    kept = Cell(0)
    for row in span(0, counts[_TRACKS]):
        with when(_entry("places", row)[0] < 0):
            _vector("records", kept.value).assign(_vector("records", row))
            _entry("ids", kept.value)[0] = _entry("ids", row)[0]
            kept.value += 1
    counts[_TRACKS] = kept.value


def add() -> None:
    """`members` has a row for each new track, and gets their ids."""
    counts = _vector("counts")
    count, n = _stream("members").length(0), _stream("mean").length(2)
    _require(counts[_TRACKS] + count <= _stream("ids").length(0))
    means = _read_rows("values", count, n)
    for k in span(0, count):
        row = counts[_TRACKS] + k
        _vector("records", row).assign(_vector("newborn"))
        for i in span(0, n):
            _require(means[k, i].is_finite())
            _stream("mean").at(row, 0, n)[i] = means[k, i]
        _entry("ids", row)[0] = counts[_ADDED] + k
        _entry("members", k)[0] = counts[_ADDED] + k
    counts[_TRACKS] += count
    counts[_ADDED] += count
