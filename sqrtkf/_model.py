"""The state-space model: its arguments, their shapes, and their checks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._covariances import (
    Factor,
    factorise,
    joint_of_covariances,
    joint_of_factors,
    stationary_factor,
    tolerance_for,
)
from ._errors import ModelError
from ._numbers import Array, Numbers, read_finite
from ._shapes import TRANSITION, Extent, expanded, padded, sizes_from, stacked
from ._triangularize import lower_factor

_ARGUMENTS = ("F", "H", "Q", "R", "P0", "x0", "G", "S", "c", "d", "diffuse")
_COVARIANCES = ("Q", "R", "P0")


class Model:
    """A linear Gaussian model with n states, p outputs and m noise inputs. It is immutable.

        x[t+1] = F x[t] + c + G u[t]        cov u = Q, cov v = R, E u v' = S
        y[t]   = H x[t] + d + v[t]          x[0] has mean x0 and covariance P0 before y[0] is seen

    A matrix is (r, c), or (T, r, c) for each step, or (B, T or 1, r, c) for each series; c and d
    have one axis less, and x0 and P0 have no axis for the steps. A scalar covariance is a multiple
    of I and a 1-D one a diagonal; a `Factor` may stand for any of the three. `diffuse` is True or
    a mask of the states with a flat prior. `P0="stationary"` takes the prior of the other states
    from the long run of a stable F.
    """

    n: int
    p: int
    m: int
    diffuse: Array
    _given: dict[str, Any]
    _stacks: dict[str, Array]
    """What was given as (series, steps, ...) arrays, with lower factors for the covariances."""
    _extent: Extent
    _numbers: list[Numbers]
    _flat_count: int
    _systems: dict[Any, Any]
    _prepared: dict[Any, Any]

    def __init__(
        self,
        *,
        F: Any,
        H: Any,
        Q: Any,
        R: Any,
        P0: Any = None,
        x0: Any = None,
        G: Any = None,
        S: Any = None,
        c: Any = None,
        d: Any = None,
        diffuse: Any = False,
    ) -> None:
        given = dict(zip(_ARGUMENTS, (F, H, Q, R, P0, x0, G, S, c, d), strict=False))
        numbers: dict[str, Numbers] = {}
        for name, value in given.items():
            if isinstance(value, Factor):
                if name not in _COVARIANCES:
                    raise ModelError(f"{name} cannot be a Factor; only Q, R and P0 can")
                numbers[name] = value._numbers
            elif name == "P0" and isinstance(value, str):
                if value != "stationary":
                    raise ModelError(f'P0 must hold numbers or be "stationary"; got text {value!r}')
            elif value is not None:
                numbers[name] = given[name] = read_finite(name, value)
            elif name in ("F", "H", "Q", "R"):
                raise ModelError(f"{name} is required; got None")
        factors = {name for name in _COVARIANCES if isinstance(given[name], Factor)}
        sizes = sizes_from({name: value.values for name, value in numbers.items()})
        extent = Extent()
        stacks = {
            name: stacked(name, value.values, sizes, extent, name in factors)
            for name, value in numbers.items()
        }
        given["diffuse"] = mask = _diffuse_mask(diffuse, sizes["n"])
        vars(self).update(sizes, diffuse=mask, _given=given, _stacks=stacks, _extent=extent)
        vars(self).update(_numbers=[*numbers.values()], _flat_count=np.count_nonzero(mask))
        vars(self).update(_systems={}, _prepared={})
        self._factor_noise(numbers, factors)
        self._factor_prior(numbers, factors)

    def _factor_noise(self, numbers: dict[str, Numbers], factors: set[str]) -> None:
        stacks, as_given = self._stacks, dict(self._stacks)
        for name in ("Q", "R"):
            stacks[name] = lower_form(name, stacks[name], name in factors, numbers[name].single)
        if "S" not in stacks or not stacks["S"].any():
            return
        tolerance = tolerance_for(*(numbers[name].single for name in "RSQ"))
        from_factors = bool(factors - {"P0"})
        parts = {name: (stacks if from_factors else as_given)[name] for name in "RSQ"}
        lengths = {name: self._extent.steps[name] for name in parts if name in self._extent.steps}
        steps = max(lengths.values(), default=0)
        if min(lengths.values(), default=0) < steps:
            # The last step has no transition, so its noises are unrelated.
            parts.update({name: padded(name, parts[name], steps) for name in lengths})
            parts["S"] = parts["S"] * (np.arange(steps) < steps - 1)[:, None, None]
        join = joint_of_factors if from_factors else joint_of_covariances
        stacks["joint"] = join(parts["R"], parts["S"], parts["Q"], tolerance)

    def _factor_prior(self, numbers: dict[str, Numbers], factors: set[str]) -> None:
        stacks, n = self._stacks, self.n
        if "P0" in stacks and not self._flat_count:
            stacks["P0"] = lower_form("P0", stacks["P0"], "P0" in factors, numbers["P0"].single)
            return
        if self._flat_count == n:
            stacks["P0"] = np.zeros((1, 1, n, n))
            return
        known = np.flatnonzero(~self.diffuse)
        if "P0" in stacks:
            P0 = stacks["P0"][..., known, :]
            P0 = P0 if "P0" in factors else P0[..., known]
            root = lower_form("P0", P0, "P0" in factors, numbers["P0"].single)
        elif self._given["P0"] is None:
            raise ModelError('P0 is required unless every state is diffuse; it may be "stationary"')
        else:
            root = self._start_stationary(known)
        stacks["P0"] = np.zeros((len(root), 1, n, n), root.dtype)
        stacks["P0"][..., known[:, None], known] = root

    def _start_stationary(self, known: Array) -> Array:
        """The long-run factor of the states that are not diffuse. This sets their mean too."""
        stacks = self._stacks
        if any(name in self._extent.steps for name in TRANSITION if name != "S"):
            raise ModelError('P0="stationary" needs F, G, Q and c to be the same in every step')
        if stacks["F"][..., known, :][..., self.diffuse].any():
            raise ModelError(
                'P0="stationary" needs an F in which no diffuse state drives the others'
            )
        F, noise = stacks["F"][..., known[:, None], known], stacks["Q"]
        root = stationary_factor(
            F, (stacks["G"] @ noise if "G" in stacks else noise)[..., known, :]
        )
        if "c" in stacks and "x0" not in stacks:
            mean = np.linalg.solve(np.eye(len(known)) - F, stacks["c"][..., known, None])[..., 0]
            stacks["x0"] = np.zeros((len(mean), 1, self.n), mean.dtype)
            stacks["x0"][..., known] = mean
        return root

    def replace(self, **changes: Any) -> Model:
        """A model with these arguments changed."""
        for name in changes.keys() - _ARGUMENTS:
            raise ModelError(f"a Model has no argument {name!r}; it has {', '.join(_ARGUMENTS)}")
        return Model(**{**self._given, **changes})

    def _argument(self, name: str) -> Any:
        given = self._given[name]
        if isinstance(given, Numbers):
            return expanded(name, given.values, vars(self))
        if given is not None and not isinstance(given, str):
            return given
        if name in ("P0", "x0") and name in self._stacks:
            stack = self._stacks[name][:, 0].copy()
            values = stack[0] if len(stack) == 1 else stack
            return Factor(values) if name == "P0" else values
        n, p, m = self.n, self.p, self.m
        return np.eye(n) if name == "G" else np.zeros({"S": (m, p), "d": p}.get(name, n))

    F = property(lambda self: self._argument("F"))
    H = property(lambda self: self._argument("H"))
    Q = property(lambda self: self._argument("Q"))
    R = property(lambda self: self._argument("R"))
    P0 = property(lambda self: self._argument("P0"))
    x0 = property(lambda self: self._argument("x0"))
    G = property(lambda self: self._argument("G"))
    S = property(lambda self: self._argument("S"))
    c = property(lambda self: self._argument("c"))
    d = property(lambda self: self._argument("d"))

    def _for_series(self, series: slice) -> Model:
        """The model of some of the series of a batch."""
        changes = {}
        for name in self._extent.series:
            given = self._given[name]
            values, single = given._numbers if isinstance(given, Factor) else given
            part = Numbers(values[series], single)
            changes[name] = Factor(part) if isinstance(given, Factor) else part
        return self.replace(**changes) if changes else self

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"a Model is immutable; use model.replace({name}=...)")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        """Plain data: (values, single) for an array, and (L, single, "factor") for a Factor."""
        return {
            name: (*value._numbers, "factor")
            if isinstance(value, Factor)
            else tuple(value)
            if isinstance(value, Numbers)
            else value
            for name, value in self._given.items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        def restored(value: Any) -> Any:
            if not isinstance(value, tuple):
                return value
            return Factor(Numbers(*value[:2])) if value[2:] else Numbers(*value)

        Model.__init__(self, **{name: restored(value) for name, value in state.items()})

    def __repr__(self) -> str:
        facts = [f"n={self.n}", f"p={self.p}", f"m={self.m}"]
        if self._extent.steps:
            facts.append(f"per step: {' '.join(self._extent.steps)}")
        if self._extent.series:
            facts.append(f"per series: {' '.join(self._extent.series)}")
        if self._flat_count:
            facts.append(f"{self._flat_count} diffuse")
        return f"Model({', '.join(facts)})"


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"model must be a sqrtkf.Model; got {type(model).__name__}")


def lower_form(name: str, stack: Array, is_factor: bool, single: bool | None) -> Array:
    return lower_factor(stack) if is_factor else factorise(name, stack, tolerance_for(single))


def _diffuse_mask(diffuse: Any, n: int) -> Array:
    mask = np.array(False if diffuse is None else diffuse)
    if mask.dtype != bool or mask.shape not in ((), (n,)):
        raise ModelError(
            f"diffuse must be True, False or a boolean mask of shape ({n},); "
            f"got {mask.dtype} of shape {mask.shape}"
        )
    mask = mask if mask.ndim else mask.repeat(n)
    mask.setflags(write=False)
    return mask
