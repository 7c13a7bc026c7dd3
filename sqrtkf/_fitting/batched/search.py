"""From a family and a batch of data to each problem's parameters and their covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.errors import ModelError, NumericalError
from ..._base.lazy import late_import, lazy
from ..._base.numbers import Array
from ..._calls.filter import loglik
from ..._run.options import Options, written_options
from ...models import Family
from ...models._family import capped_mask, diffuse_mask, model_of, parameter_count, variance_mask
from ...models._transforms import MARGIN, scaled_variance
from .bfgs import Cost, Runs
from .checks import refusals_of
from .finish import Minima, finish
from .held import Held
from .parameters import estimates, params_of
from .reduced.route import reduced_route
from .starts import Limits, best_runs, given_starts, scale_of, starts_of

_SINGULAR = "the model is singular at its start; add Noise()"
_INVALID = (
    "no start makes a valid model with the fixed parameters; "
    "it must have some noise, and be stationary wherever it is not diffuse"
)
_STALLED = "the search stalled short of a maximum; there is none if the model can fit y exactly"
_AT_CAP = (
    f"a root stands at its limit, {MARGIN:g} from the unit circle, and the likelihood still rises; "
    "if y is far from zero or wanders, add a Level(), a Regression on ones or a difference"
)
_EXACT_FIT = (
    "the model fits y exactly, but for rounding, so no maximum can be found; "
    "if y only varies in its last digits, subtract its mean"
)
_RISING = 0.05
"""The gain in log-likelihood, for each factor of e nearer the unit circle, that counts as real."""
_MOST_DISAGREEMENT = 1e-6
"""Between the cost of a quick route and the ordinary filter's."""
_MOST_NOISE = 1e-10
"""Of a cost that needs no second opinion."""
_LEAST_NOISE = 1e-12
"""As a share of y. A filter on y itself cannot tell less from its own rounding."""
_LEAST_NOISE_OF_DIFFERENCES = 1e-14
"""The same for a filter on the differences, which only the rounding of y itself disturbs."""


class Solutions(NamedTuple):
    """The arrays have an axis for the problems."""

    params: Array
    """Those of a refused problem are its start."""
    cov: Array
    stderr: Array
    loglik: Array
    failures: Array
    """Why the search did not converge, or "" if it did."""
    is_refused: Array
    """Whether the problem could not be searched at all."""
    is_undetermined: Array
    """For each diffuse state."""
    evaluations: int

    @classmethod
    def joined(cls, groups: list[Solutions]) -> Solutions:
        *arrays, evaluations = zip(*groups, strict=True)
        return cls._make([*map(np.concatenate, arrays), sum(evaluations)])


class Settings(NamedTuple):
    options: Options
    max_evaluations: int | None
    shared: bool
    """Whether the series are one problem."""
    may_rescale: bool = True
    """Whether the family is the same in any unit of y, as the quick routes take it to be."""


def search(y: Array, family: Family, settings: Settings, start: Array | None = None) -> Solutions:
    """For y (B, T, p). A `start` has each problem's parameters, and replaces all other starts."""
    options = settings.options
    work = _Search(y, family, settings, start)
    routes = [work.by_exact_gradient]
    if not parameter_count(family):
        routes = [work.by_filter_alone]
    # A quick route is a shortcut, and its verdict needs the digits of double precision.
    elif options.shortcuts and options.precision != "single" and settings.may_rescale:
        routes = [work.by_reduced_form, work.by_time_loops, *routes]
    with np.errstate(all="ignore"):
        for route in routes:
            if not work.is_open.any():
                break
            route()
    return work.solutions()


class _Search:
    """Each route takes some of the open problems, and closes those that it has solved."""

    def __init__(self, y: Array, family: Family, settings: Settings, start: Array | None) -> None:
        options, max_evaluations, shared, _ = settings
        self._family = family
        self._given_start = start
        self._options = options._replace(progress=False)
        self._max_evaluations = max_evaluations
        self._least_doubt = 0.0 if options.precision == "extended" else _MOST_NOISE
        self._is_shared = shared and len(y) > 1

        self._failures = refusals_of(family, y, shared)
        self._is_refused = self._failures != ""
        self.is_open = ~self._is_refused
        self._y = np.where(self._is_refused[:, None, None], np.nan, y)
        self._scale = scale_of(self._y, shared)
        self._ends: list[Array] = []
        """Of routes that were not confirmed. The next one starts from there too."""
        count, k = len(self._scale), parameter_count(family)
        self._counts = (~np.isnan(self._y)).any(2).reshape(count, -1).sum(1)
        self._most_steps = max_evaluations or 200 + 20 * k

        self._params = np.empty((count, k))
        self._cov = np.full((count, k, k), np.nan)
        self._stderr = np.full((count, k), np.nan)
        self._loglik = np.full(count, np.nan)
        self._is_undetermined = np.zeros((count, np.count_nonzero(diffuse_mask(family))), bool)
        self._is_exact_fit = np.zeros(count, bool)
        self._evaluations = 0

    @lazy
    def _starts(self) -> Array:
        if self._given_start is None:
            return starts_of(self._family, self._y, self._scale)
        return given_starts(self._family, self._y, self._scale, self._given_start)

    def solutions(self) -> Solutions:
        is_refused = self._is_refused
        if is_refused.any():
            starts = self._starts[0, is_refused]
            self._params[is_refused] = params_of(self._family, starts, self._scale[is_refused])
            self._loglik[is_refused] = np.nan
        self._failures[self._is_exact_fit & ~is_refused] = _EXACT_FIT
        has_failed = self._failures != ""
        self._cov[has_failed] = self._stderr[has_failed] = np.nan
        return Solutions(
            params=self._params,
            cov=self._cov,
            stderr=self._stderr,
            loglik=self._loglik,
            failures=self._failures,
            is_refused=self._is_refused,
            is_undetermined=self._is_undetermined,
            evaluations=self._evaluations,
        )

    # The routes.

    def by_reduced_form(self) -> None:
        route = reduced_route(self._family, self._y, self._scale, self._options.threads)
        if route is None:
            return
        (problems,) = (self.is_open & np.isfinite(route.offsets)).nonzero()
        if not len(problems):
            return
        if self._given_start is None:
            runs = self._best_runs(route.concentrated_cost, problems, starts=None)
            factor = route.rescale(problems, runs.x)
        else:  # the concentrated cost would pull the variances away from a good start
            factor = route.rescale(problems, self._starts[0, problems])
            runs = self._best_runs(route.cost, problems, self._starts)
        is_variance = variance_mask(self._family)
        minima = self._finished(route.cost, runs, np.where(is_variance, factor**2, 1))
        sizes = np.fmax.reduce(abs(self._y).reshape(len(self._scale), -1), 1)[problems]
        # The cost is about the count of values times the logarithm of the errors' deviation.
        errors = (self._scale[problems] * factor)[:, 0] * np.exp(
            minima.costs / route.freedom[problems]
        )
        self._is_exact_fit[problems] = is_exact = errors < _LEAST_NOISE_OF_DIFFERENCES * sizes
        offsets = np.where(is_exact, np.nan, route.offsets[problems])
        self._close_if_confirmed(problems, minima, offsets)
        if self.is_open.any():
            ends = self._starts[:1].copy()
            ends[0, problems] = np.where(is_variance, scaled_variance(minima.x, factor), minima.x)
            self._ends.append(ends)

    def by_time_loops(self) -> None:
        if len(self._y) > 1:  # many series share out the Python of the exact gradient
            return
        y = self._y[0] / self._scale[0]
        looped_cost = late_import("_fitting.batched.looped").looped_cost
        try:
            cost = looped_cost(self._family, y, self._starts[0, 0], self._options)
        except (ModelError, NumericalError):  # at the start, which the last route explains
            return
        if cost is not None:
            problems = np.zeros(1, np.int64)
            minima = self._finished(cost, self._best_runs(cost, problems, self._all_starts()))
            # The diffuse states are in the units of y too.
            log_scale = np.log(self._scale[0])
            diffuse_count = self._is_undetermined.shape[1]
            offset = (~np.isnan(y)).sum(0) @ log_scale - diffuse_count * log_scale[0]
            self._close_if_confirmed(problems, minima, offset)
            self._note_exact_fits(problems)

    def by_exact_gradient(self) -> None:
        family, y = self._family, self._y
        simpler = family.parts[0].simplified(y) if len(family.parts) == 1 else None
        cost = late_import("_fitting.batched.exact").ExactCost(
            *(simpler or (family, y)), self._scale, self._options, shared=self._is_shared
        )
        problems = np.flatnonzero(self.is_open)
        runs = self._best_runs(cost, problems, self._all_starts())
        is_singular = np.isinf(self._finished(cost, runs).costs)
        is_held = any(isinstance(part, Held) for part in family.parts)
        self._failures[problems[is_singular]] = _INVALID if is_held else _SINGULAR
        self._is_refused[problems[is_singular]] = True
        self._run_filter(problems[~is_singular])
        self._note_exact_fits(problems)
        for problem, directions in cost.unseen.items():
            self._is_undetermined[problem] = directions.any(1)

    def by_filter_alone(self) -> None:
        """For a family whose parameters are all fixed."""
        self._run_filter(np.flatnonzero(self.is_open))

    # Their steps.

    def _all_starts(self) -> Array:
        return np.concatenate([self._starts, *self._ends])

    def _best_runs(self, cost: Cost, problems: Array, starts: Array | None) -> Runs:
        limits = Limits(self._counts, self._most_steps, is_warm=self._given_start is not None)
        return best_runs(cost, self._family, problems, starts, limits)

    def _finished(self, cost: Cost, runs: Runs, factors: Array | None = None) -> Minima:
        """Finish the runs, and note their failures, and their parameters times any `factors`."""
        problems = runs.problems
        minima = finish(cost, runs)
        found = estimates(self._family, minima, self._scale[problems], factors)
        self._params[problems], self._cov[problems], self._stderr[problems] = found
        self._evaluations += 1 + self._most_steps - int(runs.steps_left.min())

        failures = np.full(len(problems), _STALLED, object)
        if self._max_evaluations is not None:
            failures[runs.steps_left <= 0] = f"max_evaluations = {self._max_evaluations} ran out"
        failures[minima.converged] = ""
        failures[_is_held_by_cap(self._family, minima)] = _AT_CAP
        self._failures[problems] = failures
        return minima

    def _close_if_confirmed(self, problems: Array, minima: Minima, offsets: Array) -> None:
        """A quick route's end stands if it did not stall, and its cost has kept its digits.

        Unless that cost is all but free of noise, the ordinary filter must agree with it.
        """
        failures = self._failures[problems]
        may_stand = (failures != _STALLED) & (failures != _AT_CAP) & np.isfinite(minima.costs)
        self._loglik[problems] = own = -minima.costs - offsets
        is_doubted = may_stand & ~(minima.noise < self._least_doubt)
        if is_doubted.any():
            try:
                self._run_filter(problems[is_doubted])
            except (ModelError, NumericalError):
                may_stand &= ~is_doubted
        agrees = abs(self._loglik[problems] - own) < _MOST_DISAGREEMENT
        self.is_open[problems[may_stand & agrees]] = False

    def _note_exact_fits(self, problems: Array) -> None:
        """Such a fit has a likelihood beyond that of errors as small as rounding."""
        y = self._y.reshape(len(self._scale), -1, self._y.shape[2])[problems]
        log_noise = np.log(_LEAST_NOISE * np.fmax.reduce(abs(y), 1))
        counts = (~np.isnan(y)).sum(1)
        series_each = len(self._y) // len(self._scale)
        counts[:, 0] -= series_each * self._is_undetermined.shape[1]  # for the diffuse states
        is_exact = self._loglik[problems] > -(counts * log_noise).sum(1)
        self._is_exact_fit[problems] |= is_exact & (counts[:, 0] > 0)

    def _run_filter(self, problems: Array) -> None:
        """Note the log-likelihood at these problems' parameters."""
        if not len(problems):
            return
        options = written_options(self._options)
        if len(self._params) == 1:
            model = model_of(self._family, self._params[0])
            y = self._y if self._is_shared else self._y[0]
            self._loglik[0] = np.sum(loglik(model, y, **options))
        else:
            model = model_of(self._family, self._params[problems])
            self._loglik[problems] = loglik(model, self._y[problems], **options)


def _is_held_by_cap(family: Family, minima: Minima) -> Array:
    """For each problem, whether a root is at its limit while the likelihood would go on rising.

    There tanh is flat, so the search takes it for a maximum.
    """
    gap = 2 * np.exp(-2 * abs(minima.x))  # 1 - |tanh|
    is_at_cap = (gap < MARGIN) & capped_mask(family)
    if not is_at_cap.any():
        return np.zeros(len(gap), bool)
    # ∂ loglik / ∂ -log(gap + MARGIN), which is the root's whole distance from the circle.
    rise = -np.sign(minima.x) * minima.gradients * (gap + MARGIN) / (2 * gap)
    has_levelled = rise < _RISING
    return (is_at_cap & ~has_levelled).any(1)  # type: ignore[no-any-return]
