"""The modes' own filters, made to act as one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sqrtkf_kernels.staging.python import addresses_of

from ..._base.lazy import lazy
from ..._base.numbers import Array
from ..._base.rotators import find_rotator
from ..._calls.kinds import kind_of
from ..._model.model import Model
from ..._nonlinear.calling import warn_of_stray_inputs
from ..linear_calls import Run, read_nothing
from ..online import OnlineFilter, core_of
from .keywords import routes, taken_by
from .kind import options_of_mode
from .mixer import Mixer, no_memory
from .model import Switching
from .staged.chains import predict_all, update_all

Keywords = dict[str, Any]


class _Chain:
    """A kernel of `chains.py`, and the table of the compiled calls that it makes."""

    def __init__(self, mixer: Mixer, source: Callable[[], None], length: int) -> None:
        self._table = np.zeros((1, length, 2), np.int64)
        self._run = mixer.function(mixer.bind(source, calls=self._table))
        self._links: Sequence[Run] = ()

    def through(self, links: Sequence[Run]) -> Run:
        """The chain of these calls, or `read_nothing` if one of them is not at hand."""
        if links != self._links:
            addresses = [addresses_of(link) for link in links]
            if None in addresses:
                return read_nothing
            self._table[0] = np.array(addresses)
            self._links = links
        return self._run


class Interaction:
    """`chained_update` and `chained_predict` take what a linear filter's compiled calls do.

    If they give `UNREAD`, `update` and `predict` are the plain path. A call that raises, or that
    the gate refuses, changes nothing.
    """

    def __init__(self, model: Switching, options: Mapping[str, Any]) -> None:
        """The options are `settled_options`."""
        self.model = model
        self._filters = [OnlineFilter(m, **options_of_mode(m, options)) for m in model.models]
        cores = [core_of(each) for each in self._filters]
        self.clock = cores[0].state.clock
        self.mixer = Mixer(model, [core.state for core in cores], find_rotator(options["rotator"]))
        self.can_chain = all(isinstance(mode, Model) for mode in model.models)
        self.chained_update: Run = read_nothing
        self.chained_predict: Run = read_nothing
        self._calls = [core.calls for core in cores]
        self._routes: dict[tuple[str, ...], list[tuple[str, ...]]] = {}

    def update(self, y: Any, gate: float | None, keywords: Keywords) -> bool:
        """The gate is open once any possible mode has let y through."""
        each = self._for_each_mode("update", keywords)
        self.mixer.keep()
        mode, opener = 0, None
        try:
            if gate is not None:
                for mode in self._possible_modes():
                    if self._filters[mode].update(y, gate=gate, **each[mode]):
                        opener = mode
                        break
                else:
                    return False
            for mode, own in enumerate(self._filters):
                if mode != opener:
                    own.update(y, **each[mode])
        except BaseException as error:
            self._undo(error, mode)
            raise
        finally:
            self._link()
        self.mixer.reweigh()
        return True

    def predict(self, keywords: Keywords) -> None:
        each = self._for_each_mode("predict", keywords)
        if self.mixer.mix():
            raise no_memory()
        mode = 0
        try:
            for mode, own in enumerate(self._filters):
                own.predict(**each[mode])
        except BaseException as error:
            self._undo(error, mode)
            raise
        finally:
            self._link()

    def innovation(self, y: Any, keywords: Keywords) -> Array:
        """The least of the possible modes' standardised innovations."""
        each = self._for_each_mode("innovation", keywords)
        try:
            found = [self._filters[j].innovation(y, **each[j]) for j in self._possible_modes()]
        finally:
            self._link()
        return min(found, key=lambda innovation: np.nansum(abs(innovation) ** 2))

    def takes(self, method: str, name: str) -> bool:
        """Whether any mode takes this keyword."""
        return any(name in taken_by(each, method) for each in self._filters)

    def check_inputs(self) -> None:
        """For a u that goes to both f and h of every nonlinear mode."""
        functions = {
            f"models[{place}].{role}": getattr(mode, role)
            for place, mode in enumerate(self.model.models)
            if not kind_of(mode).is_linear
            for role in "fh"
        }
        if functions:
            warn_of_stray_inputs(functions)

    def _possible_modes(self) -> list[int]:
        logs = self.mixer.log_probabilities.tolist()
        return [mode for mode, log in enumerate(logs) if log > -np.inf]

    def _for_each_mode(self, method: str, keywords: Keywords) -> list[Keywords]:
        if not keywords:
            return [keywords] * len(self._filters)
        key = method, *keywords
        if key not in self._routes:
            self._routes[key] = routes(self._filters, method, list(keywords))
        return [
            keywords if len(names) == len(keywords) else {name: keywords[name] for name in names}
            for names in self._routes[key]
        ]

    def _undo(self, error: BaseException, mode: int) -> None:
        self.mixer.go_back()
        error.add_note(f"It was raised by models[{mode}] of the Switching.")

    def _link(self) -> None:
        """After any use of the modes' methods, which may bind their compiled calls or drop them."""
        if self.can_chain:
            updates = [calls.update for calls in self._calls]
            predictions = [calls.predict for calls in self._calls]
            self.chained_update = self._update_chain.through(updates)
            self.chained_predict = self._predict_chain.through([*predictions, self.mixer.mix])

    @lazy
    def _update_chain(self) -> _Chain:
        return _Chain(self.mixer, update_all, len(self._filters))

    @lazy
    def _predict_chain(self) -> _Chain:
        return _Chain(self.mixer, predict_all, len(self._filters) + 1)
