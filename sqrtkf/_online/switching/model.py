"""A model that switches among others by a Markov chain."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array, read_finite
from ..._base.pickles import public_class
from ..._calls.kinds import Composite, kind_of
from ..._model.model import Model
from ..._nonlinear.alone import indices_of
from .kind import KIND, form_of

_MOST_ERROR_OF_A_SUM = 1e-5
"""Beside 1. Probabilities may have been rounded to single precision or to six decimals."""


@public_class
class Switching(Composite):
    """Interacting multiple models: in each step one of the `models` holds. It is immutable.

    `transitions[i, j]` is the probability that mode j follows mode i. The mode of step t moves the
    state into that step, and measures it. `probabilities` hold before y[0], and are equal by
    default. The modes may be linear or not, and have the same states.
    """

    _kind = KIND
    models: tuple[Any, ...]
    transitions: Array
    probabilities: Array
    n: int
    state_angles: tuple[int, ...]
    """The states that any mode takes for angles."""
    state_names: tuple[Any, ...] | None

    def __init__(self, models: Iterable[Any], transitions: Any, probabilities: Any = None) -> None:
        modes = _checked_modes(models)
        count = len(modes)
        if probabilities is None:
            probabilities = np.full(count, 1 / count)
        angles = {i for mode in modes for i in getattr(mode, "state_angles", ())}
        vars(self).update(  # since __setattr__ refuses
            models=modes,
            transitions=read_probabilities("transitions", transitions, (count, count)),
            probabilities=read_probabilities("probabilities", probabilities, (count,)),
            n=modes[0].n,
            state_angles=tuple(sorted(angles)),
            state_names=_shared_names(modes),
        )

    def replace(self, **changes: Any) -> Switching:
        """A model with these arguments changed."""
        arguments = self.__getstate__()
        if unknown := changes.keys() - arguments.keys():
            raise ModelError(
                f"a Switching has no argument {unknown.pop()!r}; it has {', '.join(arguments)}"
            )
        return Switching(**arguments | changes)

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"a Switching is immutable; use model.replace({name}=...)")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("models", "transitions", "probabilities")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Switching.__init__(self, **state)

    def __repr__(self) -> str:
        return f"Switching(modes={len(self.models)}, n={self.n})"


def read_probabilities(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """A read-only copy, each of whose rows is a distribution over the modes."""
    values = read_finite(name, given).values
    if values.shape != shape:
        raise ModelError(f"{name} must have shape {shape} for {shape[0]} modes; got {values.shape}")
    if values.dtype.kind == "c" or (values < 0).any():
        raise ModelError(f"{name} must be real and not negative; got {values.tolist()!r:.200}")
    values = np.array(values, float)
    if not _add_up_to_one(values):
        what = f"each row of {name}" if values.ndim == 2 else name
        message = f"{what} must add up to 1; got {values.sum(-1).tolist()}"
        if _add_up_to_one(values.T):
            message += ". Entry [i, j] leads from mode i to mode j, so transpose it"
        raise ModelError(message)
    values.flags.writeable = False
    return values


def _add_up_to_one(rows: Array) -> bool:
    return bool((abs(rows.sum(-1) - 1) <= _MOST_ERROR_OF_A_SUM).all())


def _checked_modes(models: Any) -> tuple[Any, ...]:
    modes = tuple(models) if isinstance(models, Iterable) else ()
    if not modes:
        raise ModelError(f"models must be a list of one or more models; got {models!r:.80}")
    for place, mode in enumerate(modes):
        _check_mode(f"models[{place}]", mode)

    states = [mode.n for mode in modes]
    if len(set(states)) > 1:
        raise ModelError(
            f"the modes must have the same states; got n = {states}. Give each mode all of them, "
            "with zero rows in F for those that it does not use"
        )
    outputs = [mode.p for mode in modes if kind_of(mode).is_linear]
    if len(set(outputs)) > 1:
        raise ModelError(f"the modes must have the same outputs; got p = {outputs}")
    angles = [sorted(indices_of(getattr(mode, "output_angles", None)) or ()) for mode in modes]
    if any(own != angles[0] for own in angles):
        raise ModelError(
            f"the modes must have the same output_angles; got {angles}. A linear mode wraps no "
            "output, so write it as a NonlinearModel"
        )
    if len({form_of(mode).number_type.is_complex for mode in modes}) > 1:
        raise ModelError("the modes must be all real or all complex; a complex x0 makes one so")
    return modes


def _check_mode(name: str, mode: Any) -> None:
    linear = None if isinstance(mode, Composite) else kind_of(mode).linear_part(mode)
    if not isinstance(linear, Model):
        raise ModelError(
            f"{name} must be a linear, continuous or nonlinear model; got {type(mode).__name__}"
        )
    if len(getattr(mode, "state_rotations", ())):
        raise ModelError(f"{name} has state_rotations, which a Switching cannot mix")
    if linear.diffuse.any():
        raise ModelError(
            f"{name} has a diffuse start, whose likelihood cannot be weighed against another "
            "mode's; give it a P0"
        )
    if form_of(mode).correlated:
        raise ModelError(
            f"{name} has an S, but the mode may switch between a measurement and the process "
            "noise that S ties to it"
        )


def _shared_names(modes: tuple[Any, ...]) -> tuple[Any, ...] | None:
    names = {mode.state_names for mode in modes} - {None}
    if len(names) > 1:
        raise ModelError(
            "the modes must have the same states in the same order; got state_names "
            f"{[mode.state_names for mode in modes]}"
        )
    return names.pop() if names else None
