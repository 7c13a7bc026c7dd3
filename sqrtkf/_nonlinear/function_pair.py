"""f and h with the method: what a kernel is compiled for, what it reads, and why it failed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import ModelError, NumericalError, place
from .._base.lazy import lazy
from .._base.numbers import Array
from .controls import ControlForm
from .input_noise import Programs, joint_programs
from .method import Method
from .recording.derivatives import doubt_about
from .staged.description import About, Doubt, FunctionCode, FunctionFailure, Linearisation, Space
from .staged.phase import NonlinearPhase
from .staged.table import table_of, vocabulary_of
from .user_function import UserFunction


@dataclass(frozen=True, eq=False)
class FunctionPair:
    """Either function may be None, for an update alone."""

    f: UserFunction | None
    h: UserFunction | None
    states: Space
    outputs: Space
    method: Method
    u_form: ControlForm | None
    input_root: Array | None
    """The factors of the noise in the u that f gets, from `NonlinearModel.input_root`."""

    @property
    def noisy_inputs(self) -> int:
        return 0 if self.input_root is None else self.input_root.shape[-1]

    @property
    def present(self) -> list[UserFunction]:
        return [g for g in (self.f, self.h) if g is not None]

    @property
    def needs_python(self) -> bool:
        return any(each.program is None for each in self._programs.values())

    def is_stale(self) -> bool:
        """Whether anything that a recording read has changed."""
        return any(g.program and not g.snapshot.holds() for g in self.present)

    @property
    def may_call_python(self) -> bool:
        """The kernel also calls for a recorded function, when it doubts the exact Jacobian."""
        return self.needs_python or any(self._doubt(g) is not Doubt.NONE for g in self.present)

    @lazy
    def _programs(self) -> dict[UserFunction, Programs]:
        found = {g: Programs(g.program, g.program_with_jacobian, g.constants) for g in self.present}
        if self.f is not None and self.noisy_inputs:
            found[self.f] = joint_programs(self.f, self.f.size, self.noisy_inputs)
        return found

    def code_of(self, g: UserFunction) -> FunctionCode:
        """For f or h."""
        return self._codes[g]

    @lazy
    def _codes(self) -> dict[UserFunction, FunctionCode]:
        """They are kept, since a call back to Python asks each time."""
        return {g: self._code(g, programs) for g, programs in self._programs.items()}

    def _code(self, g: UserFunction, programs: Programs) -> FunctionCode:
        return FunctionCode(
            program=programs.program,
            program_with_jacobian=programs.program_with_jacobian,
            space=self.states if g is self.f else self.outputs,
            doubt=self._doubt(g),
            noisy_inputs=self.noisy_inputs if g is self.f else 0,
            has_given_jacobian=g.has_given_jacobian,
        )

    def _doubt(self, g: UserFunction) -> Doubt:
        """Only a Jacobian that was derived from a recording is doubted."""
        program, program_with_jacobian, _ = self._programs[g]
        if program is None or program_with_jacobian is None or g.has_given_jacobian:
            return Doubt.NONE
        return doubt_about(program)

    def linearisation(self, is_given: bool = False) -> Linearisation:
        """If the estimate to linearise about `is_given`, the kernel takes it as arguments."""
        if is_given:
            about = About.GIVEN
        elif self.h is not None and self.method.iterations > 1:
            about = About.ITERATE
        else:
            about = About.ESTIMATE
        return Linearisation(
            f=self.code_of(self.f) if self.f else None,
            h=self.code_of(self.h) if self.h else None,
            states=self.states,
            has_sigma_points=self.method.sigma is not None,
            about=about,
        )

    def phase(self, is_given: bool = False) -> NonlinearPhase:
        return NonlinearPhase(self.linearisation(is_given))

    def phase_for_any_size(self) -> tuple[NonlinearPhase, dict[str, Array]]:
        """For h alone: a phase that interprets its program, and the further arguments of that."""
        how = self.linearisation()
        assert how.h is not None
        program = how.h.program_with_jacobian or how.h.program
        if program is None:
            return NonlinearPhase(how), {}
        h = replace(how.h, program=None, program_with_jacobian=None)
        h = replace(h, vocabulary=vocabulary_of(program))
        return NonlinearPhase(replace(how, h=h)), table_of(program)

    def arrays(self, n: int) -> dict[str, Array]:
        """The kernel's arguments for n states, with a blank u."""
        arrays = {"method": self.method.numbers(n), "u": np.zeros((1, 1, 1))}
        if self.f is not None:
            arrays["f_constants"] = self._programs[self.f].constants
        if self.h is not None:
            arrays["h_constants"] = self.h.constants
        if self.input_root is not None:
            arrays["input_root"] = self.input_root
            arrays["joint_method"] = self.method.numbers(n + self.noisy_inputs)
        return arrays

    def error(
        self, status: int, step: int, series: int | None, raised: BaseException | None
    ) -> BaseException | None:
        """The error for a kernel's status, or None if neither function is to blame."""
        if status == FunctionFailure.PART_OF_ROTATION:
            return ModelError(
                f"y lacks part of a rotation{place(step, series)}; "
                "give all three of its components, or NaN for all three"
            )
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
