"""The steps of the diffuse phase, which run on the `srcf` array."""

from __future__ import annotations

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    as_real,
    negate,
    span,
    when,
)

from ...arrays import C1, C2
from ...arrays._rows import FILTERED
from ..context import Run, Step
from ..exact import ExactMeasurements
from ..failure import Failure
from ..forgetting import WindUp, inflate, shrinkage
from ..inputs import Inputs
from ..likelihood import log_density
from ..outputs import store_innovations, store_latent, store_loglik, store_prediction
from ..signature import INTEGERS, Signature
from ..state import State
from ..terms import Terms
from ..triangles import finite_probe, row_sizes, square_factor, zero_if_finite
from ..variant import Feature, Role
from .array import DiffuseArray, whole_H
from .augmented import AugmentedState
from .collapse_rule import should_collapse
from .innovations import DiffuseInnovations
from .layout import part_shapes, total_length

_PREDICTED = ("predicted_mean", "predicted_root", "predicted_weights", "predicted_flat")
_FILTERED = ("filtered_mean", "filtered_root", "filtered_weights", "filtered_flat")


class DiffusePhase:
    """The state's mean and factor are those for δ = 0. Outputs are read with δ at its estimate."""

    # The first step that may collapse, and one that must.
    arguments = Signature(collapse_steps=INTEGERS)
    is_diffuse = True

    def __init__(self, run: Run, series: Size, state: State) -> None:
        record = run.stream("unfolded").at(series, 0, total_length(part_shapes(run.n, run.d)))
        self._state = state
        self._augmented = AugmentedState(run.rotate, state.flat, record)
        collapse_steps = run.stream("collapse_steps").at(series, 0, 2)
        self._earliest_collapse = collapse_steps[0]
        self._forced_collapse = collapse_steps[1]
        self._loglik = Cell(as_real(0.0).to_double())

    def finish(self) -> Number:
        self._augmented.store()
        return self._loglik.value

    def advance(self, step: Step, inputs: Inputs) -> None:
        state, augmented = self._state, self._augmented
        self._prepare(step, inputs)
        affine = self._affine(step.run)
        self._store_prediction(step, inputs, affine)

        # The measurement update.
        terms = Terms(step, inputs, state)
        array = DiffuseArray(terms, augmented, affine)
        exact = ExactMeasurements(step, inputs, state)
        deferred_before = self._deferred_deviance(step)
        deviance = Cell(self._measure(array, inputs, exact))
        newly_deferred = self._deferred_deviance(step) - deferred_before
        step_deviance = deviance.value + newly_deferred.to_double()
        store_loglik(step, lambda: log_density(step_deviance, inputs.count.to_double()))
        self._store_filtered(array)
        if step.variant.forgets:
            self._refuse_wind_up(array, inputs)

        # The time update, whose rotation also takes in the columns that a collapse adds.
        array.advance_rounding_bound()
        collapses = self._collapses(array)
        with when(collapses):
            deviance.value += array.collapse()
        array.triangularize(C2)
        self._read_next_state(array, terms, exact)
        with when(collapses & augmented.has_rows):
            augmented.restart()
        if step.variant.forgets:
            inflate(step, state)
            deviance.value += augmented.inflate(shrinkage(step)).to_double()

        self._loglik.value += log_density(deviance.value, inputs.count.to_double())
        self._require_finite(step, deviance.value)

    def _prepare(self, step: Step, inputs: Inputs) -> None:
        """What the augmented state takes from the model's matrices."""
        F = inputs.F.matrix
        with step.if_changed(frozenset({"F"})):
            self._augmented.balance(F)
        with when(step.index == 0):
            self._augmented.start_rounding_bound(F, whole_H(step), H_varies=step.run.has(Feature.H))

    def _affine(self, run: Run) -> Matrix:
        """[X, mean], whose product with [δ; 1] is the state's mean given δ."""
        affine = Matrix.new(run.n, run.d + 1)
        affine[:, : run.d].assign(self._augmented.loadings)
        affine.column(run.d).assign(self._state.mean)
        return affine

    def _measure(self, array: DiffuseArray, inputs: Inputs, exact: ExactMeasurements) -> Number:
        """Take the observed outputs one at a time. Gives the deviance that is not deferred."""
        innovations = DiffuseInnovations(array, self._augmented)
        deviance = Cell(as_real(0.0).to_double())
        for k in span(0, array.step.run.p):
            with when(inputs.is_observed(k)):
                array.rotate_row(k)
                has_noise = exact.has_variance(array.A, array.w, k)
                with when(negate(has_noise)):
                    array.A[k, k] = 0.0
                with innovations.of_row(k):
                    with when(has_noise):
                        deviance.value += array.measure(k)
                    with when(negate(has_noise)):
                        deviance.value += array.constrain(k)
        if array.step.variant.role is not Role.SMOOTH:
            innovations.store(inputs)
        return deviance.value

    def _refuse_wind_up(self, array: DiffuseArray, inputs: Inputs) -> None:
        """Of the finite part. A measurement without noise has told of δ alone."""
        step = array.step
        wind_up = WindUp(inputs.H.matrix, array[C1, "p"], array.weights("p"))
        sizes = row_sizes(self._state.root, self._state.weights)
        for k in span(0, step.run.p):
            with when(array.A[k, k].real > 0.0):
                step.require(wind_up.spares_output(k, sizes), Failure.WIND_UP)

    def _deferred_deviance(self, step: Step) -> Number:
        """What the collapse will add. Only `logliks` needs it earlier; without that it is zero."""
        deferred = Cell(0.0)
        with when(step.wants("logliks")):
            deferred.value = self._augmented.estimate().deviance
        return deferred.value

    def _collapses(self, array: DiffuseArray) -> Condition:
        augmented, step = self._augmented, array.step
        is_augmented = (augmented.active_count > 0.0) | augmented.has_rows
        return is_augmented & should_collapse(
            augmented,
            next_directions=array.rows_of(array.directions, C2),
            is_forced=step.index == self._forced_collapse,
            is_allowed=step.index >= self._earliest_collapse,
            noise_dominates=array.noise_dominates,
        )

    def _read_next_state(self, array: DiffuseArray, terms: Terms, exact: ExactMeasurements) -> None:
        state, augmented, step = self._state, self._augmented, array.step
        if step.variant.role is Role.SMOOTH:
            store_latent(array, array.means)
        exact.clear_residue(array.root(), array.weights("n"))
        state.mean.assign((step.term(array.rows_of(array.means, C2)) + terms.offset).matrix)
        state.root.assign(array.root())
        state.weights.assign(array.weights("n"))
        augmented.loadings.assign(array.rows_of(array.loadings, C2))
        augmented.directions.assign(array.rows_of(array.directions, C2))

    def _require_finite(self, step: Step, deviance: Number) -> None:
        state = self._state
        probe = Cell(
            finite_probe(state.root, state.weights) + zero_if_finite(deviance).to_working()
        )
        for i in span(0, step.run.n):
            probe.value += zero_if_finite(state.mean[i].abs1())
        step.require(probe.value == 0.0, Failure.OVERFLOW)

    def _store_prediction(self, step: Step, inputs: Inputs, affine: Matrix) -> None:
        state, augmented = self._state, self._augmented
        if step.variant.role is Role.SMOOTH:  # the smoother works on the augmented state itself
            store_prediction(step, state)
            step.output("predicted_flat", augmented.loadings)
            return
        with when(step.wants("innovations", *_PREDICTED)):
            estimate = augmented.estimate()
            from_delta = estimate.moments_of(affine)
            root, weights = square_factor(
                step.run.rotate, (state.root, state.weights), (from_delta.root, estimate.weights)
            )
            predicted = State(weights, mean=from_delta.mean, root=root)
            store_prediction(step, predicted)
            store_innovations(step, inputs, predicted)
            step.output("predicted_flat", lambda: augmented.undetermined(augmented.directions))

    def _store_filtered(self, array: DiffuseArray) -> None:
        augmented, step = self._augmented, array.step
        if step.variant.role is Role.SMOOTH:
            return
        with when(step.wants(*_FILTERED)):
            filtered = array.filtered(augmented.estimate())
            step.output("filtered_mean", filtered.mean)
            step.output("filtered_root", filtered.root)
            step.output("filtered_weights", filtered.weights, step.run.n)
            directions = array.rows_of(array.directions, FILTERED)
            step.output("filtered_flat", augmented.undetermined(directions))
