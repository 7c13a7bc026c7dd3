"""One call of a live filter as machine code, bound once to the filter's state and its own buffers.

The kernel in `staged/call.py` fills the buffers, and then runs a time loop that is bound to them.
All of it is optimised at once, so that a live loop does not stop for that later.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import rotator_argument
from sqrtkf_kernels.rotators.householder import Householder
from sqrtkf_kernels.staging import Call, Kernel, Recipe, Target, recipe
from sqrtkf_kernels.staging.python import built_in, known_objects

from .._base.numbers import Array, converted, identity
from .._base.triangularize import lower_factor
from .._loop.arguments import INPUTS
from .._loop.signature import ABSENT
from .._model.covariances import is_regular
from .._model.parts import Parts
from .._run.engine import Code
from .._run.system import System
from .filter_state import FilterState
from .split_updates import Update
from .staged import DEFAULTS, LIVE_CALL, CallKind, LiveStatus, live_call, reduce_noise
from .stepper import Stepper

# Plain integers, since looking up a member of an enum takes a good part of a live call's time.
REFUSED = int(LiveStatus.REFUSED)
UNREAD = int(LiveStatus.UNREAD)


class CallForm(NamedTuple):
    """What a compiled call is bound for."""

    kind: CallKind
    size: int
    """The number of outputs p, or of process noises m in a prediction."""
    is_factor: bool = False
    """R or Q comes as a factor, and not as a covariance."""
    has_G: bool = False
    """The model or the call has a G."""
    is_given_motion: bool = False
    """As in an `Update`. Only an adaptive filter tells such calls apart."""


class CompiledCall:
    """`run` takes the `ARGUMENTS` of its kind, and gives zero, a `LiveStatus` or a `Failure`.

    It knows its parts only by their addresses, so this object must outlive every use of it.
    """

    def __init__(
        self,
        form: CallForm,
        stepper: Stepper,
        state: FilterState,
        buffers: dict[str, Array],
        defaults: dict[str, Array],
        bind_loop: Callable[[Update, dict[str, Array]], Call],
    ) -> None:
        """`bind_loop` binds the time loop, as `Stepper.bind` does."""
        reduced = form.kind is CallKind.PREDICT and stepper.traits.reduced
        room = buffers | _scratch_for(state)
        system = _system_of_buffers(form.kind, stepper, buffers, defaults)
        update = Update(system, buffers["y"][0, 0], form.is_given_motion)
        sums = {"squares": room["squares"], "loglik": room["gained"]}
        loop = bind_loop(update, state.arrays | sums).optimised()

        self._form = form
        self._buffers = buffers
        self._loop = loop
        self._reduces = reduced and form.has_G
        is_in_blocks = form.kind is CallKind.UPDATE and stepper.loops.takes_blocks(form.size)
        self._code = _live_code(form, stepper.dtype, reduced, is_in_blocks)
        self._call = self._around(loop, state, room | defaults)
        self.run = built_in(self._call, optimised=True)

    def _around(self, loop: Call, state: FilterState, arrays: dict[str, Array]) -> Call:
        """The call that fills the buffers among these arrays, and runs the loop."""
        links = loop.addresses
        reducer = None
        if self._reduces:
            reducer = _bind_reducer(arrays, state.buffer.dtype).optimised()
            links += reducer.addresses  # type: ignore[assignment]
        of_state = {
            "links": np.array(links, np.int64, ndmin=3),
            "clock": state.clock,
            "loglik": state.arrays["loglik"],
            "last_loglik": state.last_loglik,
            "estimate": state.buffer[None, None],
            "known": known_objects(state.buffer.dtype),
        }
        return self._code.bind(arrays | of_state).keeping((loop, reducer))

    def copy_for(self, state: FilterState, defaults: dict[str, Array], loop_code: Code) -> Call:
        """The same call for another state and model, with buffers of its own.

        It is for an update or a reduced prediction that runs this code, and has no other inputs.
        """
        room = {name: a.copy() for name, a in self._buffers.items()} | _scratch_for(state)
        if self._form.kind is CallKind.UPDATE:
            inputs = {name: room[name] for name in "yHRd"}
        else:
            if not self._form.has_G:
                room["GQ"] = room["Q"]
            inputs = {"F": room["F"], "Q": room["GQ"], "c": room["c"]}
        sums = {"squares": room["squares"], "loglik": room["gained"]}
        loop = loop_code.rebind(self._loop, state.arrays | inputs | sums)
        return self._around(loop, state, room | defaults)


def _scratch_for(state: FilterState) -> dict[str, Array]:
    return {
        "squares": np.zeros((1, 1)),
        "gained": np.zeros((1, 1)),
        "backup": np.empty((1, 1, state.buffer.size), state.buffer.dtype),
    }


@cache
def live_recipe(kind: CallKind, dtype: np.dtype, reduced: bool) -> Recipe:
    """With its kernel compiled."""
    source = recipe(live_call, Target(dtype.name), kind, reduced)
    source.optimised_kernel  # noqa: B018  (it spares the draft)
    return source


@lru_cache(256)
def _live_code(form: CallForm, dtype: np.dtype, reduced: bool, is_in_blocks: bool) -> Code:
    source = live_recipe(form.kind, dtype, reduced)
    flags = {"is_factor": form.is_factor, "has_G": form.has_G, "is_in_blocks": is_in_blocks}
    return Code(source, LIVE_CALL, **{name: int(flag) for name, flag in flags.items()})


def check_status(status: int, error_for: Callable[[int], BaseException]) -> bool:
    """Whether a call that read its arguments was accepted, and not refused. A failure raises."""
    if not status:
        return True
    if status == REFUSED:
        return False
    raise error_for(status)


def allocate_buffers(form: CallForm, n: int, dtype: np.dtype) -> dict[str, Array]:
    """Room for the arguments of one call, by their names in `LIVE_CALL`."""
    shapes: dict[str, tuple[int, ...]]
    p = m = form.size
    match form.kind:
        case CallKind.UPDATE:
            shapes = {"y": (p,), "H": (p, n), "R": (p, p), "d": (p,), "covariance": (p, p)}
        case CallKind.PREDICT:
            shapes = {"y": (1,), "F": (n, n), "c": (n,), "G": (n, m), "Q": (m, m)}
            shapes |= {"GQ": (n, n), "covariance": (m, m)}
        case CallKind.STEP:
            shapes = {"y": (p,)}
    buffers = {name: np.zeros((1, 1, *shape), dtype) for name, shape in shapes.items()}
    if form.kind is CallKind.PREDICT:
        buffers["y"].fill(np.nan)
        if not form.has_G:
            buffers["GQ"] = buffers["Q"]
    return buffers


def model_defaults(parts: Parts, buffers: dict[str, Array], dtype: np.dtype) -> dict[str, Array]:
    """For each buffer, the model's matrices that fill it when the call gives None."""
    defaults = {
        f"default_{name}": _default_for(name, buffers[name].shape, parts, dtype)
        for name in INPUTS
        if name in buffers
    }
    if "GQ" in buffers:
        defaults["default_GQ"] = converted("Q", _reduced_noise(parts), dtype)

    defaults["varies"] = _flags_of_varying(tuple(parts.form.extent.steps))
    return defaults


@lru_cache(64)
def _flags_of_varying(names: tuple[str, ...]) -> Array:
    varying = (*names, "GQ") if "G" in names or "Q" in names else names
    return np.array([[[name in varying for name in DEFAULTS]]], np.int64)


def _default_for(name: str, shape: tuple[int, ...], parts: Parts, dtype: np.dtype) -> Array:
    """Where this is `ABSENT`, a call that lacks the matrix takes the plain path."""
    if name == "R" and parts.form.correlated:
        return ABSENT  # it comes with S, and only Python follows the conditional noise
    stack = parts.stacks.get(name)
    if stack is None:
        stack = identity(parts.form.n)[None, None] if name == "G" else np.zeros(shape, dtype)
    return converted(name, stack, dtype) if stack.shape[2:] == shape[2:] else ABSENT


def _reduced_noise(parts: Parts) -> Array:
    """The lower factor of G Q G', for each step in which the model has both."""
    Q, G = parts.stacks["Q"], parts.stacks.get("G")
    if G is None:
        return Q
    lengths = [steps for name, steps in parts.form.extent.steps.items() if name in ("G", "Q")]
    shared = slice(min(lengths, default=None))
    return lower_factor(G[:, shared] @ Q[:, shared])


def _system_of_buffers(
    kind: CallKind, stepper: Stepper, buffers: dict[str, Array], defaults: dict[str, Array]
) -> System:
    """The matrices that the time loop reads."""
    if kind is CallKind.STEP:
        return stepper.whole_system
    exact = False
    if kind is CallKind.UPDATE:
        inputs = {name: buffers[name] for name in "HRd"}
        # Only the model's R can be singular here: such an R in a call takes the plain path.
        R, whole = defaults["default_R"], stepper.whole_system
        exact = whole.exact if R is whole.inputs["R"] else not is_regular(R).all()
    elif stepper.traits.reduced:
        inputs = {"F": buffers["F"], "Q": buffers["GQ"], "c": buffers["c"]}
    else:
        inputs = {name: buffers[name] for name in "FQGc"}
    if kind is CallKind.PREDICT and stepper.form.forgets:
        inputs["forgetting"] = stepper.whole_system.inputs["forgetting"]
    return System(stepper.updates.idle().system.inputs | inputs, exact)


def _bind_reducer(buffers: dict[str, Array], dtype: np.dtype) -> Call:
    kernel, rotator = _reducer(dtype)
    return kernel.bind(buffers["G"], buffers["Q"], buffers["GQ"], rotator)


@cache
def _reducer(dtype: np.dtype) -> tuple[Kernel, Kernel | int]:
    layout = Target.general(dtype.name)
    return recipe(reduce_noise, layout).kernel, rotator_argument(Householder(), layout)
