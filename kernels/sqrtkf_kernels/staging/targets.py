"""What code is generated for: the element type, the vector layout and the processor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import llvmlite.binding as llvm
import numpy as np

from .settings import setting

EXTENDED_EPS = 2.0**-102


@cache
def cpu_features() -> frozenset[str]:
    """The instruction sets that numba compiles for."""
    features = setting("CPU_FEATURES")
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    barred = () if setting("ENABLE_AVX") else ("+avx", "+fma")
    return frozenset(name for name in features.split(",") if not name.startswith(barred))


@cache
def has_fused_multiply_add() -> bool:
    return "+fma" in cpu_features() or llvm.get_process_triple().startswith(("aarch64", "arm64"))


def processor() -> tuple[object, ...]:
    """All that generated code assumes of the machine."""
    host = llvm.get_process_triple(), llvm.get_host_cpu_name(), sorted(cpu_features())
    return *host, _vector_registers(), has_fused_multiply_add()


@cache
def _vector_registers() -> tuple[int, int]:
    """Bytes in a vector register, and how many registers there are."""
    features = cpu_features()
    if "+avx512f" in features:
        return 64, 32
    if "+avx" in features:
        return 32, 16
    return 16, 32 if "+neon" in features else 16


@cache
def vector_width(dtype: str) -> int:
    """How many real numbers of this precision fit in one vector register."""
    return _vector_registers()[0] // np.finfo(dtype).dtype.itemsize


@dataclass(frozen=True)
class Target:
    """One way of generating code from a kernel's source.

    A vector holds either `height` consecutive rows of one column, or the same entry of
    `lanes` independent problems. With both at 1 the code is scalar.
    """

    dtype: str
    height: int = 1
    lanes: int = 1
    sized: bool = False
    """Sizes are constants, so routines and the rotator are expanded in place."""
    unrolled: bool = False
    """Loops with constant bounds are written out."""
    counting: bool = False
    """Square roots and divisions are counted as they run."""
    extended: bool = False
    """Each real number is a pair of doubles."""
    teamed: bool = False
    """Long loops over rows are offered to other threads."""

    @classmethod
    def general(cls, dtype: str, batched: bool = False, extended: bool = False) -> Target:
        """Code that takes its sizes at run time."""
        width = vector_width(dtype)
        return cls(dtype, *((1, width) if batched else (width, 1)), extended=extended)

    @classmethod
    def for_rows(
        cls, dtype: str, rows: int, batched: bool = False, extended: bool = False
    ) -> Target:
        """The fastest layout for constant sizes, when `rows` rows are to be triangularised."""
        if extended:  # loops cost little beside its arithmetic, and compile far sooner
            return replace(cls.general(dtype, batched, extended), sized=True)
        width = vector_width(dtype)
        parts = 2 if np.dtype(dtype).kind == "c" else 1
        if batched:
            # Small problems wait on their square roots, so two short vectors overlap well.
            unrolled = rows * parts <= 8
            lanes = 2 * width if unrolled and width <= 4 else width
            return cls(dtype, lanes=lanes, sized=True, unrolled=unrolled)
        height = 1 if rows * parts <= 4 else width
        return cls(dtype, height=height, sized=True, unrolled=rows * parts <= 10)

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

    @property
    def limits(self) -> np.finfo:
        return np.finfo(self.dtype)

    @property
    def eps(self) -> float:
        return EXTENDED_EPS if self.extended else float(self.limits.eps)

    @property
    def real_bytes(self) -> int:
        return int(self.limits.dtype.itemsize)

    @property
    def pieces(self) -> int:
        """How many of the processor's numbers make up a real one."""
        return 2 if self.extended else 1

    @property
    def in_registers(self) -> bool:
        """Whether each entry of a working matrix is a variable of its own."""
        return self.unrolled and self.height == 1

    @property
    def accumulators(self) -> int:
        """How many vectors of elements a loop can hold in registers beside its operands."""
        return _vector_registers()[1] * 3 // (8 if self.is_complex or self.extended else 4)
