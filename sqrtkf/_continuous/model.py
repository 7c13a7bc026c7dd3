"""The linear model in continuous time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, joined, number_type_of, read_finite
from .._base.pickles import public_class
from .._model.covariances import CovarianceForm, Factor, numbers_of
from .._model.model import Model, as_plain_data, from_plain_data
from .._model.prior import diffuse_mask
from .series import TaylorSeries, taylor_series
from .times import read_intervals

_DYNAMICS = ("A", "Qc", "G", "c")
_OTHERS = ("H", "R", "d", "P0", "x0", "diffuse", "prior", "state_names", "output_names")
"""These are as in a `Model`."""


@public_class
class ContinuousModel:
    """A linear Gaussian model that is measured at any times. It is immutable.

        dx   = (A x + c) dt + G dw          w has the covariance Qc per unit time
        y[k] = H x(t[k]) + d + v[k]         x(t[0]) has mean x0 and covariance P0

    A, Qc, G and c are constant. The other arguments are those of a `Model`. Calls take the t[k] as
    `times=`, or in seconds from the dates of y.
    """

    n: int
    p: int
    m: int
    _dynamics: dict[str, Any]
    """Those of A, Qc, G and c that were given, with each array as `Numbers`."""
    _others: dict[str, Any]
    """As a `Model` pickles them."""
    _series: TaylorSeries
    _single: bool | None
    _at_rest: Model
    """For dt = 0."""

    def __init__(
        self,
        *,
        A: Any,
        Qc: Any,
        H: Any,
        R: Any,
        P0: Any = None,
        x0: Any = None,
        G: Any = None,
        c: Any = None,
        d: Any = None,
        diffuse: Any = False,
        prior: Any = None,
        state_names: Any = None,
        output_names: Any = None,
    ) -> None:
        dynamics = _read_dynamics({"A": A, "Qc": Qc, "G": G, "c": c})
        series = taylor_series(**dynamics)
        _, n, m = series.noise.shape
        single = joined(number_type_of(_numbers(value)) for value in dynamics.values()).single
        vars(self).update(n=n, m=m, _dynamics=dynamics, _series=series, _single=single)

        is_stationary = isinstance(P0, str) and P0 == "stationary"
        first = Model(
            **self._motion(self._settling_time(diffuse) if is_stationary else 0.0),
            H=H,
            R=R,
            d=d,
            P0=P0,
            x0=x0,
            diffuse=diffuse,
            prior=prior,
            state_names=state_names,
            output_names=output_names,
        )
        others = {name: v for name, v in first.__getstate__().items() if name in _OTHERS}
        if is_stationary:  # the long run is the same for any dt, so it is found just once
            x0 = Numbers(first.x0, single) if x0 is None else x0
            P0 = Factor(Numbers(first.P0.L, single))
            first = first.replace(**self._motion(0.0), x0=x0, P0=P0)
        vars(self).update(p=first.p, _others=others, _at_rest=first)

    def at(self, dt: Any) -> Model:
        """The model for steps of dt: a number, (T,) for each step, or (B, T) for each series."""
        if isinstance(dt, float) and dt == 0:
            return self._at_rest
        return self._at_rest.replace(**self._motion(dt))

    def _motion(self, dt: Any) -> dict[str, Any]:
        """F, Q and c, as a `Model` takes them."""
        F, Qh, c = self._series.summed(read_intervals(dt))
        motion = {"F": Numbers(F, self._single), "Q": Factor(Numbers(Qh, self._single))}
        if "c" in self._dynamics:
            motion["c"] = Numbers(c, self._single)
        return motion

    def _settling_time(self, diffuse: Any) -> float:
        """The time constant of the slowest mode among the states that are not diffuse."""
        known = ~diffuse_mask(diffuse, self.n)
        if not known.any():
            return 0.0
        slowest = np.linalg.eigvals(self.A[known][:, known]).real.max()
        rounding = 4 * self.n * np.finfo(float).eps * abs(self.A[known][:, known]).max()
        if slowest >= -rounding:
            raise ModelError(
                f'P0="stationary" needs a stable A; an eigenvalue has the real part {slowest:.3g}'
            )
        return float(-1 / slowest)

    def replace(self, **changes: Any) -> ContinuousModel:
        """A model with these arguments changed."""
        if unknown := changes.keys() - {*_DYNAMICS, *_OTHERS}:
            raise ModelError(
                f"a ContinuousModel has no argument {unknown.pop()!r}; "
                f"it has {', '.join(_DYNAMICS + _OTHERS)}"
            )
        kept = self._dynamics | {name: from_plain_data(v) for name, v in self._others.items()}
        if changes.get("prior") is not None:
            kept |= {"x0": None, "P0": None, "diffuse": False}
        return ContinuousModel(**(kept | changes))

    @property
    def A(self) -> Array:
        return self._dynamics["A"].values.reshape(self.n, self.n)  # type: ignore[no-any-return]

    @property
    def Qc(self) -> Any:
        given = self._dynamics["Qc"]
        if isinstance(given, CovarianceForm):
            return given
        return given.values if given.values.ndim == 2 else given.values * np.eye(self.m)

    @property
    def G(self) -> Array:
        given = self._dynamics.get("G")
        return np.eye(self.n) if given is None else given.values.reshape(self.n, self.m)

    @property
    def c(self) -> Array:
        given = self._dynamics.get("c")
        return np.zeros(self.n) + (0 if given is None else given.values.ravel())

    H = property(lambda self: self._at_rest.H)
    R = property(lambda self: self._at_rest.R)
    d = property(lambda self: self._at_rest.d)
    P0 = property(lambda self: self._at_rest.P0)
    x0 = property(lambda self: self._at_rest.x0)
    diffuse = property(lambda self: self._at_rest.diffuse)
    state_names = property(lambda self: self._at_rest.state_names)
    output_names = property(lambda self: self._at_rest.output_names)

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"a ContinuousModel is immutable; use model.replace({name}=...)")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        return {name: as_plain_data(value) for name, value in self._dynamics.items()} | self._others

    def __setstate__(self, state: dict[str, Any]) -> None:
        ContinuousModel.__init__(self, **{name: from_plain_data(v) for name, v in state.items()})

    def __repr__(self) -> str:
        return f"ContinuousModel(n={self.n}, p={self.p}, m={self.m})"


def _read_dynamics(given: dict[str, Any]) -> dict[str, Any]:
    dynamics = {}
    for name, value in given.items():
        if value is None:
            if name in ("A", "Qc"):
                raise ModelError(f"{name} is required; got None")
        elif name == "Qc" and isinstance(value, CovarianceForm):
            dynamics[name] = value
        else:
            dynamics[name] = read_finite(name, value)  # type: ignore[assignment]
    return dynamics


def _numbers(argument: Numbers | CovarianceForm) -> Numbers:
    return numbers_of(argument) if isinstance(argument, CovarianceForm) else argument


def series_of(model: ContinuousModel) -> TaylorSeries:
    return model._series
