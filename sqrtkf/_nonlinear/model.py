"""A model whose transition and measurement are ordinary NumPy functions."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.lazy import lazy
from .._base.numbers import Array, read_finite
from .._base.pickles import public_class
from .._model.covariances import CovarianceForm
from .._model.model import Model, parts_of
from .arguments import checked_space, count_states, numbers_of, rows_of, shape_of, x0_is_column
from .calling import first_call, needs_column, warn_of_stray_inputs
from .controls import ControlForm, Controls
from .input_noise import input_factors
from .staged.description import Space
from .trials import Start, first_estimate
from .user_function import UserFunction

_JACOBIANS = ("f_jacobian", "h_jacobian")
_FUNCTIONS = ("f", "h", *_JACOBIANS)
_AXES_IN_A_BATCH = {"Q": 4, "R": 4, "G": 4, "input_noise": 4, "P0": 3, "x0": 2}
"""The arguments that are arrays, and how many axes each has when the first is for the series."""


@public_class
class NonlinearModel:
    """A model with additive Gaussian noise. It is immutable.

        x[t+1] = f(x[t]) + G w[t]        cov w = Q, cov v = R
        y[t]   = h(x[t]) + v[t]          x[0] has mean x0 and covariance P0 before y[0] is seen

    With `inputs`, the functions are f(x, u[t]) and h(x, u[t]). Q, R, G, x0, P0 and `prior` are as
    in `Model`. Differences of the components in `state_angles` and `output_angles` are wrapped to
    ±π. Jacobians are needed only to replace differences, for a function that cannot be recorded.

    `state_rotations` and `output_rotations` give the first component of each rotation vector. Its
    error δ means R = R̂ Exp(δ); covariances, noises and Jacobians are those of such errors.
    `input_noise` is the covariance of noise in the u that f gets.
    """

    _given: dict[str, Any]
    """The arguments, from which copies and pickles are made."""
    _linear: dict[int, Model]
    """The linear part for each number of outputs that has been asked for."""
    live_functions: dict[Any, Any]
    """f and h as live filters have recorded them; see alone.py."""
    state_space: Space
    """The angles and rotations among the states."""

    def __init__(
        self,
        *,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: Any,
        R: Any,
        x0: Any = None,
        P0: Any = None,
        G: Any = None,
        state_angles: Any = None,
        output_angles: Any = None,
        state_rotations: Any = None,
        output_rotations: Any = None,
        input_noise: Any = None,
        f_jacobian: Callable[..., Any] | None = None,
        h_jacobian: Callable[..., Any] | None = None,
        prior: Any = None,
        state_names: Any = None,
        output_names: Any = None,
        diffuse: Any = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        for name in _FUNCTIONS:
            is_left_out = name in _JACOBIANS and given[name] is None
            if not is_left_out:
                _require_function(name, given[name])
        for name in ("Q", "R", "x0", "P0", "G"):
            if given[name] is not None and not isinstance(given[name], CovarianceForm | str):
                given[name] = read_finite(name, given[name]).values
        if input_noise is not None:
            if not isinstance(input_noise, CovarianceForm):
                given["input_noise"] = read_finite("input_noise", input_noise).values
            input_factors(input_noise, rows_of(input_noise) or 1)  # which refuses a bad one at once
        n = count_states(given)
        vars(self).update(given, _given=given, _linear={}, n=n)  # since __setattr__ refuses
        vars(self).update(live_functions={})

        if np.any(diffuse) or isinstance(P0, str) or (P0 is None and prior is None):
            raise ModelError(
                "a nonlinear model is linearised at its estimate, so it needs a proper x0 and P0, "
                "not a diffuse or stationary start"
            )
        linear = self.linear_part(0)
        if parts_of(linear).form.number_type.is_complex or np.iscomplexobj(numbers_of(given["R"])):
            raise ModelError("a nonlinear model must be real; got complex numbers")
        if linear.diffuse.any():
            raise ModelError(
                "a nonlinear model needs a proper prior; got one that is partly diffuse"
            )
        space = checked_space("state_", state_angles, state_rotations, n)
        vars(self).update(
            m=linear.m,
            x0=linear.x0,
            state_names=linear.state_names,
            state_space=space,
            state_angles=space.angles,
            state_rotations=space.rotations,
        )

    def output_space(self, p: int) -> Space:
        """The angles and rotations among p outputs."""
        return checked_space("output_", self.output_angles, self.output_rotations, p)

    def read_inputs(self, inputs: Any) -> Controls | None:
        """Those of whole series."""
        return None if inputs is None else Controls.read(inputs, self.input_noise is not None)

    def input_root(self, form: ControlForm | None) -> Array | None:
        """The lower factors (series or 1, steps or 1, k, k) of any noise in a u of this form."""
        if self.input_noise is None:
            return None
        if form is None:
            raise ModelError("a model with input_noise needs inputs, or u in a live filter")
        return input_factors(self.input_noise, form.width)

    def linear_part(self, p: int) -> Model:
        """The noises and the prior for p outputs, as a `Model` whose F and H are zero.

        With p = 0 it describes the states alone, and has one output only because it must.
        """
        if p not in self._linear:
            names = ("Q", "x0", "P0", "G", "prior", "state_names")
            arguments = {name: self._given[name] for name in names}
            if p > 0:
                arguments.update(R=self._given["R"], output_names=self._given["output_names"])
            else:
                arguments.update(R=1)
            F = np.zeros((self.n, self.n))
            H = np.zeros((p or 1, self.n))
            self._linear[p] = Model(F=F, H=H, **arguments)
        return self._linear[p]

    def functions(self, x: Array, u: Any, with_slopes: bool) -> tuple[UserFunction, UserFunction]:
        """f and h as they are now, tried at x. They get the same inputs."""
        if u is not None:
            warn_of_stray_inputs({name: getattr(self, name) for name in _FUNCTIONS})

        def prior_std() -> Array:
            _, std = first_estimate(*prior_moments(self))
            return std

        start = Start(x, prior_std, u)
        try:
            f = function_of(self, "f", self.f, start, with_slopes)
            h = function_of(self, "h", self.h, start, with_slopes)
        except ModelError as error:
            if self.n == 1 and self.x0.size > 1:
                error.add_note("x0 is read as a batch with one state each; for one, make it 1-D")
            raise
        return f, h

    @lazy
    def p(self) -> int:
        """From R or the outputs' names, or else from h at the prior."""
        x = np.atleast_2d(self.x0)[0]
        if stated := stated_outputs(self):
            return stated
        _, value = first_call(self.h, x, u=None, size=None)
        return len(value)

    def replace(self, **changes: Any) -> NonlinearModel:
        """A model with these arguments changed."""
        if unknown := changes.keys() - self._given.keys():
            name = next(iter(unknown))
            raise ModelError(
                f"a NonlinearModel has no argument {name!r}; it has {', '.join(self._given)}"
            )
        kept = dict(self._given)
        if changes.get("prior") is not None:
            kept.update(x0=None, P0=None)
        return NonlinearModel(**kept | changes)

    def for_series(self, series: slice) -> NonlinearModel:
        """The model of some of the series of a batch."""
        changes = {}
        for name, axes in _AXES_IN_A_BATCH.items():
            argument = self._given[name]
            is_column = name == "x0" and self.x0.ndim != 2
            if len(shape_of(argument)) == axes and not is_column:
                chosen = numbers_of(argument)[series]
                is_plain = isinstance(argument, np.ndarray)
                changes[name] = chosen if is_plain else type(argument)(chosen)
        if self.prior is not None and self.prior.mean.ndim == 2:
            changes["prior"] = self.prior[series]
        return self.replace(**changes) if changes else self

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a NonlinearModel has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"a NonlinearModel is immutable; use model.replace({name}=...)")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        return dict(self._given)

    def __setstate__(self, state: dict[str, Any]) -> None:
        NonlinearModel.__init__(self, **state)

    def __repr__(self) -> str:
        f, h = (getattr(each, "__name__", type(each).__name__) for each in (self.f, self.h))
        return f"NonlinearModel(f={f}, h={h}, n={self.n})"


def prior_moments(model: NonlinearModel) -> tuple[Array, Array]:
    """The prior's means and covariance factors."""
    return model.x0, parts_of(model.linear_part(0)).stacks["P0"]


def stated_outputs(model: NonlinearModel) -> int | None:
    """p, if the model tells it without a call of h. A scalar R suits any number of outputs."""
    rows = rows_of(model.R)
    if rows is not None:
        return rows
    return None if model.output_names is None else np.size(model.output_names)


def function_of(
    model: NonlinearModel, role: str, g: Any, start: Start, needs_jacobian: bool
) -> UserFunction:
    """g in the `role` of "f" or "h", as it is now. It need not be the model's own."""
    _require_function(role, g)
    sizes = {"f": model.n, "h": None}
    jacobian = getattr(model, f"{role}_jacobian") if is_own(model, role, g) else None
    function = UserFunction(
        role, g, start, size=sizes[role], jacobian=jacobian, needs_jacobian=needs_jacobian
    )
    if x0_is_column(model._given) and not function.takes_column:
        other = "h" if role == "f" else "f"
        function.prefer_column(
            start.std(),
            other_needs_one=lambda: needs_column(
                getattr(model, other), start.x, start.u, sizes[other]
            ),
        )
    return function


def is_own(model: NonlinearModel, role: str, g: Any) -> bool:
    """Whether g is the model's function in this role."""
    own = getattr(model, role)
    # A bound method is a new object each time that it is read.
    return g is own or (isinstance(g, MethodType) and g == own)


def _require_function(name: str, g: Any) -> None:
    if not callable(g):
        raise ModelError(f"{name} must be a function of the state; got {g!r:.60}")
