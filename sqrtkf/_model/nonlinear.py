"""A model whose transition and measurement are ordinary NumPy functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, check_choice, check_count
from .._base.lazy import lazy
from .._base.numbers import Array, read_finite
from .covariances import Factor
from .function import Function
from .model import Model, parts_of

NONLINEAR_OPTIONS = ("method", "inputs", "iterations")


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
        """For the kernel: the points' reach, the mean bend's share to take out, the iterations."""
        alpha, beta, kappa = astuple(self.sigma or Unscented())
        if n + kappa <= 0 or beta * n + alpha**2 * kappa < 0:
            raise ModelError(
                f"{self.sigma} can give an indefinite covariance for n = {n}; "
                "it needs n + kappa > 0 and beta · n + alpha² · kappa ≥ 0"
            )
        reach = alpha * math.sqrt(n + kappa)
        return np.array(
            [[[reach, 1 - math.sqrt(beta * n + alpha**2 * kappa) / reach, self.iterations]]]
        )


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
        for name in ("f", "h", "f_jacobian", "h_jacobian"):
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

    def functions(self, x: Array, u: Any, with_slopes: bool) -> tuple[Function, Function]:
        """f and h as they are now, with whatever they have captured."""
        return (
            Function("f", self.f, self.f_jacobian, x, u, self.n, with_slopes),
            Function("h", self.h, self.h_jacobian, x, u, None, with_slopes),
        )

    @lazy
    def p(self) -> int:
        """From R, or else from h at the prior."""
        shape = np.shape(getattr(self.R, "L", self.R))
        if len(shape) > 1:
            return int(shape[-2])
        return shape[0] if shape else np.size(self.h(np.atleast_2d(self.x0)[0].copy()))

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


def _count_states(given: dict[str, Any]) -> int:
    if (x0 := getattr(given["prior"], "mean", given["x0"])) is not None:
        shape = np.shape(x0)
        return (
            1
            if not shape
            else shape[0]
            if shape[1:] == (1,) and np.shape(given["P0"]) == shape[:1] * 2
            else shape[-1]
        )
    for name in ("P0", "G", "Q"):
        if shape := np.shape(getattr(given[name], "L", given[name])):
            return int(shape[-min(2, len(shape))])
    return 1
