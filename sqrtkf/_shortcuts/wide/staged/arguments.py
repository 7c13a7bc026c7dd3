"""The arguments of both kernels."""

from __future__ import annotations

from sqrtkf_kernels.staging import Size, as_real, total, when

from ...._loop.signature import DOUBLE, INTEGERS, REAL, SCALAR, STRIDED, WORKING, Signature

COLLAPSE_LOOP = Signature(
    members=INTEGERS,
    rotator=SCALAR,
    is_constant=SCALAR,  # one collapsed H serves all steps
    clears_residue=SCALAR,  # entries of Hc at rounding level become zero
    y=STRIDED,
    H=WORKING,
    d=WORKING,
    scales=REAL,  # 1 / std for each output, or 0 to leave it out
    logs=DOUBLE,  # log std
    collapsed_H=WORKING,
    collapsed_y=WORKING,
    rest=DOUBLE,  # takes what each step adds to the log-likelihood beside its collapsed outputs
    loglik=DOUBLE,  # if it is given, it gains the sum of that
)


def add_rest_to_loglik(series: Size) -> None:
    rest, loglik = COLLAPSE_LOOP.stream("rest"), COLLAPSE_LOOP.stream("loglik")
    with when(loglik.present):
        zero = as_real(0.0).to_double()
        whole = total(0, rest.length(1), lambda t: rest.at(series, t, 1)[0], zero, ways=4)
        loglik.at(series, 0, 1)[0] += whole
