"""f or h alone, as a live filter is handed it in a call."""

from __future__ import annotations

from collections.abc import Hashable
from types import MethodType
from typing import Any, Literal, NamedTuple

import numpy as np

from .._base.errors import InputWarning, ModelError, warn
from .._base.numbers import Array
from .arguments import checked_space
from .controls import ControlForm
from .function_pair import FunctionPair
from .method import Method
from .model import NonlinearModel, function_of, is_own
from .recording.live import RESTLESS, Streaks
from .trials import Start

MOST_RECORDINGS = 64
"""A loop that makes a new function for each call must not fill the memory with them."""


class Use(NamedTuple):
    """All that a call says about a function. Angles and rotations are None for the model's."""

    role: Literal["f", "h"]
    u_form: ControlForm | None
    size: int | None = None
    """That of y, which tells apart the forms of an h whose outputs come and go."""
    angles: tuple[int, ...] | None = None
    rotations: tuple[int, ...] | None = None


def identity_of(g: Any) -> Hashable:
    """A bound method is a new object each time that it is read."""
    return g if type(g) is MethodType else id(g)


def indices_of(given: Any) -> tuple[int, ...] | None:
    """A call's angles or rotations."""
    return None if given is None else tuple(np.ravel(given).tolist())


def function_alone(
    model: NonlinearModel,
    g: Any,
    use: Use,
    method: Method,
    start: Start,
    streaks: Streaks | None,
) -> FunctionPair:
    """g as it is now, tried and recorded at the `start`. Give `streaks` if it has changed.

    Recording takes as long as a thousand steps, so the model keeps its own for its next filter.
    """
    kept = model.live_functions if is_own(model, use.role, g) else {}
    functions = kept.get((use, method))
    if functions is None or functions.needs_python or functions.is_stale():
        functions = kept[use, method] = _recorded(model, g, use, method, start, streaks)
    return functions


def _recorded(
    model: NonlinearModel,
    g: Any,
    use: Use,
    method: Method,
    start: Start,
    streaks: Streaks | None,
) -> FunctionPair:
    role, u_form, _, angles, rotations = use
    input_root = _input_root(model, g, u_form) if role == "f" else None
    function = function_of(model, role, g, start, needs_jacobian=method.sigma is None)
    if streaks is not None and streaks.is_restless(identity_of(g), start.step):
        function.announce_fallback(RESTLESS)
    else:
        function.record(start.std() if streaks is None else None, [start.u], u_form, is_live=True)
    if role == "h" and is_own(model, role, g):
        _warn_of_new_size(model, use, function.size)
        angles = model.output_angles if angles is None else angles
        rotations = model.output_rotations if rotations is None else rotations
    return FunctionPair(
        f=function if role == "f" else None,
        h=function if role == "h" else None,
        states=model.state_space,
        outputs=checked_space("", angles, rotations, function.size),
        method=method,
        u_form=u_form,
        input_root=input_root,
    )


def _warn_of_new_size(model: NonlinearModel, use: Use, size: int) -> None:
    """A list of outputs that suited one size of the model's h need not suit another."""
    sizes = {each.h.size for each in model.live_functions.values() if each.h} - {size}
    lists = {
        "angles": (use.angles, model.output_angles),
        "rotations": (use.rotations, model.output_rotations),
    }
    for name, (own, of_model) in lists.items():
        if sizes and own is None and indices_of(of_model):
            warn(
                f"h gives {size} outputs and has given {min(sizes)}, but output_{name} is one list "
                f"for all sizes; say which are {name} by {name}= in this call",
                InputWarning,
            )


def _input_root(model: NonlinearModel, f: Any, u_form: ControlForm | None) -> Array | None:
    """The model's noise is in the u of any f, but another f than its own may take none."""
    if u_form is None and not is_own(model, "f", f):
        return None
    root = model.input_root(u_form)
    if root is not None and root.shape[:2] != (1, 1):
        raise ModelError("a live filter needs one input_noise for all steps; got a stack")
    return root
