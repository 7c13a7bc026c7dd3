"""What a filter kernel is compiled for, and the arguments that it takes."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, IntEnum, IntFlag, auto
from typing import Any, Literal

from sqrtkf_kernels.linkage import Link
from sqrtkf_kernels.programs import Program

from ..arrays import Builder


class Feature(IntFlag):
    """Facts about a run. General code tests them; specialised code has them built in."""

    F = auto()  # this input, and each of the next six, changes from step to step
    G = auto()
    H = auto()
    R = auto()
    Q = auto()
    c = auto()
    d = auto()
    STEADY = auto()  # the factor may be reused once it has settled
    EXACT = auto()  # R is singular somewhere
    WARMING = auto()  # an information filter gathers its first data, and has no estimate yet


class Failure(IntEnum):
    INFINITE_Y = auto()
    SINGULAR_INNOVATION = auto()
    OVERFLOW = auto()
    SINGULAR_F = auto()
    SINGULAR_R = auto()
    SINGULAR_Q = auto()
    SINGULAR_P = auto()
    BAD_F = auto()
    BAD_H = auto()


Role = Literal["filter", "follow", "gains", "smooth", "inspect"]


class Setting(IntEnum):
    """The entries of "method"."""

    REACH = 0  # α √(n + κ)
    CENTRE_SHARE = auto()  # 1 - √(β n + α² κ) / reach
    BETA_TERM = auto()  # β n
    KAPPA_TERM = auto()  # α² κ
    ATTEMPTS = auto()  # at sigma points that move no angle past π
    ITERATIONS = auto()


class Doubt(Enum):
    """What can go wrong with a program's exact slopes, where its value is right."""

    NONE = auto()
    INFINITY = auto()  # as for a norm at zero
    CANCELLATION = auto()  # as well: it divides by something that may be near zero
    STAIRS = auto()  # as well: it rounds, so a slope of zero may hide a steady rise


@dataclass(frozen=True)
class Map:
    """f or h, with the components of its value that are angles."""

    program: Program | None
    """None stands for a call to Python."""
    program_with_jacobian: Program | None
    """For the extended filter. It gives the value, and then the Jacobian by rows."""
    size: int
    angles: tuple[int, ...]
    doubt: Doubt


@dataclass(frozen=True)
class Nonlinear:
    """An update whose function is None is left out."""

    f: Map | None
    h: Map | None
    state_angles: tuple[int, ...]
    has_sigma_points: bool
    about: Literal["estimate", "iterate", "given"]
    """Where to linearise: at the estimate, at the latest filtered one, or as arguments say."""


@dataclass(frozen=True)
class Variant:
    builder: Builder
    link: Link
    correlated: bool
    reduced: bool
    """G Qh comes as an n × n triangle in the place of Qh, and G is left out."""
    records: bool
    """Whether any outputs for each step can be asked for."""
    role: Role = "filter"
    """To "follow" is to update means alone, from the covariance recursion of another run.

    For "gains" there are no filtered outputs.
    """
    diffuse: bool = False
    sparse: bool = False
    """The array follows a pattern of zeros, which comes as an argument."""
    sizes: tuple[int, int, int] | None = None
    """n, p and m, in specialised code."""
    features: int | None = None
    nonlinear: Nonlinear | None = None


INPUTS = ("F", "G", "H", "R", "Q", "c", "d")
"""R and Q are lower factors. For correlated noise, R is the factor of [[R, S'], [S, Q]]."""

STATE = {
    "mean": "n",
    "root": "nn",
    "weights": "n",
    "inverse_root": "nn",
    "data": "n",
    "flat": "fd",
    "unfolded": "u",
}
"""What is carried from step to step, with shapes in the letters that `sizes_of` explains."""

OUTPUTS = {
    "predicted_mean": "n",
    "predicted_root": "nn",
    "predicted_weights": "n",
    "predicted_flat": "nd",
    "filtered_mean": "n",
    "filtered_root": "nn",
    "filtered_weights": "n",
    "filtered_flat": "nd",
    "innovations": "p",
    "whitened": "p",
    "innovation_root": "pp",
    "innovation_weights": "p",
    "predictor_root": "np",
    "gain_root": "np",
    "gain": "np",
    "logliks": "",
    "latent_shift": "q",
    "latent_carry": "qq",
    "latent_root": "qq",
    "latent_weights": "q",
    "arrays": "rc",
}

FOR_FUNCTIONS = (
    "u", "f_constants", "h_constants", "method", "about_mean", "about_root",
    "python", "points", "values",
)  # fmt: skip
""""python" has the address of a function that fills "values" from "points"."""

ARGUMENTS = (
    "y", "members", "loglik", "squares", "features", "rotator", "sparse_rotator", "pattern",
    "folding", *FOR_FUNCTIONS, *INPUTS, *STATE, *OUTPUTS,
)  # fmt: skip
""""folding" has the first step in which a diffuse start may be folded in, and one where it must.

"squares", if it is given, takes the sum of the squared standardised innovations.
"""

SHAPES = {
    **OUTPUTS,
    "smoothed_mean": "n",
    "smoothed_root": "nn",
    "smoothed_weights": "n",
    "smoothed_flat": "nd",
    "lag_one_cov": "nn",
}
"""The outputs of the filter and of the smoother."""


def is_real(name: str) -> bool:
    return name.endswith(("weights", "logliks"))


def is_by_columns(name: str) -> bool:
    """Factors leave the kernel in its own order, so that they are copied by vectors."""
    return name in SHAPES and name.endswith(("root", "carry"))


def sizes_of(n: Any, p: Any, d: Any) -> dict[str, Any]:
    """For n states, p outputs and d diffuse states. The smoother has q latent variables."""
    return {"n": n, "p": p, "d": d, "q": n + d}
