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
from .covariances import CovarianceForm, Diagonal, Factor, numbers_of
from .forgetting import read_forgetting
from .parts import Arguments, Parts, checked_parts, with_dense_noise
from .prior import Directions, prior_arguments
from .shapes import AXES, COVARIANCES, PRIOR, Extent, entry_shape, shaped, written_out

_MATRICES = tuple(AXES)
"""The arguments that hold the model's numbers, the vectors among them."""
_KEYWORDS = (*_MATRICES, "diffuse", "prior", "forgetting", "state_names", "output_names")
_REQUIRED = ("F", "H", "Q", "R")
_MAY_HAVE_GAPS = ("H", "d")
"""They may be NaN for an output wherever y lacks it."""
_MOST_ENTRIES_SHOWN = 9
"""A summary gives only the range of a larger argument, to keep to one line."""


class Model(Summarised):
    """A linear Gaussian model with n states, p outputs and m noise inputs. It is immutable.

        x[t+1] = F x[t] + c + G u[t]        cov u = Q, cov v = R, E u v' = S
        y[t]   = H x[t] + d + v[t]          x[0] has mean x0 and covariance P0 before y[0] is seen

    A matrix is (r, c), or (T, r, c) for each step, or (B, T or 1, r, c) for each series; c and d
    have one axis less, and x0 and P0 have no axis for the steps. A scalar covariance is a multiple
    of I and a 1-D one a diagonal; a `Factor` or a `Diagonal` may stand for any of the three.
    `diffuse` is True or a mask of the states with a flat prior. `P0="stationary"` takes the prior
    of the other states from the long run of a stable F. A `Gaussian` as `prior` stands for x0, P0
    and `diffuse`.

    With `forgetting` = λ in (0, 1], the filter predicts P+ = F Pf F' / λ + G Q G', so that data of
    age k has the weight λᵏ. It is one number, or one for each series.
    """

    n: int
    p: int
    m: int
    diffuse: Array
    _given: dict[str, Any]
    """The keywords that build this model again, with each array as `Numbers`."""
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
        forgetting: Any = None,
        state_names: Any = None,
        output_names: Any = None,
    ) -> None:
        if prior is not None:
            if x0 is not None or P0 is not None or diffuse is not False:
                raise ModelError("prior stands for x0, P0 and diffuse; give it or them, not both")
            x0, P0, diffuse = prior_arguments(prior)
        if is_sparse(R) and _is_diagonal(R):
            R = R.diagonal()  # written out, the R of a wide model may not fit in memory
        given = {"F": F, "H": H, "Q": Q, "R": R, "P0": P0, "x0": x0, "G": G, "S": S, "c": c, "d": d}
        arguments = _read_arguments(given, diffuse)
        if forgetting is not None and (factor := read_forgetting(forgetting)):
            given["forgetting"] = arguments.numbers["forgetting"] = factor
        parts, mask = checked_parts(arguments)
        form = parts.form
        given["diffuse"] = diffuse if form.has_directions else mask
        if state_names is not None:
            given["state_names"] = _checked_names("state_names", state_names, form.n)
        if output_names is not None:
            given["output_names"] = _checked_names("output_names", output_names, form.p)
        vars(self).update(n=form.n, p=form.p, m=form.m, diffuse=mask, _given=given, _parts=parts)

    def replace(self, **changes: Any) -> Model:
        """A model with these arguments changed."""
        check_keywords(changes)
        kept = self._given
        if changes.get("prior") is not None:
            kept = kept | {"x0": None, "P0": None, "diffuse": False}
        return Model(**(kept | changes))

    def _argument(self, name: str) -> Any:
        """An argument with its short form written out, or what stands in if none was given."""
        given = self._given[name]
        if isinstance(given, CovarianceForm):
            return given
        entry = entry_shape(name, {"n": self.n, "p": self.p, "m": self.m})
        if isinstance(given, Numbers):
            return shaped(name, given.values, written_out(name, given.values.shape, entry))
        if name in PRIOR and name in self._parts.stacks:  # from a stationary or diffuse start
            by_series = self._parts.stacks[name][:, 0].copy()
            values = by_series[0] if len(by_series) == 1 else by_series
            return Factor(values) if name == "P0" else values
        return np.eye(self.n) if name == "G" else np.zeros(entry)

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
    def forgetting(self) -> Any:
        """λ: a float, or an array with one for each series."""
        if "forgetting" not in self._given:
            return 1.0
        values = self._given["forgetting"].values
        return values if values.ndim else float(values)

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
        return {name: as_plain_data(value) for name, value in self._given.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Model.__init__(self, **{name: from_plain_data(value) for name, value in state.items()})

    def _table(self) -> Table:
        lines = [f"Linear Gaussian model with n = {self.n}, p = {self.p} and m = {self.m}"]
        for kind, names in (("states", self.state_names), ("outputs", self.output_names)):
            if names:
                lines.append(shorten(f"{kind}: {', '.join(map(str, names))}", width=200))
        if "flat" in self._parts.stacks:
            lines.append(f"diffuse directions: {self._parts.stacks['flat'].shape[-1]}")
        rows = [
            _summary_row(name, self._given[name], self._parts.form.extent)
            for name in (*_MATRICES, "forgetting")
            if self._given.get(name) is not None
        ]
        return Table(lines, header=("argument", "shape", "value"), rows=rows)

    def __repr__(self) -> str:
        facts = [f"n={self.n}", f"p={self.p}", f"m={self.m}"]
        extent = self._parts.form.extent
        if extent.steps:
            facts.append(f"per step: {' '.join(extent.steps)}")
        if extent.series:
            facts.append(f"per series: {' '.join(extent.series)}")
        if "flat" in self._parts.stacks:
            facts.append(f"{self._parts.stacks['flat'].shape[-1]} diffuse")
        if self._parts.form.forgets and "forgetting" not in extent.series:
            facts.append(f"forgetting={self.forgetting}")
        return f"Model({', '.join(facts)})"


def check_keywords(arguments: dict[str, Any]) -> None:
    if unknown := arguments.keys() - _KEYWORDS:
        name = unknown.pop()
        raise ModelError(f"a Model has no argument {name!r}; it has {', '.join(_KEYWORDS)}")


def _is_diagonal(sparse: Any) -> bool:
    is_square = sparse.shape[0] == sparse.shape[1]
    return bool(is_square and sparse.count_nonzero() == np.count_nonzero(sparse.diagonal()))


def _read_arguments(given: dict[str, Any], diffuse: Any) -> Arguments:
    """Read the numbers of each argument. In `given`, each array gives way to its private copy."""
    numbers: dict[str, Numbers] = {}
    factors = []
    diagonals: tuple[str, ...] = ()
    with_gaps = []
    stationary = False
    for name, value in given.items():
        if value is None:
            if name in _REQUIRED:
                raise ModelError(f"{name} is required; got None")
        elif isinstance(value, CovarianceForm):
            if name not in COVARIANCES:
                raise ModelError(f"{name} cannot be a {type(value).__name__}; only Q, R and P0 can")
            numbers[name] = numbers_of(value)
            if isinstance(value, Factor):
                factors.append(name)
            else:
                diagonals += (name,)
        elif name == "P0" and isinstance(value, str):
            if value != "stationary":
                raise ModelError(f'P0 must hold numbers or be "stationary"; got text {value!r}')
            stationary = True
        else:
            # Gaps are rare, so they are looked for only after a plain reading has failed.
            try:
                numbers[name] = read_finite(name, value)
            except ModelError:
                if name not in _MAY_HAVE_GAPS:
                    raise
                numbers[name] = read_finite(name, value, gaps=True)
                with_gaps.append(name)
            given[name] = numbers[name]
    return Arguments(numbers, frozenset(factors), diagonals, with_gaps, diffuse, stationary)


def _checked_names(argument: str, names: Any, count: int) -> list[Any]:
    is_one_name = isinstance(names, str) or not np.iterable(names)
    listed = [names] if is_one_name else list(names)
    listed = [int(name) if isinstance(name, Integral) else str(name) for name in listed]
    if len(listed) != count or len(set(listed)) != count:
        raise ModelError(f"{argument} must be {count} different names; got {listed!r:.200}")
    return listed


def _word_for(covariance: CovarianceForm) -> str:
    """In pickles and summaries."""
    return "factor" if isinstance(covariance, Factor) else "diagonal"


def as_plain_data(value: Any) -> Any:
    """An argument as it is pickled: a plain tuple in place of any class of this library."""
    if isinstance(value, CovarianceForm):
        values, single = numbers_of(value)
        return values, single, _word_for(value)
    if isinstance(value, Directions):
        return value.columns, None, "directions"
    if isinstance(value, Numbers):
        return value.values, value.single
    return value


def from_plain_data(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    match value:
        case (values, single, "factor"):
            return Factor(Numbers(values, single))
        case (values, single, "diagonal"):
            return Diagonal(Numbers(values, single))
        case (columns, None, "directions"):
            return Directions(columns)
        case _:
            return Numbers(*value)


def _summary_row(name: str, given: Any, extent: Extent) -> tuple[str, str, str]:
    """An argument's name, its shape, and its value or else the range of its entries."""
    if isinstance(given, str):
        return name, "", given
    words = []
    if isinstance(given, CovarianceForm):
        words.append(_word_for(given))
        given = numbers_of(given)
    if name in extent.steps:
        words.append("per step")
    if name in extent.series:
        words.append("per series")
    values = given.values
    if values.size <= _MOST_ENTRIES_SHOWN:
        text = np.array2string(values, precision=4, separator=", ")
        words.append(" ".join(text.split()))  # on one line
    else:
        sizes = np.nan_to_num(abs(values))
        words.append(f"{np.count_nonzero(sizes)} nonzero, up to {sizes.max():.4g}")
    return name, str(values.shape), ", ".join(words)


def parts_of(model: Any) -> Parts:
    if not isinstance(model, Model):
        raise ModelError(f"model must be a sqrtkf.Model; got {type(model).__name__}")
    return model._parts


def refuse_forgetting(model: Any, call: str) -> None:
    """For a call that needs a joint distribution of all the states and data."""
    if isinstance(model, Model) and model._parts.form.forgets:
        raise ModelError(
            f"{call} cannot take a model with forgetting, which is a rule for the filter and not "
            "a law of the states; use model.replace(forgetting=1), with a Q that lets them drift"
        )


def given_as(model: Model, name: str) -> Any:
    """An argument as it came in: `Numbers`, a `CovarianceForm`, "stationary" or None."""
    return model._given[name]


def for_series(model: Model, series: Any) -> Model:
    """The model of some of the series of a batch."""
    changes: dict[str, Any] = {}
    for name in model._parts.form.extent.series:
        given = model._given[name]
        is_plain = isinstance(given, Numbers)
        values, single = given if is_plain else numbers_of(given)
        part = Numbers(values[series], single)
        changes[name] = part if is_plain else type(given)(part)
    diffuse = model._given["diffuse"]
    if isinstance(diffuse, Directions) and diffuse.columns.ndim == 3:
        changes["diffuse"] = Directions(diffuse.columns[series])
    return model.replace(**changes) if changes else model


def stacked(models: Sequence[Model]) -> Model:
    """A batch of models that differ only in their numbers."""
    first = models[0]
    changes: dict[str, Any] = {}
    for name in _MATRICES:
        given = first._given[name]
        if isinstance(given, Factor):
            factors = [with_dense_noise(model._parts).stacks[name] for model in models]
            changes[name] = Factor(_for_batch(name, factors))
        elif isinstance(given, Diagonal):
            size, _ = entry_shape(name, {"n": first.n, "p": first.p, "m": first.m})
            variances = [getattr(model, name).v * np.ones(size) for model in models]
            changes[name] = Diagonal(_for_batch(name, variances, entry_axes=1))
        elif isinstance(given, Numbers):
            changes[name] = _for_batch(name, [getattr(model, name) for model in models])
    if any(model._parts.form.forgets for model in models):
        changes["forgetting"] = [model.forgetting for model in models]
    return first.replace(**changes)


def _for_batch(name: str, by_series: list[Array], entry_axes: int | None = None) -> Array:
    """One argument (series, steps, ...) from that of each series. A prior has no steps."""
    entry = by_series[0].shape[-(entry_axes or len(AXES[name])) :]
    stack = np.stack(by_series).reshape(len(by_series), -1, *entry)
    return stack[:, 0] if name in PRIOR else stack
