"""A model whose transition and measurement are ordinary NumPy functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass
from numbers import Real
from types import MethodType
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, check_choice, check_count
from .._base.lazy import lazy
from .._base.numbers import Array, read_finite
from .._model.covariances import Factor
from .._model.model import Model, parts_of
from .calling import first_call, warn_of_stray_inputs
from .function import UserFunction
from .staged.unscented import MOST_ATTEMPTS

NONLINEAR_OPTIONS = ("method", "inputs", "iterations")
_FUNCTIONS = ("f", "h", "f_jacobian", "h_jacobian")


@dataclass(frozen=True)
class Unscented:
    """The scaled unscented transform. It needs beta · n + alpha² · kappa ≥ 0, and no downdate."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        numbers = self.alpha, self.beta, self.kappa
        if not all(isinstance(x, Real) and math.isfinite(x) for x in numbers) or self.alpha <= 0:
            raise ModelError(f"alpha must be positive, and beta and kappa finite; got {numbers}")


class Method(NamedTuple):
    sigma: Unscented | None
    """None for the extended filter."""
    iterations: int

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> Method:
        method = options.get("method", "ukf")
        if not isinstance(method, Unscented):
            check_choice("method", method, ("ekf", "ukf", "ckf"))
            method = {"ekf": None, "ukf": Unscented(), "ckf": Unscented(1, 0, 0)}[method]
        return cls(method, check_count("iterations", options.get("iterations", 1), 1))

    def numbers(self, n: int) -> Array:
        """For the kernel, in the order of `Setting`."""
        alpha, beta, kappa = astuple(self.sigma or Unscented())
        if n + kappa <= 0 or beta * n + alpha**2 * kappa < 0:
            raise ModelError(
                f"{self.sigma} can give an indefinite covariance for n = {n}; "
                "it needs n + kappa > 0 and beta · n + alpha² · kappa ≥ 0"
            )
        reach = alpha * math.sqrt(n + kappa)
        beta_term, kappa_term = beta * n, alpha**2 * kappa
        centre_share = 1 - math.sqrt(beta_term + kappa_term) / reach
        settings = reach, centre_share, beta_term, kappa_term, MOST_ATTEMPTS, self.iterations
        return np.array([[settings]])


class Start(NamedTuple):
    """Where a function is first tried."""

    x: Array
    std: Callable[[], Array]
    u: Any
    step: int = 0


def checked_angles(name: str, angles: Any, size: int) -> tuple[int, ...]:
    places = np.atleast_1d([] if angles is None else angles)
    if places.size and (
        places.dtype.kind not in "iu" or not -size <= places.min() <= places.max() < size
    ):
        raise ModelError(f"{name} must be places among {size} components; got {angles!r}")
    return tuple(sorted({int(k) % size for k in places}))


class NonlinearModel:
    """A model with additive Gaussian noise. It is immutable.

        x[t+1] = f(x[t]) + G w[t]        cov w = Q, cov v = R
        y[t]   = h(x[t]) + v[t]          x[0] has mean x0 and covariance P0 before y[0] is seen

    With `inputs`, the functions are f(x, u[t]) and h(x, u[t]). Q, R, G, x0, P0 and `prior` are as
    in `Model`. Differences of the components in `state_angles` and `output_angles` are wrapped to
    ±π. Jacobians are needed only to replace differences, for a function that cannot be recorded.
    """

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
        f_jacobian: Callable[..., Any] | None = None,
        h_jacobian: Callable[..., Any] | None = None,
        prior: Any = None,
        state_names: Any = None,
        output_names: Any = None,
        diffuse: Any = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        for name in _FUNCTIONS:
            if not callable(given[name]) and (len(name) == 1 or given[name] is not None):
                raise ModelError(f"{name} must be a function of the state; got {given[name]!r:.60}")
        for name in ("Q", "R", "x0", "P0", "G"):
            if given[name] is not None and not isinstance(given[name], Factor | str):
                given[name] = read_finite(name, given[name]).values
        vars(self).update(given, _given=given, _linear={})
        vars(self)["n"] = n = _count_states(given)
        if np.any(diffuse) or isinstance(P0, str) or (P0 is None and prior is None):
            raise ModelError(
                "a nonlinear model is linearised at its estimate, so it needs a proper x0 and P0, "
                "not a diffuse or stationary start"
            )
        start = self.linear_part(0)
        if parts_of(start).form.kind.is_complex or np.iscomplexobj(getattr(R, "L", given["R"])):
            raise ModelError("a nonlinear model must be real; got complex numbers")
        if start.diffuse.any():
            raise ModelError(
                "a nonlinear model needs a proper prior; got one that is partly diffuse"
            )
        vars(self).update(m=start.m, x0=start.x0, state_names=start.state_names)
        vars(self)["state_angles"] = checked_angles("state_angles", state_angles, n)

    def linear_part(self, p: int) -> Model:
        """The noises and the prior for p outputs, as a `Model` whose F and H are zero."""
        if p not in self._linear:
            names = ["Q", "x0", "P0", "G", "prior", "state_names"] + ["R", "output_names"] * (p > 0)
            given = {"R": 1} | {name: self._given[name] for name in names}
            self._linear[p] = Model(
                F=np.zeros((self.n, self.n)), H=np.zeros((p or 1, self.n)), **given
            )
        return self._linear[p]  # type: ignore[no-any-return]

    def functions(self, x: Array, u: Any, with_slopes: bool) -> tuple[UserFunction, UserFunction]:
        """f and h as they are now, tried at x. They get the same inputs."""
        if u is not None:
            warn_of_stray_inputs({name: getattr(self, name) for name in _FUNCTIONS})
        start = Start(x, lambda: first_estimate(*prior_moments(self))[1], u)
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
        return stated_outputs(self) or len(first_call(self.h, x, None, None)[1])

    def replace(self, **changes: Any) -> NonlinearModel:
        """A model with these arguments changed."""
        for name in changes.keys() - self._given.keys():
            raise ModelError(
                f"a NonlinearModel has no argument {name!r}; it has {', '.join(self._given)}"
            )
        old = {"x0": None, "P0": None} if changes.get("prior") is not None else {}
        return NonlinearModel(**{**self._given, **old, **changes})

    def for_series(self, series: slice) -> NonlinearModel:
        """The model of some of the series of a batch."""
        changes = {}
        for name, rank in {"Q": 4, "R": 4, "G": 4, "P0": 3, "x0": 2}.items():
            values = getattr(self._given[name], "L", self._given[name])
            if np.ndim(values) == rank and (name != "x0" or self.x0.ndim == 2):
                is_factor = isinstance(self._given[name], Factor)
                changes[name] = Factor(values[series]) if is_factor else values[series]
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
    """Its means and factors."""
    return model.x0, parts_of(model.linear_part(0)).stacks["P0"]


def first_estimate(mean: Array, root: Array) -> tuple[Array, Array]:
    """The mean and deviations of the first series. A batch of none gives zeros."""
    n = mean.shape[-1]
    x = mean.reshape(-1, n)[:1].sum(0)
    factor = root.reshape(-1, n, root.shape[-1])[:1].sum(0)
    return x, np.linalg.norm(factor, axis=1)


def stated_outputs(model: NonlinearModel) -> int | None:
    """p, if the model tells it without a call of h. A scalar R suits any number of outputs."""
    if shape := _shape_of(model.R):
        return shape[-2] if len(shape) > 1 else shape[0]
    return None if model.output_names is None else np.size(model.output_names)


def function_of(
    model: NonlinearModel,
    role: str,
    g: Any,
    start: Start,
    with_slopes: bool,
) -> UserFunction:
    """g in the `role` of "f" or "h", as it is now, with whatever it has captured."""
    if not callable(g):
        raise ModelError(f"{role} must be a function of the state; got {g!r:.60}")
    jacobian = getattr(model, f"{role}_jacobian") if is_own(model, role, g) else None
    sizes, other = {"f": model.n, "h": None}, "h" if role == "f" else "f"
    made = UserFunction(role, g, jacobian, start.x, start.u, sizes[role], with_slopes, start.step)

    def other_needs_column() -> bool:
        with suppress(Exception), np.errstate(all="ignore"):
            return first_call(getattr(model, other), start.x, start.u, sizes[other])[0].takes_column
        return False

    if _is_column(model._given) and not made.takes_column:
        made.prefer_column(start.std(), other_needs_column)
    return made


def is_own(model: NonlinearModel, role: str, g: Any) -> bool:
    """A bound method is a new object each time that it is read."""
    own = getattr(model, role)
    return g is own or (isinstance(g, MethodType) and g == own)


def _shape_of(argument: Any) -> tuple[int, ...]:
    return np.shape(getattr(argument, "L", argument))


def _is_column(given: dict[str, Any]) -> bool:
    """An x0 of shape (k, 1) is k series of one state, unless another argument has k states."""
    shape = np.shape(given["x0"])
    if len(shape) != 2 or shape[1] != 1 or shape[0] == 1:
        return False
    k, noise = shape[0], _shape_of(given["Q"] if given["G"] is None else given["G"])
    return (
        _shape_of(given["P0"])[-2:][:1] == (k,)
        or noise[-2:-1] == (k,)
        or np.shape(given["state_names"]) == (k,)
    )


def _count_states(given: dict[str, Any]) -> int:
    if (x0 := getattr(given["prior"], "mean", given["x0"])) is not None:
        shape = np.shape(x0) or (1,)
        return shape[0] if _is_column(given) else shape[-1]
    for name in ("P0", "G", "Q"):
        if shape := _shape_of(given[name]):
            return shape[-min(2, len(shape))]
    return 1
