"""f and h with the method: what a kernel is compiled for, what it reads, and why it failed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.errors import NumericalError, place
from .._base.numbers import Array
from .controls import ControlForm
from .method import Method
from .recording.derivatives import doubt_about
from .staged.description import About, Doubt, FunctionCode, FunctionFailure, Linearisation
from .staged.phase import NonlinearPhase
from .user_function import UserFunction


@dataclass(frozen=True, eq=False)
class FunctionPair:
    """Either function may be None, for an update alone."""

    f: UserFunction | None
    h: UserFunction | None
    state_angles: tuple[int, ...]
    output_angles: tuple[int, ...]
    method: Method
    u_form: ControlForm | None

    @property
    def present(self) -> list[UserFunction]:
        return [g for g in (self.f, self.h) if g is not None]

    @property
    def needs_python(self) -> bool:
        return any(g.program is None for g in self.present)

    @property
    def may_call_python(self) -> bool:
        """The kernel also calls for a recorded function, when it doubts the exact Jacobian."""
        return self.needs_python or any(_doubt(g) is not Doubt.NONE for g in self.present)

    def linearisation(self, is_given: bool = False) -> Linearisation:
        """If the estimate to linearise about `is_given`, the kernel takes it as arguments."""
        if is_given:
            about = About.GIVEN
        elif self.h is not None and self.method.iterations > 1:
            about = About.ITERATE
        else:
            about = About.ESTIMATE
        return Linearisation(
            f=_code_of(self.f, self.state_angles),
            h=_code_of(self.h, self.output_angles),
            state_angles=self.state_angles,
            has_sigma_points=self.method.sigma is not None,
            about=about,
        )

    def phase(self, is_given: bool = False) -> NonlinearPhase:
        return NonlinearPhase(self.linearisation(is_given))

    def arrays(self, n: int) -> dict[str, Array]:
        """The kernel's arguments for n states, with a blank u."""
        arrays = {"method": self.method.numbers(n), "u": np.zeros((1, 1, 1))}
        if self.f is not None:
            arrays["f_constants"] = self.f.constants
        if self.h is not None:
            arrays["h_constants"] = self.h.constants
        return arrays

    def error(
        self, status: int, step: int, series: int | None, raised: BaseException | None
    ) -> BaseException | None:
        """The error for a kernel's status, or None if neither function is to blame."""
        culprits: dict[int, UserFunction | None] = {
            FunctionFailure.BAD_F: self.f,
            FunctionFailure.BAD_H: self.h,
        }
        g = culprits.get(status)
        if g is None:
            return None
        if raised is None:
            return self._not_finite(g, step, series)
        if not isinstance(raised, Exception):  # such as KeyboardInterrupt
            return raised
        error = g.failure(raised, step, series)
        error.__cause__ = raised
        return error

    def _not_finite(self, g: UserFunction, step: int, series: int | None) -> NumericalError:
        what = "its value at a sigma point" if self.method.sigma else "its value or its slope"
        message = f"{g.name} failed{place(step, series)}: {what} is NaN or infinite"
        if g.raises:
            message += f", or it raises {' or '.join(g.raises)}"
        if self.u_form:
            message += "; a NaN in u may reach only outputs that are missing"
        return NumericalError(message, step, series)


def _code_of(g: UserFunction | None, angles: tuple[int, ...]) -> FunctionCode | None:
    if g is None:
        return None
    return FunctionCode(
        program=g.program,
        program_with_jacobian=g.program_with_jacobian,
        size=g.size,
        angles=angles,
        doubt=_doubt(g),
    )


def _doubt(g: UserFunction) -> Doubt:
    """Only a Jacobian that was derived from a recording is doubted."""
    if g.program is None or g.program_with_jacobian is None or g.has_given_jacobian:
        return Doubt.NONE
    return doubt_about(g.program)
