"""Compiled calls that a new filter copies, which is quicker than binding its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from sqrtkf_kernels.staging import Call
from sqrtkf_kernels.staging.python import built_in

from .._base.numbers import Array
from .._loop.signature import ABSENT
from .compiled_call import CallForm, CompiledCall, allocate_buffers
from .filter_state import FilterState
from .loops import UpdateForm
from .staged import CallKind
from .stepper import Stepper


class CopiedCall(NamedTuple):
    """As a `CompiledCall`."""

    run: Callable[..., int]
    call: Call


class Template:
    """It is bound to a state of its own and to no model."""

    def __init__(self, form: CallForm, stepper: Stepper) -> None:
        self.buffers = allocate_buffers(form, stepper.form.n, stepper.dtype)
        state = FilterState(stepper.allocate_state(stepper.whole_system.prior._replace(flat=None)))
        no_model = {"default_R": ABSENT}
        self._original = CompiledCall(form, stepper, state, self.buffers, no_model, stepper.bind)
        p = form.size if form.kind is CallKind.UPDATE else 1
        self._loop_code = stepper.loops.filtering(UpdateForm(p, m=stepper.form.n))

    def copy_for(self, state: FilterState, defaults: dict[str, Array]) -> CopiedCall:
        call = self._original.copy_for(state, defaults, self._loop_code)
        return CopiedCall(built_in(call, optimised=True), call)


def template_for(form: CallForm, stepper: Stepper) -> Template | None:
    """None unless the time loop is small, and reads nothing but the buffers and the state."""
    loops = stepper.loops
    if stepper.whole_system.exact:
        return None
    if form not in loops.templates:
        is_plain = loops.has_two_sizes and stepper.traits.reduced and not stepper.form.forgets
        is_in_blocks = form.kind is CallKind.UPDATE and loops.takes_blocks(form.size)
        suits = is_plain and not is_in_blocks and form.kind is not CallKind.STEP
        loops.templates[form] = Template(form, stepper) if suits else None
    return loops.templates[form]  # type: ignore[no-any-return]
