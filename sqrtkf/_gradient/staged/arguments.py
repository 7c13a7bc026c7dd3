"""The arguments of the gradient's loops, and what those are compiled for.

With d diffuse directions δ the predicted mean is x + X δ, and the loops carry the k = d + 1
columns of [x, X]. They hold these, and all that comes from them, as k rows, so that F is only ever
multiplied from the right. Arrays go by columns, so NumPy sees the transposes: n × k for the means.
"""

from __future__ import annotations

from dataclasses import dataclass

from sqrtkf_kernels.staging import Size

from ..._loop.signature import BY_COLUMNS, INTEGERS, SCALAR, STRIDED, WORKING, Signature

GRADIENT_LOOP = Signature(
    members=INTEGERS,
    first_state=SCALAR,  # the first of the columns that dF and dH are for
    first_noisy=SCALAR,  # the same for dGQG
    pattern=INTEGERS,  # the entries of a sparse F: n lists by columns, and then n by rows
    # The data and the model.
    y=STRIDED,
    F=WORKING,
    H=WORKING,
    c=BY_COLUMNS,
    d=BY_COLUMNS,
    # Reh⁻¹ e and x in each step, for each of the k means.
    whitened=BY_COLUMNS,
    predicted_mean=BY_COLUMNS,
    # What is carried from call to call.
    means=BY_COLUMNS,
    r=BY_COLUMNS,
    N=BY_COLUMNS,
    # The filter's factors.
    innovation_root=BY_COLUMNS,
    innovation_weights=BY_COLUMNS,
    predictor_root=BY_COLUMNS,
    predicted_root=BY_COLUMNS,
    predicted_weights=BY_COLUMNS,
    # The sums, as `sum_shapes` describes them.
    dF=BY_COLUMNS,
    dH=BY_COLUMNS,
    dc=BY_COLUMNS,
    dd=BY_COLUMNS,
    dR=BY_COLUMNS,
    dGQG=BY_COLUMNS,
    dGS=BY_COLUMNS,
)


def sum_shapes(n: Size, p: Size, states: slice, noisy: slice) -> dict[str, tuple[Size, ...]]:
    """The sums over the steps that the backward loop adds to, as NumPy sees them.

    One that is absent is not computed, and one with an axis for the steps is not summed over them.
    """
    state_count = states.stop - states.start
    noisy_count = noisy.stop - noisy.start
    return {
        "dF": (n, state_count),  # the columns `states` of the gradient by F
        "dH": (p, state_count),  # and by H
        "dc": (n,),
        "dd": (p,),
        "dR": (p, p),  # twice the gradient by R
        "dGQG": (n, noisy_count),  # the columns `noisy` of twice the gradient by G Q G'
        "dGS": (p, n),  # the transpose of the gradient by G S
    }


@dataclass(frozen=True, kw_only=True)
class GradientVariant:
    weighted: bool
    """The filter's factors come with weights."""
    sparse: bool
    """Products with F go by the argument "pattern"."""
    sizes: tuple[int, int, int] | None
    """n, p and k, in specialised code."""


def sizes_of(variant: GradientVariant) -> tuple[Size, Size, Size]:
    """Inside a kernel: n, p and k."""
    if variant.sizes:
        return variant.sizes
    n = GRADIENT_LOOP.stream("H").length(3)
    p = GRADIENT_LOOP.stream("H").length(2)
    k = GRADIENT_LOOP.stream("whitened").length(3)
    return n, p, k
