"""The state-space model: the arguments as they were given."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from textwrap import shorten
from typing import Any

import numpy as np

from .._base.containers import is_sparse
from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, read_finite
from .._base.tables import Summarised, Table
from .covariances import Factor, numbers_of
from .parts import Parts, checked_parts, with_dense_noise
from .prior import Directions, prior_arguments
from .shapes import AXES, COVARIANCES, Extent, shaped, written_out

_ARGUMENTS = ("F", "H", "Q", "R", "P0", "x0", "G", "S", "c", "d", "diffuse")
_NAMES = ("state_names", "output_names")
_OTHERS = ("prior", *_NAMES)


class Model(Summarised):
    """A linear Gaussian model with n states, p outputs and m noise inputs. It is immutable.

        x[t+1] = F x[t] + c + G u[t]        cov u = Q, cov v = R, E u v' = S
        y[t]   = H x[t] + d + v[t]          x[0] has mean x0 and covariance P0 before y[0] is seen

    A matrix is (r, c), or (T, r, c) for each step, or (B, T or 1, r, c) for each series; c and d
    have one axis less, and x0 and P0 have no axis for the steps. A scalar covariance is a multiple
    of I and a 1-D one a diagonal; a `Factor` may stand for any of the three. `diffuse` is True or
    a mask of the states with a flat prior. `P0="stationary"` takes the prior of the other states
    from the long run of a stable F. A `Gaussian` as `prior` stands for x0, P0 and `diffuse`.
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
        prior: Any = None,
        state_names: Any = None,
        output_names: Any = None,
    ) -> None:
        if prior is not None:
            if x0 is not None or P0 is not None or diffuse is not False:
                raise ModelError("prior stands for x0, P0 and diffuse; give it or them, not both")
            x0, P0, diffuse = prior_arguments(prior)
        if (
            is_sparse(R)
            and R.shape[0] == R.shape[1]
            and R.count_nonzero() == np.count_nonzero(R.diagonal())
        ):
            R = R.diagonal()
        given = {"F": F, "H": H, "Q": Q, "R": R, "P0": P0, "x0": x0, "G": G, "S": S, "c": c, "d": d}
        numbers: dict[str, Numbers] = {}
        factors, gappy = [], []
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
                try:
                    numbers[name] = given[name] = read_finite(name, value)
                except ModelError:
                    if name not in "Hd":
                        raise
                    numbers[name] = given[name] = read_finite(name, value, gaps=True)
                    gappy.append(name)
        stationary = isinstance(P0, str)
        parts, mask = checked_parts(numbers, frozenset(factors), diffuse, stationary, gappy)
        given["diffuse"] = diffuse if parts.form.has_directions else mask
        n, p, m = parts.form[:3]
        if state_names is not None:
            given["state_names"] = _checked_names("state_names", state_names, n)
        if output_names is not None:
            given["output_names"] = _checked_names("output_names", output_names, p)
        vars(self).update(n=n, p=p, m=m, diffuse=mask, _given=given, _parts=parts)

    def replace(self, **changes: Any) -> Model:
        """A model with these arguments changed."""
        known = (*_ARGUMENTS, *_OTHERS)
        for name in changes.keys() - known:
            raise ModelError(f"a Model has no argument {name!r}; it has {', '.join(known)}")
        old_prior = (
            {} if changes.get("prior") is None else {"x0": None, "P0": None, "diffuse": False}
        )
        return Model(**{**self._given, **old_prior, **changes})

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

    @property
    def state_names(self) -> tuple[Any, ...] | None:
        return tuple(self._given.get("state_names", ())) or None

    @property
    def output_names(self) -> tuple[Any, ...] | None:
        return tuple(self._given.get("output_names", ())) or None

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"a Model is immutable; use model.replace({name}=...)")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        return {name: _as_plain_data(value) for name, value in self._given.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Model.__init__(self, **{name: _from_plain_data(value) for name, value in state.items()})

    def _table(self) -> Table:
        form, flat = self._parts.form, self._parts.stacks.get("flat")
        lines = [f"Linear Gaussian model with n = {self.n}, p = {self.p} and m = {self.m}"]
        for kind, names in (("states", self.state_names), ("outputs", self.output_names)):
            lines += [shorten(f"{kind}: {', '.join(map(str, names))}", 200)] if names else []
        lines += [] if flat is None else [f"diffuse directions: {flat.shape[-1]}"]
        rows = [
            (name, *_described(name, self._given[name], form.extent))
            for name in _ARGUMENTS[:-1]
            if self._given[name] is not None
        ]
        return Table(lines, ("argument", "shape", "value"), rows)

    def __repr__(self) -> str:
        facts, extent = [f"n={self.n}", f"p={self.p}", f"m={self.m}"], self._parts.form.extent
        if extent.steps:
            facts.append(f"per step: {' '.join(extent.steps)}")
        if extent.series:
            facts.append(f"per series: {' '.join(extent.series)}")
        if "flat" in self._parts.stacks:
            facts.append(f"{self._parts.stacks['flat'].shape[-1]} diffuse")
        return f"Model({', '.join(facts)})"


def _checked_names(argument: str, names: Any, count: int) -> list[Any]:
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    listed = [int(name) if isinstance(name, Integral) else str(name) for name in listed]
    if len({*listed}) != count or len(listed) != count:
        raise ModelError(f"{argument} must be {count} different names; got {listed!r:.200}")
    return listed


def _as_plain_data(value: Any) -> Any:
    """(values, single) for an array, with "factor" or "directions" after them for those."""
    if isinstance(value, Factor):
        return *numbers_of(value), "factor"
    if isinstance(value, Directions):
        return value.columns, None, "directions"
    return tuple(value) if isinstance(value, Numbers) else value


def _from_plain_data(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    if value[2:] == ("directions",):
        return Directions(value[0])
    return Factor(Numbers(*value[:2])) if value[2:] else Numbers(*value)


def _described(name: str, given: Any, extent: Extent) -> tuple[str, str]:
    """An argument's shape, and its value or else the range of its entries."""
    if isinstance(given, str):
        return "", given
    values = given.L if isinstance(given, Factor) else given.values
    words = ["factor"] * isinstance(given, Factor)
    words += ["per step"] * (name in extent.steps) + ["per series"] * (name in extent.series)
    if values.size <= 9:
        words.append(" ".join(np.array2string(values, precision=4, separator=", ").split()))
    else:
        sizes = np.nan_to_num(abs(values))
        words.append(f"{np.count_nonzero(sizes)} nonzero, up to {sizes.max():.4g}")
    return str(values.shape), ", ".join(words)


def parts_of(model: Any) -> Parts:
    if not isinstance(model, Model):
        raise ModelError(f"model must be a sqrtkf.Model; got {type(model).__name__}")
    return model._parts


def given_as(model: Model, name: str) -> Any:
    """An argument in the form that it came in: `Numbers`, a `Factor`, "stationary" or None."""
    return model._given[name]


def for_series(model: Model, series: Any) -> Model:
    """The model of some of the series of a batch."""
    changes: dict[str, Any] = {}
    for name in model._parts.form.extent.series:
        given = model._given[name]
        values, single = numbers_of(given) if isinstance(given, Factor) else given
        part = Numbers(values[series], single)
        changes[name] = Factor(part) if isinstance(given, Factor) else part
    if isinstance(flat := model._given["diffuse"], Directions) and flat.columns.ndim == 3:
        changes["diffuse"] = Directions(flat.columns[series])
    return model.replace(**changes) if changes else model


def stacked(models: Sequence[Model]) -> Model:
    """A batch of models that differ only in their numbers."""
    first, changes = models[0], {}
    for name in _ARGUMENTS[:-1]:
        if isinstance(first._given[name], Numbers | Factor):
            is_factor, rank = isinstance(first._given[name], Factor), len(AXES[name])
            own = [getattr(model, name) for model in models]
            if is_factor:
                own = [with_dense_noise(model._parts).stacks[name] for model in models]
            values = np.stack(own).reshape(len(own), -1, *own[0].shape[-rank:])
            values = values[:, 0] if name in ("x0", "P0") else values
            changes[name] = Factor(values) if is_factor else values
    return first.replace(**changes)
