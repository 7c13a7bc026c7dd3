"""The arguments that the kernels share, and the copy of the whole filter that can undo a call."""

from __future__ import annotations

from typing import NamedTuple

from sqrtkf_kernels.staging import Number, NumberKind, Record, Size, as_real, span
from sqrtkf_kernels.staging.streams import NumberFormat

from ...._loop.signature import DOUBLE, INTEGERS, REAL, SCALAR, STRIDED, WORKING, Signature

MOST_OBJECTS = 5
PLACES = ("mean", "root", "weights", "loglik", "clock")
"""The arrays of a mode's own filter that the kernels reach by their addresses."""

ARGUMENTS = Signature(
    **{f"object_{k}": SCALAR for k in range(MOST_OBJECTS)},  # what Python passes to a chain
    none=SCALAR,  # the address of None
    rotator=SCALAR,
    places=INTEGERS,  # for each mode, the addresses of its `PLACES`
    is_angle=INTEGERS,
    log_transitions=DOUBLE,
    log_probabilities=DOUBLE,
    logliks=DOUBLE,  # of all the data, and of the last update
    shares=DOUBLE,  # room for the logarithms of a mixture's weights
    # The copy that `keep` makes.
    kept_mean=WORKING,
    kept_root=WORKING,
    kept_weights=REAL,
    kept_log_probabilities=DOUBLE,
    kept_logliks=DOUBLE,
    kept_time=INTEGERS,
    # Where `combine` writes.
    mean=WORKING,
    root=WORKING,
    weights=REAL,
    probabilities=DOUBLE,
    last_loglik=DOUBLE,
    # For the chains.
    calls=INTEGERS,  # the `Call.addresses` of those that it makes
    y=STRIDED,
    y_of_step=WORKING,
    y_object=SCALAR,  # the address of an array that shows `y_of_step` as a vector
    stages=INTEGERS,
)


class Sizes(NamedTuple):
    modes: Size
    n: Size

    @classmethod
    def read(cls) -> Sizes:
        means = ARGUMENTS.stream("kept_mean")
        return cls(modes=means.length(1), n=means.length(2))


class Estimate(NamedTuple):
    """P = root · diag(weights) · root'."""

    mean: Record
    root: Record
    weights: Record

    def assign(self, source: Estimate) -> None:
        for own, other in zip(self, source, strict=True):
            own.assign(other)


def vector(name: str) -> Record:
    stream = ARGUMENTS.stream(name)
    return stream.at(0, 0, stream.length(2))


def of_mode(mode: Size, name: str, kind: NumberKind, rows: Size = 1, columns: Size = 1) -> Record:
    """One of the `PLACES`."""
    address = ARGUMENTS.stream("places").at(0, mode, len(PLACES))[PLACES.index(name)]
    number = NumberFormat(kind)
    return Record(number, address, rows, columns, columns * number.bytes, number.bytes)


def mode_estimate(mode: Size, n: Size) -> Estimate:
    return Estimate(
        of_mode(mode, "mean", "working", n),
        of_mode(mode, "root", "working", n, n),
        of_mode(mode, "weights", "real", n),
    )


def stored_estimate(prefix: str, index: Size, n: Size) -> Estimate:
    """From the three arguments whose names begin with `prefix`."""
    mean, root, weights = (ARGUMENTS.stream(prefix + name) for name in Estimate._fields)
    return Estimate(mean.at(0, index, n), root.at(0, index, n, n), weights.at(0, index, n))


def kept_estimate(mode: Size, n: Size) -> Estimate:
    return stored_estimate("kept_", mode, n)


def time() -> Size:
    """All modes have the same."""
    return of_mode(0, "clock", "integer")[0]


def keep() -> None:
    """Copy the whole filter. Each mode's likelihood starts anew, so that it loses no digits."""
    modes, n = Sizes.read()
    for mode in span(0, modes):
        kept_estimate(mode, n).assign(mode_estimate(mode, n))
        of_mode(mode, "loglik", "double")[0] = double(0.0)
    for name in ("log_probabilities", "logliks"):
        vector(f"kept_{name}").assign(vector(name))
    vector("kept_time")[0] = time()


def go_back() -> None:
    """To the copy."""
    modes, n = Sizes.read()
    for mode in span(0, modes):
        mode_estimate(mode, n).assign(kept_estimate(mode, n))
        of_mode(mode, "clock", "integer")[0] = vector("kept_time")[0]
    for name in ("log_probabilities", "logliks"):
        vector(name).assign(vector(f"kept_{name}"))


def double(value: float) -> Number:
    """Probabilities and likelihoods are doubles in any working type."""
    return as_real(value).to_double()
