"""`OnlineFilter` for a nonlinear model: the same calls, with functions in the place of F and H."""

from __future__ import annotations

from copy import copy
from dataclasses import astuple, dataclass
from types import MethodType
from typing import Any

import numpy as np

from sqrtkf_kernels.staging import Call

from .._base.errors import ModelError
from .._base.numbers import Array
from .._estimates.gaussian import Gaussian
from .._model.model import parts_of
from .._nonlinear.calling import warn_of_stray_inputs
from .._nonlinear.controls import EXACT_AS_FLOAT, ControlForm, read_input
from .._nonlinear.functions import Callback, Functions, nonlinear_options
from .._nonlinear.model import (
    Method,
    NonlinearModel,
    Start,
    Unscented,
    checked_angles,
    function_of,
    is_own,
    stated_outputs,
)
from .._nonlinear.recording.snapshot import Snapshot
from .._nonlinear.runner import common_options
from .._run.options import written_options
from .._run.system import System
from .halves import Halves
from .online import Elsewhere, OnlineFilter, checked_gate, size_of
from .ports import Ports
from .staged import LiveStatus

_REFUSED, _UNREAD = int(LiveStatus.REFUSED), int(LiveStatus.UNREAD)
_MOST_REMEMBERED = 64
_FLOAT = np.dtype(float)
_ONE_FLOAT = ControlForm((), _FLOAT)
_ONE_INTEGER = ControlForm((), np.dtype(np.int64))


class _Route(Ports):
    """The port for functions of one form. It takes u where a linear one takes d or c."""

    def start(self, functions: Functions, model: Any, has_G: bool) -> None:
        g: Any = functions.f or functions.h
        self.is_update, self.size, self._phase = functions.f is None, g.size, functions.phase()
        self.arrays = {name: a.copy() for name, a in functions.arrays(model.n).items()}
        width = functions.u_form.width if functions.u_form else 0
        self.arrays["u"] = np.zeros((1, 1, max(width, 1)))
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

    def bind(self, system: System, y: Array, arrays: dict[str, Array]) -> Call:
        blank = {
            "d": np.zeros((1, 1, len(system.inputs["H"][0, 0]))),
            "c": np.zeros((1, 1, self._parts.form.n)),
        }
        # The test for exact measurements needs an H, which a linearisation does not give.
        own = system._replace(inputs=system.inputs | blank | self.arrays, exact=False)
        return self._steps.bind(own, y, arrays, self._phase)

    def _buffers(self, kind: str, size: int, has_G: bool) -> dict[str, Array]:
        return super()._buffers(kind, size, has_G) | {
            "d" if self.is_update else "c": self.arrays["u"]
        }

    def _own(self, buffers: dict[str, Array]) -> dict[str, Array]:
        blank = {f"own_{name}": np.zeros_like(buffers[name]) for name in buffers.keys() & {*"FHcd"}}
        return super()._own(buffers) | blank

    def _step(self, system: System, buffers: dict[str, Array], arrays: dict[str, Array]) -> Any:
        return self.bind(system, buffers["y"][0, 0], arrays)


@dataclass(frozen=True, slots=True)
class _Known:
    """A function that has been met."""

    snapshot: Snapshot | None
    """None for one that Python calls, which is never stale."""
    functions: Functions
    route: _Route


def _read_u(u: Any) -> tuple[Any, ControlForm | None]:
    """As a port takes it, and its form."""
    if u is None:
        return None, None
    if isinstance(u, float):
        return u, _ONE_FLOAT
    if type(u) is int and abs(u) < EXACT_AS_FLOAT:
        return float(u), _ONE_INTEGER
    if type(u) is np.ndarray and u.dtype == float:
        return u.ravel(), ControlForm(u.shape, _FLOAT)
    return read_input("u", u)


class NonlinearFilter(OnlineFilter):
    """What `OnlineFilter` gives for a `NonlinearModel`. It also takes `method` and `iterations`."""

    F = Elsewhere("write online.predict(f=f) in each step, or give f to the model")
    H = Elsewhere("write online.update(y, h=h) in each step, or give h to the model")

    def __init__(self, model: NonlinearModel, *, lag: int | None = None, **options: Any) -> None:
        if lag is not None or "inputs" in options:
            raise ModelError(
                "a nonlinear OnlineFilter has no lag, and takes its inputs as u= in each call"
            )
        self._nonlinear, self._method = model, Method.read(options)
        self._method.numbers(model.n)
        # h is not called yet: it may be a method of an object that is still being made or copied.
        p = stated_outputs(model) or 1
        self._linear = model.linear_part(p)
        chosen = nonlinear_options(common_options(options), model.n + p)
        super().__init__(self._linear, **written_options(chosen))
        self._known: dict[Any, _Known] = {}
        self._routes: dict[Any, _Route] = {}
        self._f, self._h = model.f, model.h
        self._has_shared_inputs = False

    @property
    def model(self) -> Any:
        return self._nonlinear

    @OnlineFilter.state.setter  # type: ignore[attr-defined, untyped-decorator]
    def state(self, state: Gaussian) -> None:
        if isinstance(state, Gaussian) and np.isinf(state.std).any():
            raise ModelError("a nonlinear model needs a state that is not diffuse")
        OnlineFilter.state.fset(self, state)  # type: ignore[attr-defined]

    def _route(
        self,
        role: str,
        g: Any,
        u: Any,
        form: ControlForm | None,
        size: Any = None,
        angles: Any = None,
    ) -> _Route:
        """Record the function again, unless all that it can read is provably as it was.

        The `size` of y tells apart the forms of an h whose outputs come and go.
        """
        identity = g if type(g) is MethodType else id(g)
        key = role, identity, form, size, angles is None or tuple(np.ravel(angles))
        known = self._known.get(key)
        if known is None or (known.snapshot is not None and not known.snapshot.holds()):
            if len(self._known) > _MOST_REMEMBERED:
                self._known.clear()
            known = self._recorded(
                role, g, self._start(u, form), form, angles, is_new=known is None
            )
            self._known[key] = known
        route = known.route
        if route.serves is not known.functions:
            route.serve(known.functions)
        return route

    def _start(self, u: Any, form: ControlForm | None) -> Start:
        given = form.typed(read_input("u", u)[0]) if form else None
        return Start(self._mean, lambda: self.state.std, given, self.time)

    def _recorded(
        self, role: str, g: Any, start: Start, form: ControlForm | None, angles: Any, is_new: bool
    ) -> _Known:
        model, is_f = self._nonlinear, role == "f"
        made = function_of(model, role, g, start, with_slopes=self._method.sigma is None)
        made.record(start.std() if is_new else None, [start.u], form, is_live=True)
        is_own_h = not is_f and is_own(model, role, g)
        if is_own_h and angles is None:
            angles = model.output_angles
        functions = Functions(
            f=made if is_f else None,
            h=None if is_f else made,
            state_angles=model.state_angles,
            output_angles=checked_angles("angles", angles, made.size),
            method=self._method,
            u_form=form,
        )
        key = functions.linearisation(), form and form.width, made.constants.shape
        if key not in self._routes:
            is_other = is_own_h and made.size != self._form.p
            parts = parts_of(model.linear_part(made.size) if is_other else self._linear)
            route = _Route(parts, self._whole, self._steps, self._carried)
            route.start(functions, model, self._has_G)
            self._routes[key] = route
        return _Known(made.snapshot if made.program else None, functions, self._routes[key])

    def innovation(  # type: ignore[override]
        self, y: Any, h: Any = None, R: Any = None, *, u: Any = None, angles: Any = None
    ) -> Array:
        """The standardised innovation that `update` would see. Nothing changes."""
        if (size := size_of(y)) == 0:
            return np.empty(0)
        u, form = _read_u(u)
        route = self._route("h", self._h if h is None else h, u, form, size, angles)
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
        if (size := y.size if type(y) is np.ndarray else size_of(y)) == 0:
            return True
        u, form = (None, None) if u is None else _read_u(u)
        route = self._route("h", self._h if h is None else h, u, form, size, angles)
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
        u, form = (None, None) if u is None else _read_u(u)
        route = self._route("f", self._f if f is None else f, u, form)
        status = route.port(None, Q, None, u) if G is None else _UNREAD
        if status == _UNREAD:
            self._carried.take(self._plainly(route, u, Q, G))
            self._carried.clock += 1
        elif status:
            raise self._error(route, status)

    def step(self, y: Any, *, u: Any = None, gate: float | None = None) -> bool:
        """`update(y, u=u)`, then `predict(u=u)`. Gives whether the update was accepted."""
        if u is not None and not self._has_shared_inputs:
            warn_of_stray_inputs({"f": self._f, "h": self._h})
            self._has_shared_inputs = True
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
            route.arrays["u"].flat[:] = read_input("u", u)[0]
        state = self._carried.copy()
        if status := route.bind(system, y, state | outputs)():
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
        # The model's functions may lead back here, and then it would be restored only after this.
        return super().__getstate__() | {"model": copy(self._nonlinear), "nonlinear": method}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        sigma, iterations = saved["nonlinear"]["sigma"], saved["nonlinear"]["iterations"]
        method = {"method": Unscented(*sigma) if sigma else "ekf", "iterations": iterations}
        if saved["state"]["mean"].shape[-1] != saved["model"].n:
            raise ModelError(f"the saved filter has another number of states than {saved['model']}")
        NonlinearFilter.__init__(self, saved["model"], **method | saved["options"])
        self._resume(saved)
