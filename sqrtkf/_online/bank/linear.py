"""A bank's calls under a linear model. Each works in place on copies of the tracks named."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import LOW, DoubleDouble, split_low_parts

from ..._base.errors import ModelError
from ..._base.numbers import Array, converted, real_type
from ..._base.triangularize import lower_factor
from ..._loop.halves import MeasurementPhase, TimePhase
from ..._model.covariances import Diagonal, is_regular
from ..._model.shapes import inputs_of, outputs_of
from ..._run.state import StateArrays
from ..stepper import Stepper
from .loops import LoopForm, Loops
from .matrices import Reader
from .staged import DistancePhase

_MOTION = ("F", "Q", "c", "forgetting")
_TRANSFORM = LoopForm(TimePhase)


class LinearSteps:
    def __init__(self, stepper: Stepper, loops: Loops) -> None:
        self._loops = loops
        self._dtype = stepper.dtype
        self._extended = stepper.extended
        self._form = stepper.form
        self._stacks = stepper.parts.stacks
        self.y_shape = (stepper.form.p,)
        motion = stepper.updates.time_update(time=0).system.inputs
        self._motion = {name: a for name, a in motion.items() if name.removesuffix(LOW) in _MOTION}
        self._prediction = LoopForm(TimePhase, forgets=stepper.form.forgets)
        self._sensors: dict[int, tuple[dict[str, Array], bool]] = {}
        """By p, what the model has of H, R and d at that size, and whether its R is singular."""

    def predict(self, state: StateArrays, read: Reader, F: Any, Q: Any, c: Any, G: Any) -> None:
        self._loops.run(self._prediction, self.motion(read, F, Q, c, G) | state, read.ids)

    def motion(self, read: Reader, F: Any, Q: Any, c: Any, G: Any) -> dict[str, Array]:
        """The kernel's F, Q and c."""
        n = self._form.n
        arrays = self._motion.copy()
        if F is not None:
            self._replace(arrays, F=read.matrix("F", F, (n, n)))
        if c is not None:
            self._replace(arrays, c=read.matrix("c", c, (n,)))
        if Q is not None or G is not None:
            self._replace(arrays, Q=self.process_noise(read, Q, G))
        return arrays

    def transform(self, state: StateArrays, read: Reader, A: Any, b: Any) -> None:
        n = self._form.n
        arrays = {**state, "F": read.matrix("A", A, (n, n))}
        if b is not None:
            arrays["c"] = read.matrix("b", b, (n,))
        self._loops.run(_TRANSFORM, arrays, read.ids)

    def update(
        self, state: StateArrays, read: Reader, y: Any, R: Any, H: Any = None, d: Any = None
    ) -> Array:
        """Gives the squared norm of each standardised innovation."""
        p = self._size_of(H)
        arrays, exact = self.sensor(read, p, R, H, d)
        arrays["y"] = read.vectors("y", y, p, len(read.ids))[:, None]
        arrays["squares"] = squares = np.empty((len(read.ids), 1))
        self._loops.run(LoopForm(MeasurementPhase, p, H is None, exact), arrays | state, read.ids)
        return squares[:, 0]

    def distances(
        self, state: StateArrays, read: Reader, y: Any, R: Any, H: Any = None, d: Any = None
    ) -> Array:
        p = self._size_of(H)
        arrays, _ = self.sensor(read, p, R, H, d)
        detections = read.vectors("y", y, p)
        form = LoopForm(DistancePhase, p, H is None)
        arrays |= state
        if np.count_nonzero(np.isfinite(detections)) == detections.size:
            return self._distances(
                form, arrays, read.ids, detections, np.zeros((1, 1, p), self._dtype)
            )
        distances = np.empty((len(read.ids), len(detections)), real_type(self._dtype))
        for columns, pattern in by_missing_components(detections):
            own = np.nan_to_num(detections[columns])
            distances[:, columns] = self._distances(
                form, arrays, read.ids, own, pattern[None, None]
            )
        return distances

    def _distances(
        self, form: LoopForm, arrays: dict[str, Array], ids: Array, detections: Array, y: Array
    ) -> Array:
        """For detections that lack what `y` does."""
        distances = np.empty((len(ids), len(detections)), real_type(self._dtype))
        arrays.update(y=y, detections=detections[None], distances=distances)
        arrays["places"] = np.arange(len(ids), dtype=np.int64)[:, None]
        self._loops.run(form, arrays, ids)
        return distances

    def usual_prediction(self) -> tuple[LoopForm, dict[str, Array]]:
        """This and the next two give a loop and its arrays, for the model's own matrices."""
        return self._prediction, self._motion.copy()

    def usual_update(self, has_models_noise: bool) -> tuple[LoopForm, dict[str, Array]]:
        arrays, exact = self._model_sensor(self._form.p)
        form = LoopForm(MeasurementPhase, self._form.p, exact=exact and has_models_noise)
        return form, arrays.copy()

    def usual_distances(self) -> tuple[LoopForm, dict[str, Array]]:
        arrays, _ = self._model_sensor(self._form.p)
        return LoopForm(DistancePhase, self._form.p), arrays | {"y": np.zeros((1, 1, self._form.p))}

    def _size_of(self, H: Any) -> int:
        if H is None:
            return self._form.p
        p = outputs_of(np.shape(H), self._form.n)
        if not p:
            raise ModelError(f"H must not be empty; got shape {np.shape(H)}")
        return p

    def sensor(self, read: Reader, p: int, R: Any, H: Any, d: Any) -> tuple[dict[str, Array], bool]:
        """The kernel's H, R and d, and whether any R is singular."""
        own, exact = self._sensors.get(p) or self._model_sensor(p)
        arrays = own.copy()
        if H is not None:
            self._replace(arrays, H=read.matrix("H", H, (p, self._form.n)))
        if d is not None:
            self._replace(arrays, d=read.matrix("d", d, (p,)))
        if R is not None:
            Rh = read.factor("R", R, p)
            self._replace(arrays, R=Rh)
            is_positive = R.v if type(R) is Diagonal else is_regular(Rh)
            exact = bool(np.count_nonzero(is_positive) < is_positive.size)
        for name in ("R", "d"):
            if name not in arrays:
                raise ModelError(
                    f"{name} must be given too, since the model's is not for {p} outputs"
                )
        return arrays, exact

    def _model_sensor(self, p: int) -> tuple[dict[str, Array], bool]:
        own = {} if "d" in self._stacks else {"d": np.zeros((1, 1, p))}
        if p == self._form.p:
            own |= {name: self._stacks[name] for name in "HRd" if name in self._stacks}
        arrays = {name: converted(name, stack, self._dtype) for name, stack in own.items()}
        self._sensors[p] = split_low_parts(arrays), "R" in own and not is_regular(arrays["R"]).all()
        return self._sensors[p]

    def process_noise(self, read: Reader, Q: Any, G: Any) -> Any:
        """The lower factor of G Q G', with the model's matrix for one that is None."""
        n, m = self._form.n, self._form.m
        if G is None:
            G = self._stacks.get("G")
        else:
            m = inputs_of(np.shape(G), n)
            G = read.matrix("G", G, (n, m))
        if Q is None and m != self._form.m:
            raise ModelError(f"Q must be given too, since the model's is not for {m} noises")
        Qh = self._stacks["Q"] if Q is None else read.factor("Q", Q, m)
        return Qh if G is None else converted("Q", lower_factor(G @ Qh), self._dtype)

    def _replace(self, arrays: dict[str, Array], **stacks: Any) -> None:
        """The low part of the model's matrix must go with it."""
        if self._extended:
            stacks = split_low_parts({name: _extended(stack) for name, stack in stacks.items()})
        arrays |= stacks


def _extended(stack: Any) -> DoubleDouble:
    return stack if isinstance(stack, DoubleDouble) else DoubleDouble(stack)


def by_missing_components(detections: Array) -> Iterator[tuple[Array, Array]]:
    """Masks of the detections that lack the same components, each with a y that is 0 or NaN."""
    is_infinite = np.isinf(detections).any(1)
    if is_infinite.any():
        raise ModelError(
            f"detection {is_infinite.argmax()} is infinite; mark a missing value by NaN"
        )
    is_missing = np.isnan(detections)
    for pattern in np.unique(is_missing, axis=0):
        yield (is_missing == pattern).all(1), np.where(pattern, np.nan, 0).astype(detections.dtype)
