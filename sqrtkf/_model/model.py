"""The state-space model: the arguments as they were given."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, read_finite
from .covariances import Factor, numbers_of
from .parts import Parts, checked_parts
from .shapes import COVARIANCES, shaped, written_out

_ARGUMENTS = ("F", "H", "Q", "R", "P0", "x0", "G", "S", "c", "d", "diffuse")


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
    _parts: Parts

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
        given = {"F": F, "H": H, "Q": Q, "R": R, "P0": P0, "x0": x0, "G": G, "S": S, "c": c, "d": d}
        numbers: dict[str, Numbers] = {}
        factors = []
        for name, value in given.items():
            if value is None:
                if name in ("F", "H", "Q", "R"):
                    raise ModelError(f"{name} is required; got None")
            elif isinstance(value, Factor):
                if name not in COVARIANCES:
                    raise ModelError(f"{name} cannot be a Factor; only Q, R and P0 can")
                numbers[name] = numbers_of(value)
                factors.append(name)
            elif name == "P0" and isinstance(value, str):
                if value != "stationary":
                    raise ModelError(f'P0 must hold numbers or be "stationary"; got text {value!r}')
            else:
                numbers[name] = given[name] = read_finite(name, value)
        parts, mask = checked_parts(numbers, frozenset(factors), diffuse, isinstance(P0, str))
        given["diffuse"], (n, p, m) = mask, parts.form[:3]
        vars(self).update(n=n, p=p, m=m, diffuse=mask, _given=given, _parts=parts)

    def replace(self, **changes: Any) -> Model:
        """A model with these arguments changed."""
        for name in changes.keys() - _ARGUMENTS:
            raise ModelError(f"a Model has no argument {name!r}; it has {', '.join(_ARGUMENTS)}")
        return Model(**{**self._given, **changes})

    def _argument(self, name: str) -> Any:
        given = self._given[name]
        if isinstance(given, Numbers):
            return shaped(name, given.values, written_out(name, given.values.shape, vars(self)))
        if given is not None and not isinstance(given, str):
            return given
        if name in ("P0", "x0") and name in self._parts.stacks:
            stack = self._parts.stacks[name][:, 0].copy()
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

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"a Model is immutable; use model.replace({name}=...)")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        """Plain data: (values, single) for an array, and (L, single, "factor") for a Factor."""
        return {
            name: (*numbers_of(value), "factor")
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
        facts, extent = [f"n={self.n}", f"p={self.p}", f"m={self.m}"], self._parts.form.extent
        if extent.steps:
            facts.append(f"per step: {' '.join(extent.steps)}")
        if extent.series:
            facts.append(f"per series: {' '.join(extent.series)}")
        if "flat" in self._parts.stacks:
            facts.append(f"{self._parts.stacks['flat'].shape[-1]} diffuse")
        return f"Model({', '.join(facts)})"


def parts_of(model: Any) -> Parts:
    if not isinstance(model, Model):
        raise ModelError(f"model must be a sqrtkf.Model; got {type(model).__name__}")
    return model._parts


def for_series(model: Model, series: Any) -> Model:
    """The model of some of the series of a batch."""
    changes = {}
    for name in model._parts.form.extent.series:
        given = model._given[name]
        values, single = numbers_of(given) if isinstance(given, Factor) else given
        part = Numbers(values[series], single)
        changes[name] = Factor(part) if isinstance(given, Factor) else part
    return model.replace(**changes) if changes else model
