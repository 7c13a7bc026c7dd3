"""What code is generated for: the element type, the vector layout and the processor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import llvmlite.binding as llvm
import numpy as np

from .settings import cpu_name, setting

EXTENDED_EPS = 2.0**-102
"""The ε of double-double arithmetic, with room for the errors of its operations."""

# Limits on an array's rows, of which a complex one counts as two.
_MOST_SCALAR_ROWS = 4
"""Up to here, scalars in registers are faster than vectors down a column."""
_MOST_UNROLLED_ROWS = 10
"""Up to here, loops are written out. The length of such code grows as the cube."""
_MOST_UNROLLED_ROWS_IN_LANES = 8
"""The same for a batch, where each entry takes a whole vector."""


@cache
def cpu_features() -> tuple[str, ...]:
    """The instruction sets that numba compiles for, with +, and those that it avoids, with -."""
    features = setting("CPU_FEATURES")
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    barred = () if setting("ENABLE_AVX") else ("+avx", "+fma")
    names = filter(None, features.split(","))
    return tuple(f"-{name[1:]}" if name.startswith(barred) else name for name in names)


def _is_arm64() -> bool:
    """All have NEON with fused multiply-add, though LLVM reports no features on Apple's."""
    return bool(llvm.get_process_triple().startswith(("aarch64", "arm64")))


@cache
def has_fused_multiply_add() -> bool:
    return "+fma" in cpu_features() or _is_arm64()


def processor() -> tuple[object, ...]:
    """All that generated code assumes of the machine."""
    return (
        llvm.get_process_triple(),
        cpu_name(),
        sorted(cpu_features()),
        _vector_registers(),
        has_fused_multiply_add(),
    )


@cache
def _vector_registers() -> tuple[int, int]:
    """Bytes in a vector register, and how many registers there are."""
    features = cpu_features()
    if "+avx512f" in features:
        return 64, 32
    if "+avx" in features:
        return 32, 16
    if _is_arm64():
        return 16, 32
    return 16, 16


@cache
def vector_width(dtype: str) -> int:
    """How many real numbers of this precision fit in one vector register."""
    register_bytes, _ = _vector_registers()
    return register_bytes // np.finfo(dtype).dtype.itemsize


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
    printed: bool = False
    """It is printed as C for any processor: with plain loops, and in one precision throughout."""

    @classmethod
    def general(cls, dtype: str, batched: bool = False, extended: bool = False) -> Target:
        """Code that takes its sizes at run time."""
        width = vector_width(dtype)
        if batched:
            return cls(dtype, lanes=width, extended=extended)
        return cls(dtype, height=width, extended=extended)

    @classmethod
    def for_rows(
        cls, dtype: str, rows: int, batched: bool = False, extended: bool = False
    ) -> Target:
        """The fastest layout for constant sizes, when `rows` rows are to be triangularised."""
        if extended:  # loops cost little beside its arithmetic, and compile far sooner
            return replace(cls.general(dtype, batched, extended), sized=True)
        width = vector_width(dtype)
        real_rows = 2 * rows if np.dtype(dtype).kind == "c" else rows
        if batched:
            unrolled = real_rows <= _MOST_UNROLLED_ROWS_IN_LANES
            # Small problems wait on their square roots, so two short vectors overlap well.
            lanes = 2 * width if unrolled and width <= 4 else width
            return cls(dtype, lanes=lanes, sized=True, unrolled=unrolled)
        height = 1 if real_rows <= _MOST_SCALAR_ROWS else width
        return cls(dtype, height=height, sized=True, unrolled=real_rows <= _MOST_UNROLLED_ROWS)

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
    def is_scalar(self) -> bool:
        """Whether loops take one entry at a time, and make no attempt to overlap their work."""
        return self.in_registers or self.printed

    @property
    def accumulators(self) -> int:
        """How many vectors of elements a loop can hold in registers beside its operands."""
        _, registers = _vector_registers()
        free = registers * 3 // 4  # the operands take a quarter
        return free // 2 if self.is_complex or self.extended else free
