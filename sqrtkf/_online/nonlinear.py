"""`OnlineFilter` for a nonlinear model: the same calls, with functions in the place of F and H."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, read_finite
from .._estimates.gaussian import Gaussian
from .._loop.live import Outcome
from .._model.captures import Captures
from .._model.function import Function
from .._model.model import parts_of
from .._model.nonlinear import Method, NonlinearModel, Unscented, checked_angles
from .._run.functions import Callback, Functions, nonlinear_options
from .._run.nonlinear import linear_options
from .._run.options import written_options
from .._run.system import System
from .halves import Halves
from .online import OnlineFilter, checked_gate
from .ports import Ports

_REFUSED, _UNREAD = int(Outcome.REFUSED), int(Outcome.UNREAD)
_MOST_REMEMBERED = 64


class _Route(Ports):
    """The port for functions of one form. It takes u where a linear one takes d or c."""

    def start(self, functions: Functions, model: Any, has_G: bool) -> None:
        g: Any = functions.f or functions.h
        self.is_update, self.size, self._variant = functions.f is None, g.size, functions.variant()
        self.arrays = {name: a.copy() for name, a in functions.arrays(model.n).items()}
        self.arrays["u"] = np.zeros((1, 1, max(int(np.prod(functions.u_shape or ())), 1)))
        self.callback = Callback(functions, model.n, self.arrays["u"])
        self.arrays.update(self.callback.arrays)
        self.serves: Any = None
        self.halves = Halves(self._parts, np.dtype(float), reduced=True)
        self.port = self[
            ("update", g.size, False, False)
            if self.is_update
            else ("predict", model.m, False, has_G)
        ]

    def serve(self, functions: Functions) -> None:
        for name, values in functions.arrays(self._parts.form.n).items():
            if name.endswith("constants"):
                self.arrays[name][...] = values
        self.serves = self.callback.functions = functions

    def dressed(self, system: System) -> System:
        blank = {
            "d": np.zeros((1, 1, len(system.inputs["H"][0, 0]))),
            "c": np.zeros((1, 1, self._parts.form.n)),
        }
        return system._replace(inputs=system.inputs | blank | self.arrays, nonlinear=self._variant)

    def _buffers(self, kind: str, size: int, has_G: bool) -> dict[str, Array]:
        return super()._buffers(kind, size, has_G) | {
            "d" if self.is_update else "c": self.arrays["u"]
        }

    def _own(self, buffers: dict[str, Array]) -> dict[str, Array]:
        blank = {f"own_{name}": np.zeros_like(buffers[name]) for name in buffers.keys() & {*"FHcd"}}
        return super()._own(buffers) | blank

    def _step(self, system: System, buffers: dict[str, Array], arrays: dict[str, Array]) -> Any:
        return super()._step(self.dressed(system), buffers, arrays)


class NonlinearFilter(OnlineFilter):
    """What `OnlineFilter` gives for a `NonlinearModel`. It also takes `method` and `iterations`."""

    def __init__(self, model: NonlinearModel, *, lag: int | None = None, **options: Any) -> None:
        if lag is not None or "inputs" in options:
            raise ModelError(
                "a nonlinear OnlineFilter has no lag, and takes its inputs as u= in each call"
            )
        self._nonlinear, self._method = model, Method.read(options)
        self._method.numbers(model.n)
        try:
            p = model.p
        except TypeError:  # h needs inputs, and R is a number, which suits any size
            p = 1
        self._linear = model.linear_part(p)
        chosen = nonlinear_options(linear_options(model, options), model.n + p)
        super().__init__(self._linear, **written_options(chosen))
        self._known: dict[Any, tuple[Any, Functions, _Route]] = {}
        self._routes: dict[Any, _Route] = {}
        self._f, self._h = model.f, model.h

    @property
    def model(self) -> Any:
        return self._nonlinear

    @OnlineFilter.state.setter  # type: ignore[attr-defined, untyped-decorator]
    def state(self, state: Gaussian) -> None:
        if isinstance(state, Gaussian) and np.isinf(state.std).any():
            raise ModelError("a nonlinear model needs a state that is not diffuse")
        OnlineFilter.state.fset(self, state)  # type: ignore[attr-defined]

    def _route(self, role: str, g: Any, u: Any, angles: Any = None) -> _Route:
        """Record the function again whenever anything that it can see has changed."""
        key = role, id(g), u is None or np.shape(u), angles is None or tuple(angles)
        known = self._known.get(key)
        if known is None or not known[0].are_unchanged():
            if len(self._known) > _MOST_REMEMBERED:
                self._known.clear()
            known = self._known[key] = self._recorded(role, g, u, angles)
        _, functions, route = known
        if route.serves is not functions:
            route.serve(functions)
        return route

    def _recorded(self, role: str, g: Any, u: Any, angles: Any) -> tuple[Any, Functions, _Route]:
        model, is_f = self._nonlinear, role == "f"
        if not callable(g):
            raise ModelError(f"{role} must be a function of the state; got {g!r:.60}")
        is_own = g is getattr(model, role)
        jacobian = getattr(model, f"{role}_jacobian") if is_own else None
        first = None if u is None else read_finite("u", u).values.copy()[()]
        captures, with_slopes = Captures(g, jacobian), self._method.sigma is None
        made = Function(
            role, g, jacobian, self._mean, first, model.n if is_f else None, with_slopes, self.time
        )
        angles = model.output_angles if is_own and angles is None and not is_f else angles
        pair = (made, None) if is_f else (None, made)
        rest = model.state_angles, checked_angles("angles", angles, made.size), self._method
        functions = Functions(pair[0], pair[1], *rest, None if first is None else np.shape(first))
        form = functions.variant(), functions.u_shape, made.constants.shape
        if form not in self._routes:
            is_other = is_own and not is_f and made.size != self._form.p
            parts = parts_of(model.linear_part(made.size) if is_other else self._linear)
            route = _Route(parts, self._whole, self._steps, self._carried)
            route.start(functions, model, self._has_G)
            self._routes[form] = route
        # A function that Python calls is never stale.
        return captures if made.program else Captures(), functions, self._routes[form]

    def innovation(  # type: ignore[override]
        self, y: Any, h: Any = None, R: Any = None, *, u: Any = None, angles: Any = None
    ) -> Array:
        """The standardised innovation that `update` would see. Nothing changes."""
        route = self._route("h", self._h if h is None else h, u, angles)
        whitened, weights = np.empty((1, 1, route.size)), np.ones((1, 1, route.size))
        self._plainly(route, u, y, R, whitened=whitened, innovation_weights=weights)
        return (whitened / np.sqrt(weights))[0, 0]  # type: ignore[no-any-return]

    def update(  # type: ignore[override]
        self,
        y: Any,
        h: Any = None,
        R: Any = None,
        *,
        u: Any = None,
        angles: Any = None,
        gate: Any = None,
    ) -> bool:
        """Take in one sensor: the model's h, or another with its own R and `angles`."""
        if gate is not None and type(gate) is not float:
            gate = checked_gate(gate)
        route = self._route("h", self._h if h is None else h, u, angles)
        if not (status := route.port(y, None, R, u, gate)):
            return True
        if status == _UNREAD:
            squares = np.zeros((1, 1))
            state = self._plainly(route, u, y, R, squares=squares)
            if is_accepted := gate is None or squares.item() <= checked_gate(gate):
                self._carried.take(state)
            return is_accepted
        if status != _REFUSED:
            raise self._error(route, status)
        return False

    def predict(self, f: Any = None, Q: Any = None, G: Any = None, *, u: Any = None) -> None:  # type: ignore[override]
        """Move on to the next step; what is not given comes from the model."""
        route = self._route("f", self._f if f is None else f, u)
        status = route.port(None, Q, None, u) if G is None else _UNREAD
        if status == _UNREAD:
            self._carried.take(self._plainly(route, u, Q, G))
            self._carried.clock += 1
        elif status:
            raise self._error(route, status)

    def step(self, y: Any, *, u: Any = None, gate: float | None = None) -> bool:
        """`update(y, u=u)`, then `predict(u=u)`. Gives whether the update was accepted."""
        with self._undone_on_error():
            accepted = self.update(y, u=u, gate=gate)
            self.predict(u=u)
        return accepted

    def _plainly(self, route: _Route, u: Any, first: Any, second: Any, **outputs: Array) -> Any:
        """The state after a call whose y and R, or Q and G, the port could not read."""
        halves, y = route.halves, self._steps.nothing
        if route.is_update:
            given = {"H": np.zeros((route.size, self._n)), "R": second, "d": 0}
            system, y = halves.measurement(self.time, first, given)
        else:
            system = halves.transition(
                self.time, {"F": None, "Q": first, "G": second, "c": None}, None
            )
        if u is not None:
            route.arrays["u"].flat[:] = read_finite("u", u).values
        state = self._carried.copy()
        if status := self._steps.bind(route.dressed(system), y, state | outputs)():
            raise self._error(route, status)
        return state

    def _error(self, route: _Route, status: int) -> BaseException:
        raised, route.callback.raised = route.callback.raised, None
        return route.serves.error(status, self.time, None, raised) or self._steps.error(
            status, self.time
        )  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        sigma, iterations = self._method
        method = {"sigma": sigma and astuple(sigma), "iterations": iterations}
        return super().__getstate__() | {"model": self._nonlinear, "nonlinear": method}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        sigma, iterations = saved["nonlinear"]["sigma"], saved["nonlinear"]["iterations"]
        method = {"method": Unscented(*sigma) if sigma else "ekf", "iterations": iterations}
        if saved["state"]["mean"].shape[-1] != saved["model"].n:
            raise ModelError(f"the saved filter has another number of states than {saved['model']}")
        NonlinearFilter.__init__(self, saved["model"], **method | saved["options"])
        self._resume(saved)
