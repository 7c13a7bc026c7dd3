"""From a bank's model and options to the steps that serve it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.lazy import late_import
from ..._base.numbers import Array, type_for
from ..._calls.kinds import Composite, kind_of
from ..._model.covariances import Factor
from ..._model.model import Model, parts_of
from ..._model.parts import Parts, extended_parts, with_dense_noise
from ..._run.algorithms import ALGORITHMS, best_rotator
from ..._run.options import written_options
from ..._run.state import StateArrays
from ..stepper import Stepper
from .linear import LinearSteps
from .loops import Loops, naming
from .matrices import Reader
from .quick import QuickCalls
from .tracks import Tracks

_SPLIT = ALGORITHMS["srcf_split"]
"""A bank makes its updates apart, so this runs whatever the `algorithm`."""
_LINEAR_SENSOR = {"H", "d"}
_NONLINEAR_SENSOR = {"h", "u", "angles", "rotations"}


class Setup:
    def __init__(self, model: Any, given: Mapping[str, Any]) -> None:
        self.model = model
        if isinstance(model, Composite):
            raise ModelError("a FilterBank takes no Switching; give each target an OnlineFilter")
        kind = kind_of(model)
        if "lag" in given or "inputs" in given:
            raise ModelError("a FilterBank has no lag, and takes any inputs as u= in each call")
        options = kind.read_options(given)
        nonlinear = None if kind.is_linear else late_import("_online.bank.nonlinear")
        linear = (
            kind.linear_part(model) if nonlinear is None else nonlinear.linear_part(model, options)
        )
        self.is_continuous = kind.is_linear and linear is not model
        parts = _checked_parts(linear)
        if options.precision == "extended":
            parts = extended_parts(parts)

        form = parts.form
        rotator = options.rotator or best_rotator(_SPLIT, form.n + form.p)
        dtype = type_for(options.precision, form.number_type) if kind.is_linear else np.dtype(float)
        self.stepper = Stepper(parts, dtype, _SPLIT, rotator, options.specialize, is_adaptive=False)
        self.names = linear.state_names
        self.has_G = "G" in parts.stacks
        self.is_diffuse = "flat" in parts.stacks
        self.written_options = written_options(options._replace(algorithm=_SPLIT, rotator=rotator))

        self._loops = loops = Loops(self.stepper, options.specialize)
        self.linear = LinearSteps(self.stepper, loops)
        self._nonlinear: Any = None
        if nonlinear is not None:
            self._nonlinear = nonlinear.NonlinearSteps(model, given, self.linear, loops)
            self.written_options |= self._nonlinear.written_options

    def quick_calls(self, tracks: Tracks, newborn: Array) -> QuickCalls | None:
        stepper = self.stepper
        if self._nonlinear is not None or stepper.extended or stepper.dtype != np.float64:
            return None
        return QuickCalls(tracks, newborn, self.linear, self._loops)

    def predict(
        self,
        state: StateArrays,
        read: Reader,
        F: Any,
        Q: Any,
        c: Any,
        G: Any,
        dt: Any,
        u: Any,
        f: Any,
    ) -> None:
        if self._nonlinear is not None:
            _refuse("a nonlinear model takes f and u", F=F, c=c, dt=dt)
            self._nonlinear.predict(state, read, f, Q, G, u)
            return
        if self.is_continuous:
            _refuse("a ContinuousModel takes dt", F=F, Q=Q, G=G, u=u, f=f)
            F, Q, own_c = _discretised(self.model, dt, read.ids)
            c = own_c if c is None else c
        elif dt is not None or u is not None or f is not None:
            _refuse("a Model takes F, Q, G and c", dt=dt, u=u, f=f)
        self.linear.predict(state, read, F, Q, c, G)

    def steps_for(self, sensor: Mapping[str, Any]) -> Any:
        """Those that take a sensor with these keywords."""
        if self._nonlinear is not None and sensor.keys() <= _NONLINEAR_SENSOR:
            return self._nonlinear
        if self._nonlinear is None and sensor.keys() <= _LINEAR_SENSOR:
            return self.linear
        known = _LINEAR_SENSOR if self._nonlinear is None else _NONLINEAR_SENSOR
        raise ModelError(
            f"this bank's sensor takes {', '.join(sorted(known))}; got {min(sensor.keys() - known)}"
        )

    def count_of(self, y: Any, sensor: Mapping[str, Any]) -> int:
        """Of the detections in y, when there is no track to measure them against."""
        shape = np.shape(y)
        has_one_output = self.stepper.form.p == 1 and not sensor and self._nonlinear is None
        is_one = not shape or (len(shape) == 1 and shape[0] > 0 and not has_one_output)
        return 1 if is_one else shape[0]


def _checked_parts(model: Model) -> Parts:
    parts = with_dense_noise(parts_of(model))
    extent = parts.form.extent
    if extent.steps or extent.series or parts.undefined_outputs:
        raise ModelError(
            f"a FilterBank needs a constant model of one series; got {model!r}. "
            "Give what changes to predict and update"
        )
    if parts.form.correlated:
        raise ModelError("a FilterBank takes no S, since its tracks may be updated at any time")
    return parts


def _discretised(model: Any, dt: Any, ids: Array) -> tuple[Array, Factor, Array]:
    """F, Q and c for one interval, or for one of each track."""
    if dt is None:
        raise ModelError("the bank of a ContinuousModel needs dt=, the time to move on by")
    if np.shape(dt) not in ((), ids.shape):
        raise ModelError(
            f"dt must be one interval, or one for each of the {len(ids)} tracks named; "
            f"got shape {np.shape(dt)}"
        )
    transitions = late_import("_continuous.steps").transitions
    try:
        F, Qh, c = transitions(model, dt)
    except ModelError:
        for track, own in zip(ids, dt if np.ndim(dt) else (), strict=False):
            try:
                transitions(model, own)
            except ModelError as error:
                raise naming(error, track) from None
        raise
    return F, Factor(Qh), c


def _refuse(instead: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise ModelError(f"this bank's predict takes no {name}; {instead}")
