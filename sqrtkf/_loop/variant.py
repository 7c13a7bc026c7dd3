"""What a time loop is compiled for."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntFlag, StrEnum, auto
from typing import Any, NamedTuple, Protocol

from sqrtkf_kernels.linkage import Link
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Kernel, Target

from ..arrays import Builder
from .arguments import FORGETTING, TIME_LOOP
from .signature import Signature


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


class Role(StrEnum):
    """What a time loop is run for, which decides the rows that it carries and what it stores."""

    FILTER = auto()
    FOLLOW = auto()  # update the means alone, from the covariance recursion of another series
    GAINS = auto()  # store the innovations' factors and gains, and no filtered estimates
    SMOOTH = auto()  # store what the backward pass needs
    INSPECT = auto()  # store the arrays themselves


class Sizes(NamedTuple):
    n: int
    p: int
    m: int
    """The columns of the process noise's factor."""


class PhaseKind(Protocol):
    """Makes the `driver.Phase` that takes a series through its steps. Its class will do."""

    @property
    def arguments(self) -> Signature:
        """Those that it adds to the kernel's."""

    @property
    def is_diffuse(self) -> bool:
        """Whether the state has directions of infinite variance."""

    def __call__(self, run: Any, series: Any, state: Any) -> Any: ...


class ArrayKind(Protocol):
    """Makes the pre-array of a stage: `BlockArray`, or a subclass of it."""

    @property
    def arguments(self) -> Signature:
        """Those that it adds to the kernel's."""

    @property
    def is_dense(self) -> bool:
        """Whether it works on whole blocks, zeros and all.

        Only then can threads share its rows, and has its next root zeros above the diagonal.
        """

    def callees(self, rotator: Rotator, layout: Target) -> dict[str, Kernel | int]:
        """The values of those of its arguments that are other kernels."""

    def __call__(self, terms: Any, stage: Any, extra: Any) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class Variant:
    builder: Builder
    link: Link
    phase: PhaseKind
    array: ArrayKind
    role: Role
    records: bool
    """Whether any outputs for each step can be asked for."""
    correlated: bool
    forgets: bool
    reduced: bool
    """G Qh comes as an n × n triangle in the place of Qh, and G is left out."""
    sizes: Sizes | None
    features: int | None
    """This and the sizes are None in general code, which reads them from its arguments."""

    @property
    def signature(self) -> Signature:
        signature = TIME_LOOP + self.phase.arguments + self.array.arguments
        return signature + FORGETTING if self.forgets else signature
