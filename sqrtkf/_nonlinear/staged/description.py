"""What a nonlinear time loop is compiled for, and the arguments that it adds."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import TypeAlias

from sqrtkf_kernels.programs import Program
from sqrtkf_kernels.staging import Number

from ..._loop.context import Step
from ..._loop.failure import FIRST_FREE_STATUS
from ..._loop.signature import INTEGERS, WORKING, Signature

ARGUMENTS = Signature(
    u=WORKING,
    f_constants=WORKING,  # the numbers that the recorded f has captured
    h_constants=WORKING,
    method=WORKING,  # in the order of `Setting`
    input_root=WORKING,  # the lower factor of the noise in u
    joint_method=WORKING,  # "method" for sigma points of the states and that noise together
    table=INTEGERS,  # this and the next are h's program, if it is interpreted
    table_outputs=INTEGERS,
    about_mean=WORKING,  # for `About.GIVEN`
    about_root=WORKING,
    python=INTEGERS,  # the address of a function that fills "values" from "points"
    points=WORKING,
    values=WORKING,
)


Vocabulary: TypeAlias = tuple[tuple[str, int], ...]
"""The operations that an interpreter knows, with their numbers of operands."""


class FunctionFailure(IntEnum):
    """The kernel's status if a function raises or is not finite, or y does not suit h."""

    BAD_F = FIRST_FREE_STATUS
    BAD_H = auto()
    PART_OF_ROTATION = auto()


class Setting(IntEnum):
    """The entries of "method"."""

    REACH = 0  # α √(n + κ)
    CENTRE_SHARE = auto()  # 1 - √(β n + α² κ) / reach
    BETA_TERM = auto()  # β n
    KAPPA_TERM = auto()  # α² κ
    ATTEMPTS = auto()  # at sigma points that move no angle past π
    ITERATIONS = auto()


def setting(step: Step, name: Setting, is_joint: bool = False) -> Number:
    """It is one number for all lanes, so that it can count the passes of a loop."""
    stream = step.run.stream("joint_method" if is_joint else "method")
    return stream.at(0, 0, len(Setting))[int(name)]


class Doubt(Enum):
    """What can go wrong with a program's exact Jacobian, where its value is right."""

    NONE = auto()
    INFINITY = auto()  # as for a norm at zero
    CANCELLATION = auto()  # as well: it divides by something that may be near zero
    STAIRS = auto()  # as well: it rounds, so a derivative of zero may hide a steady rise


class About(Enum):
    """Where the functions are linearised."""

    ESTIMATE = auto()
    ITERATE = auto()  # h at the latest filtered estimate, several times over
    GIVEN = auto()  # as the arguments say, for the iterated smoother


@dataclass(frozen=True)
class Space:
    """The components of a vector that are not plain numbers."""

    angles: tuple[int, ...] = ()
    rotations: tuple[int, ...] = ()
    """The first of the three components of each."""

    @property
    def rotation_rows(self) -> tuple[int, ...]:
        return tuple(first + k for first in self.rotations for k in range(3))

    @property
    def wrapping(self) -> tuple[int, ...]:
        """The components that come back on the other side after a half turn."""
        return self.angles + self.rotation_rows


@dataclass(frozen=True)
class FunctionCode:
    """f or h, with the `space` of its value."""

    program: Program | None
    """None stands for a table if there is a `vocabulary`, or else for a call to Python."""
    program_with_jacobian: Program | None
    """For the extended filter. It gives the value, and then the Jacobian by rows."""
    space: Space
    doubt: Doubt
    noisy_inputs: int
    """The size of a u that has noise. The programs then read it after the states, as more of x."""
    has_given_jacobian: bool
    """The user's own is by errors already, and not by rotation vectors."""
    vocabulary: Vocabulary | None = None


@dataclass(frozen=True)
class Linearisation:
    """An update whose function is None is left out."""

    f: FunctionCode | None
    h: FunctionCode | None
    states: Space
    has_sigma_points: bool
    about: About
