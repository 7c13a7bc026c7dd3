"""`OnlineFilter` for a `Switching`. As in `online.py`, the usual path spares every call it can."""

from __future__ import annotations

import os
from copy import copy
from types import MethodType
from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array, converted
from ..._base.pickles import public_class
from ..._calls.kinds import kind_of
from ..._estimates.factored import FactoredCovariance, with_weights_folded_in
from ..._estimates.gaussian import Gaussian, estimate, snapshot, unedited
from ..arguments import checked_gate, complex_in_real_filter
from ..compiled_call import REFUSED
from ..files import Arrays, Header, read_file
from ..filterpy import AbsentAttribute
from ..online import OnlineFilter
from . import storage
from .interaction import Interaction, Keywords
from .kind import settled_options
from .mixer import logarithms, no_memory
from .model import Switching, read_probabilities


def _given(keywords: Keywords) -> Keywords:
    return {name: value for name, value in keywords.items() if value is not None}


@public_class
class SwitchingFilter(OnlineFilter):
    """What `OnlineFilter` gives for a `Switching`.

    Each keyword of a call goes to the modes whose own filters take it.
    """

    mu = AbsentAttribute("read or assign online.probabilities")
    M = AbsentAttribute("give transitions to the Switching")
    transitions = AbsentAttribute("they belong to the Switching, which is online.model")

    def __init__(self, model: Switching, *, lag: int | None = None, **options: Any) -> None:
        if not isinstance(model, Switching):
            raise ModelError(f"model must be a sqrtkf.Switching; got {type(model).__name__}")
        if lag is not None:
            raise ModelError("a Switching has no smoother, so its filter takes no lag")
        self._model = model
        self._names = model.state_names
        self._settled = settled_options(model.models, options)
        self._modes = Interaction(model, self._settled)
        self._has_checked_inputs = False

        # What the live calls read is kept close by.
        self._mixer = self._modes.mixer
        self._buffer = self._mixer.combined.memory
        self._mean = self._mixer.combined.arrays["mean"][0, 0]
        self._covariance_in = self._mixer.covariance_in

    @property
    def model(self) -> Any:
        return self._model

    @property
    def state(self) -> Gaussian:
        """The mean and covariance of the mixture of the modes.

        Assign a `Gaussian` to start every mode from it. The probabilities stay.
        """
        if self._mixer.combine():
            raise no_memory()
        covariance = MethodType(self._covariance_in, self._buffer.tobytes())
        return snapshot(self._mean.copy(), covariance, self._names)

    @state.setter
    def state(self, state: Gaussian) -> None:
        self._assign("state", state, shape=(self._model.n,))

    @property
    def mode_states(self) -> Gaussian:
        """The estimate given each mode, along a leading axis. It can be assigned."""
        mean, root, weights = map(self._mixer.of_all_modes, ("mean", "root", "weights"))
        return estimate(mean, FactoredCovariance(root, weights), names=self._names)

    @mode_states.setter
    def mode_states(self, states: Gaussian) -> None:
        self._assign("mode_states", states, shape=(len(self._model.models), self._model.n))

    def _assign(self, name: str, state: Gaussian, shape: tuple[int, ...]) -> None:
        dtype = self._mixer.dtype
        if not isinstance(state, Gaussian) or state.mean.shape != shape:
            raise ModelError(f"{name} must be a sqrtkf.Gaussian of shape {shape}; got {state!r}")
        state = unedited(state)
        if np.iscomplexobj(state.mean) and dtype.kind != "c":
            raise complex_in_real_filter(name)
        if not (np.isfinite(state.factor).all() and np.isfinite(state.mean).all()):
            raise ModelError(f"a Switching needs a {name} that is finite, and not diffuse")
        mean, root = (converted(name, values, dtype) for values in (state.mean, state.factor))
        self._mixer.restore({"mean": mean, "root": root, "weights": 1})

    @property
    def probabilities(self) -> Array:
        """Of the modes: filtered after `update`, predicted after `predict`. It can be assigned."""
        return np.exp(self._mixer.log_probabilities)

    @probabilities.setter
    def probabilities(self, given: Any) -> None:
        logs = self._mixer.log_probabilities
        logs[:] = logarithms(read_probabilities("probabilities", given, logs.shape))

    @property
    def smoothed(self) -> None:
        raise ModelError("a Switching has no smoother")

    @property
    def lag(self) -> None:
        return None

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the data accepted so far."""
        return self._mixer.logliks.item(0)

    @property
    def last_loglik(self) -> float:
        """That of the last update that was accepted."""
        return self._mixer.logliks.item(1)

    @property
    def time(self) -> int:
        return self._modes.clock.item()

    def innovation(
        self, y: Any, H: Any = None, R: Any = None, d: Any = None, **keywords: Any
    ) -> Array:
        """The standardised innovation that the gate judges: the least of any possible mode."""
        return self._modes.innovation(y, _given({"H": H, "R": R, "d": d, **keywords}))

    def update(
        self,
        y: Any,
        H: Any = None,
        R: Any = None,
        d: Any = None,
        *,
        gate: float | None = None,
        **keywords: Any,
    ) -> bool:
        """Take in one sensor. It is refused if it is outside the `gate` of every possible mode."""
        if gate is not None and type(gate) is not float:  # the compiled call checks a float
            gate = checked_gate(gate)
        if H is None and not keywords:
            status = self._modes.chained_update(y, H, R, d, gate)
            if not status:
                return True
            if status == REFUSED:
                return False
        return self._modes.update(y, gate, _given({"H": H, "R": R, "d": d, **keywords}))

    def predict(
        self,
        F: Any = None,
        Q: Any = None,
        G: Any = None,
        c: Any = None,
        dt: Any = None,
        **keywords: Any,
    ) -> None:
        """Mix the modes, and move each on to the next step."""
        if keywords or G is not None or dt is not None or self._modes.chained_predict(F, Q, G, c):
            self._modes.predict(_given({"F": F, "Q": Q, "G": G, "c": c, "dt": dt, **keywords}))

    def step(self, y: Any, *, gate: float | None = None, **keywords: Any) -> bool:
        """`update`, then `predict`, each with the keywords it takes. Gives the update's answer."""
        of_update, of_predict = self._split(keywords) if keywords else (keywords, keywords)
        before = self._mixer.checkpoint()
        try:
            accepted = self.update(y, gate=gate, **of_update)
            self.predict(**of_predict)
        except BaseException:
            self._mixer.go_back(before)
            raise
        return accepted

    def _split(self, keywords: Keywords) -> tuple[Keywords, Keywords]:
        """What neither call takes is left for `update` to refuse."""
        takes = self._modes.takes
        if keywords.get("u") is not None and not self._has_checked_inputs:
            self._modes.check_inputs()
            self._has_checked_inputs = True
        of_predict = {name: v for name, v in keywords.items() if takes("predict", name)}
        of_update = {
            name: value
            for name, value in keywords.items()
            if name not in of_predict or takes("update", name)
        }
        return of_update, of_predict

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file without pickles. It replaces `path` whole or not at all."""
        storage.write(path, self._model, self._settled, self._mixer.saved())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], model: Any = None, **options: Any
    ) -> SwitchingFilter:
        """Resume a saved filter exactly. With a nonlinear mode it needs its `model` again."""

        def restored(header: Header, arrays: Arrays) -> SwitchingFilter:
            self: SwitchingFilter = cls.__new__(cls)
            self.__setstate__(storage.unpacked(header, arrays, options, model))
            return self

        return read_file(path, restored)

    def __getstate__(self) -> dict[str, Any]:
        # A mode's functions may lead back here, and then it would be restored only after this.
        modes = [m if kind_of(m).is_linear else copy(m) for m in self._model.models]
        return {
            "model": self._model.replace(models=modes),
            "options": self._settled,
            "state": self._mixer.saved(),
            "own": {name: v for name, v in vars(self).items() if not name.startswith("_")},
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        SwitchingFilter.__init__(self, saved["model"], **saved["options"])
        vars(self).update(saved.get("own", {}))
        self._mixer.restore(self._suited(saved["state"]))

    def _suited(self, saved: dict[str, Array]) -> dict[str, Array]:
        """A saved state, for what may be another rotator or precision."""
        own = self._mixer.saved()
        shapes_differ = any(saved[name].shape != values.shape for name, values in own.items())
        if shapes_differ or saved["mean"].dtype.kind != own["mean"].dtype.kind:
            raise ModelError(f"the saved filter has other modes or states than {self._model}")
        state = {name: saved[name] for name in own}
        if not self._mixer.rotator.weighted or saved["mean"].dtype != own["mean"].dtype:
            state["root"] = with_weights_folded_in(saved["root"], saved["weights"])
            state["weights"] = np.ones_like(own["weights"])
        for name in ("mean", "root"):
            state[name] = converted("the saved state", state[name], self._mixer.dtype)
        return state

    def __repr__(self) -> str:
        probabilities = np.array2string(self.probabilities, precision=4, threshold=8)
        return (
            f"SwitchingFilter(time={self.time}, loglik={self.loglik:.7g}, "
            f"probabilities={probabilities}, state={self.state})"
        )
