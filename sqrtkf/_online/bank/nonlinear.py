"""A bank's calls under a nonlinear model. Its noises are read as a linear model's are."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import ModelError, NumericalError
from ..._base.numbers import Array
from ..._estimates.factored import with_weights_folded_in
from ..._model.model import Model
from ..._nonlinear.alone import MOST_RECORDINGS, Use, function_alone, identity_of, indices_of
from ..._nonlinear.callback import CallsFunctions
from ..._nonlinear.controls import Controls, read_input
from ..._nonlinear.function_pair import FunctionPair
from ..._nonlinear.method import Method
from ..._nonlinear.model import NonlinearModel, is_own, stated_outputs
from ..._nonlinear.options import nonlinear_options
from ..._nonlinear.recording.live import Streaks
from ..._nonlinear.trials import Start
from ..._run.options import Options
from ..._run.state import StateArrays, copy_of
from .linear import LinearSteps, by_missing_components
from .loops import LoopForm, Loops, naming
from .matrices import Reader


def linear_part(model: NonlinearModel, options: Options) -> Model:
    nonlinear_options(options, model.n)  # which refuses those that do not suit
    return model.linear_part(stated_outputs(model) or 1)


class _Loop(NamedTuple):
    """One of the user's functions as it was when it was met, and what runs it."""

    functions: FunctionPair
    form: LoopForm
    arrays: dict[str, Array]


class NonlinearSteps:
    def __init__(
        self, model: NonlinearModel, given: Mapping[str, Any], linear: LinearSteps, loops: Loops
    ) -> None:
        self._model = model
        self._method = method = Method.read(given)
        method.numbers(model.n)  # which refuses sigma points that do not suit n
        self.written_options = {"method": method.sigma or "ekf", "iterations": method.iterations}
        self._linear = linear
        self._loops = loops
        self._recorded: dict[Hashable, _Loop] = {}
        self._streaks = Streaks()
        self._predictions = 0

    def predict(self, state: StateArrays, read: Reader, f: Any, Q: Any, G: Any, u: Any) -> None:
        inputs = _read_inputs(u, len(read.ids), is_noisy=self._model.input_noise is not None)
        use = Use("f", inputs.form if inputs else None)
        loop = self._loop_for(self._model.f if f is None else f, use, state, read, inputs)
        self._run(loop, self._linear.motion(read, None, Q, None, G) | state, read, inputs)
        self._predictions += 1

    def update(self, state: StateArrays, read: Reader, y: Any, R: Any, **sensor: Any) -> Array:
        """Gives the squared norm of each standardised innovation."""
        loop, arrays, inputs = self._sensor(state, read, y, R, **sensor)
        arrays["y"] = read.vectors("y", y, loop.form.p, len(read.ids))[:, None]
        arrays["squares"] = squares = np.empty((len(read.ids), 1))
        self._run(loop, arrays | state, read, inputs)
        return squares[:, 0]

    def distances(self, state: StateArrays, read: Reader, y: Any, R: Any, **sensor: Any) -> Array:
        loop, arrays, inputs = self._sensor(state, read, y, R, **sensor)
        loop = loop._replace(form=loop.form._replace(records=True))
        count, p = len(read.ids), loop.form.p
        detections = read.vectors("y", y, p)
        angles = list(loop.functions.outputs.angles)

        distances = np.empty((count, len(detections)))
        for columns, reference in _sharing_an_update(detections, loop.functions):
            innovation = np.empty((count, 1, p))
            root = np.empty((count, 1, p, p)).swapaxes(2, 3)  # the kernel stores it by columns
            weights = np.ones((count, 1, p))
            arrays.update(innovations=innovation, innovation_root=root, innovation_weights=weights)
            self._run(loop, arrays | copy_of(state) | {"y": reference[None, None]}, read, inputs)

            e = innovation + (detections[columns] - reference)
            e[..., angles] -= 2 * np.pi * np.floor(e[..., angles] / (2 * np.pi) + 0.5)
            observed = np.flatnonzero(~np.isnan(reference))
            distances[:, columns] = _squares(with_weights_folded_in(root, weights), e, observed)
        return distances

    def _sensor(
        self,
        state: StateArrays,
        read: Reader,
        y: Any,
        R: Any,
        h: Any = None,
        u: Any = None,
        angles: Any = None,
        rotations: Any = None,
    ) -> tuple[_Loop, dict[str, Array], Controls | None]:
        inputs = _read_inputs(u, len(read.ids))
        size = np.shape(y)[1 if np.ndim(y) > 1 else 0] if np.ndim(y) else 1
        use = Use("h", inputs.form if inputs else None, size, *map(indices_of, (angles, rotations)))
        loop = self._loop_for(self._model.h if h is None else h, use, state, read, inputs)
        p = loop.form.p
        if R is None and not stated_outputs(self._model):
            R = self._model.R  # a scalar, which suits any p
        arrays, _ = self._linear.sensor(read, p, R, None, None)
        arrays["H"] = np.zeros((1, 1, p, self._model.n))  # which gives only the sensor's size
        return loop, arrays, inputs

    def _run(
        self, loop: _Loop, arrays: dict[str, Array], read: Reader, inputs: Controls | None
    ) -> None:
        arrays |= loop.arrays
        if inputs:
            arrays["u"] = inputs.stack
        self._loops.run(loop.form, arrays, read.ids, CallsFunctions(loop.functions, self._model.n))

    def _loop_for(
        self, g: Any, use: Use, state: StateArrays, read: Reader, inputs: Controls | None
    ) -> _Loop:
        """The loop that runs g. It is recorded again, unless all that it reads is as it was."""
        key = identity_of(g), use
        loop = self._recorded.get(key)
        if loop is None or loop.functions.is_stale():
            if len(self._recorded) > MOST_RECORDINGS:
                self._recorded.clear()
            start = self._start(state, inputs)
            streaks = None if loop is None else self._streaks
            try:
                functions = function_alone(self._model, g, use, self._method, start, streaks)
            except NumericalError as error:
                naming(error, read.ids[0])
                raise
            loop = self._recorded[key] = self._new_loop(g, functions)
        return loop

    def _start(self, state: StateArrays, inputs: Controls | None) -> Start:
        """Where a function is tried and recorded: at the first track named."""
        root = with_weights_folded_in(state["root"][0, 0], state["weights"][0, 0])
        std = np.linalg.norm(root, axis=1)
        u = inputs.at(0, 0) if inputs else None
        return Start(state["mean"][0, 0].copy(), lambda: std, u, self._predictions)

    def _new_loop(self, g: Any, functions: FunctionPair) -> _Loop:
        """Only a sensor of one size gets code of its own. Others share a loop that interprets."""
        model, h = self._model, functions.h
        is_usual = h is None or (
            is_own(model, "h", g) and bool(functions.u_form is None or stated_outputs(model))
        )
        phase, table = (functions.phase(), {}) if is_usual else functions.phase_for_any_size()
        form = LoopForm(phase, h.size if h else 1, is_usual, in_lanes=not functions.needs_python)
        return _Loop(functions, form, functions.arrays(model.n) | table)


def _read_inputs(u: Any, count: int, is_noisy: bool = False) -> Controls | None:
    """With two axes or more, it has an entry for each of the tracks."""
    if u is None:
        return None
    floats, form = read_input("u", u, is_noisy)
    if len(form.shape) < 2:
        return Controls(floats[None, None], form)
    if form.shape[0] != count:
        raise ModelError(
            f"a u with several axes has an entry for each of the {count} tracks named; got shape "
            f"{form.shape}. To share a matrix, give np.broadcast_to(u, ({count}, *u.shape))"
        )
    rows = form.restored(floats).reshape(count, 1, -1)
    return Controls(form.held(rows), form._replace(shape=form.shape[1:]))


def _sharing_an_update(detections: Array, functions: FunctionPair) -> Iterator[tuple[Any, Array]]:
    """Groups of detections, each with a y whose innovation differs from theirs as it does."""
    groups = list(by_missing_components(detections))  # which refuses infinite ones
    if functions.outputs.rotations or functions.method.iterations > 1:
        return (([column], y) for column, y in enumerate(detections))
    return iter(groups)


def _squares(root: Array, e: Array, observed: Array) -> Array:
    """|root⁻¹ e|² in the `observed` components, by forward substitution in place."""
    for place, k in enumerate(observed):
        e[..., k] /= root[..., k, k]
        for i in observed[place + 1 :]:
            e[..., i] -= root[..., i, k] * e[..., k]
    return sum((e[..., k] ** 2 for k in observed), np.zeros(e.shape[:-1]))
