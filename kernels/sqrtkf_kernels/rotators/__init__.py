"""The registry of rotators, which feeds the options, the tests and the benchmarks."""

from __future__ import annotations

from ..rotator import Rotator
from .division_free import DivisionFree
from .gentleman import Gentleman
from .givens import Givens
from .hammarling import Hammarling
from .householder import Householder
from .ud import UD

BUILT_IN: tuple[Rotator, ...] = (
    Givens(),
    Householder(),
    Gentleman(),
    Hammarling(),
    DivisionFree(),
    UD(),
)
