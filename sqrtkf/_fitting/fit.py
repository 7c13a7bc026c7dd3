"""Maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from .._base.errors import ConvergenceWarning, ModelError, check_count, warn
from .._base.numbers import Array, Numbers, read_finite, read_numbers
from .._base.tables import Summarised, Table
from .._calls.filter import loglik
from .._model.model import Model
from .._run.options import OptionArguments
from .search import NoMinimum, minimise
from .slopes import Surface


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Summarised):
    """What `fit` gives. Print it for a summary.

    `stderr` comes from the curvature of the log-likelihood. It is NaN for a parameter at a bound
    or without convergence, and infinite for one that the data does not determine.
    """

    params: Array
    stderr: Array
    model: Model
    loglik: float
    converged: bool
    message: str
    names: tuple[str, ...]
    evaluations: int

    def _table(self) -> Table:
        lines = [
            f"Maximum likelihood: {self.message}",
            f"log-likelihood {self.loglik:.4f} after {self.evaluations} evaluations",
        ]
        rows = zip(self.names, self.params, self.stderr, strict=True)
        cells = [(name, f"{value:.6g}", f"{error:.4g}") for name, value, error in rows]
        return Table(lines, ("parameter", "estimate", "std. error"), cells)

    def __repr__(self) -> str:
        params = np.array2string(self.params, precision=6, threshold=8)
        return f"FitResult(params={params}, loglik={self.loglik:.7g}, converged={self.converged})"


class _Cost:
    """The negative log-likelihood, which is infinite where the parameters give no valid model."""

    def __init__(self, evaluate: Callable[[Array], float], start: Array, limit: int) -> None:
        self._evaluate, self._limit, self.best = evaluate, limit, start
        self._least = -evaluate(start)  # a fault at the start is the caller's to see
        self.seen = {start.tobytes(): self._least}

    def __call__(self, params: Array) -> float:
        key = params.tobytes()
        if key not in self.seen:
            if len(self.seen) >= self._limit:
                raise NoMinimum(f"max_evaluations = {self._limit} ran out")
            try:
                self.seen[key] = -self._evaluate(params)
            except (ValueError, ArithmeticError):
                self.seen[key] = math.inf
            if self.seen[key] < self._least:
                self.best, self._least = params.copy(), self.seen[key]
        return self.seen[key]


def fit(
    build: Callable[[Array], Model],
    y: Any,
    start: Any,
    bounds: Any = None,
    *,
    names: Sequence[str] | None = None,
    max_evaluations: int | None = None,
    **options: Unpack[OptionArguments],
) -> FitResult:
    """Maximise the likelihood of y over the parameters of `build(params) -> Model`.

    `bounds` has a (low, high) pair for each parameter, with None for no limit. Trial parameters
    that give an invalid model are stepped around. The series of a batch share the parameters.
    Without convergence there is a `ConvergenceWarning`, and the best point seen is returned.
    """
    if not callable(build):
        raise ModelError(f"build must be a function from parameters to a Model; got {build!r}")
    first = np.atleast_1d(read_finite("start", start).values)
    if first.ndim != 1 or not first.size or first.dtype.kind == "c":
        raise ModelError(f"start must be a vector of real numbers; got {first.dtype} {first.shape}")
    box, count = _box(bounds, first), len(first)
    labels = tuple(map(str, [f"params[{k}]" for k in range(count)] if names is None else names))
    if len(labels) != count:
        raise ModelError(f"names must have {count} entries, like start; got {len(labels)}")
    limit = 2000 * (count + 1) if max_evaluations is None else max_evaluations
    # Differences of the likelihood need double precision.
    data = Numbers(read_numbers("y", y).values, single=False)

    def evaluate(params: Array) -> float:
        model = build(params.copy())
        if not isinstance(model, Model):
            raise ModelError(f"build must return a sqrtkf.Model; got {type(model).__name__}")
        value = loglik(model, data, **options)
        return value if isinstance(value, float) else float(value.sum())

    cost = _Cost(evaluate, first, check_count("max_evaluations", limit, 1))
    try:
        with np.errstate(all="ignore"):
            params, cov = minimise(Surface(cost, box), first)
        stderr, message = np.sqrt(np.diag(cov)), "converged"
    except NoMinimum as reason:
        params, stderr, message = cost.best, np.full(count, np.nan), f"did not converge: {reason}"
        warn(f"fit {message}", ConvergenceWarning)
    facts = -cost(params), message == "converged", message, labels, len(cost.seen)
    return FitResult(params.copy(), stderr, build(params.copy()), *facts)


def _box(bounds: Any, start: Array) -> Array:
    """The lower bounds above the upper bounds."""
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.transpose(np.broadcast_arrays(bounds.lb, bounds.ub, start)[:2])
    pairs = read_numbers("bounds", [(None, None)] * len(start) if bounds is None else bounds).values
    if pairs.shape != (len(start), 2) or pairs.dtype.kind == "c":
        raise ModelError(
            f"bounds must be {len(start)} real (low, high) pairs; got shape {pairs.shape}"
        )
    box = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    for k in np.flatnonzero((start < box[0]) | (start > box[1])):
        raise ModelError(f"start[{k}] = {start[k]} lies outside its bounds {box[:, k].tolist()}")
    return box
