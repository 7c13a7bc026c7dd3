"""From a model and options to the `Stepper` of its live filters."""

from __future__ import annotations

from .._base.numbers import type_for
from .._model.model import Model, parts_of
from .._model.parts import Parts, extended_parts, with_dense_noise
from .._run.algorithms import SRCF, best_rotator
from .._run.options import Options
from .._shortcuts.adaptive import wrapper as adaptive
from .stepper import Stepper


def stepper_for(model: Model, options: Options) -> tuple[Stepper, Options]:
    """With the options, in which nothing is left to "auto". The model keeps both for next time."""
    parts = parts_of(model)
    found = parts.cache.get(options)
    if found is None:
        found = parts.cache[options] = _new_stepper(parts, options)
    return found


def _new_stepper(given: Parts, chosen: Options) -> tuple[Stepper, Options]:
    form = given.form
    # With a cache of its own, the stepper does not lead back to the one that holds it.
    parts = with_dense_noise(given)._replace(cache={})
    dtype = type_for(chosen.precision, form.number_type)
    if chosen.precision == "extended":
        parts = extended_parts(parts)
    is_adaptive = adaptive.is_adaptive(parts, chosen, p=1)  # as in a time update
    if is_adaptive:
        rotator = chosen.rotator or adaptive.ROTATOR
        chosen = chosen._replace(algorithm=adaptive.BUILDER, rotator=rotator)
    builder = chosen.algorithm or SRCF
    rotator = chosen.rotator or best_rotator(builder, form.n + form.p)
    stepper = Stepper(parts, dtype, builder, rotator, chosen.specialize, is_adaptive)
    return stepper, chosen._replace(algorithm=builder, rotator=rotator)
