"""The steps of the diffuse phase, which run on the `srcf` array."""

from __future__ import annotations

from sqrtkf_kernels.staging import Cell, Matrix, Number, Size, as_real, negate, span, when

from ...arrays import C2
from ...arrays._rows import FILTERED
from ..context import Run, Step
from ..exact import ExactMeasurements
from ..failure import Failure
from ..inputs import Inputs
from ..likelihood import log_density
from ..outputs import store_innovations, store_latent, store_loglik, store_prediction
from ..signature import INTEGERS, Signature
from ..state import State
from ..terms import Terms
from ..triangles import compressed, finite_probe
from ..variant import Feature, Role
from .array import DiffuseArray, applied
from .innovations import Innovations
from .layout import record_length
from .unfolded import Unfolded


class DiffusePhase:
    """The state's mean and factor are those for δ = 0. Outputs are read with δ at its estimate."""

    # The first step in which δ may be folded in, and one in which it must.
    arguments = Signature(collapse_steps=INTEGERS)
    is_diffuse = True

    def __init__(self, run: Run, series: Size, state: State) -> None:
        record = run.stream("unfolded").at(series, 0, record_length(run.n, run.d))
        self._state, self._unfolded = state, Unfolded(run.rotate, state.flat, record)
        folding = run.stream("collapse_steps").at(series, 0, 2)
        self._first_fold, self._forced_fold = folding[0], folding[1]
        self._loglik = Cell(as_real(0.0).to_double())

    def finish(self) -> Number:
        self._unfolded.store()
        return self._loglik.value

    def advance(self, step: Step, inputs: Inputs) -> None:
        state, unfolded, run = self._state, self._unfolded, step.run
        F = inputs.F.matrix
        with step.if_changed(frozenset({"F"})):
            unfolded.take_units(F)
        with when(step.index == 0):
            H = step.record("H", run.p, run.n).load()  # with the outputs that y lacks
            unfolded.start_blur(F, H, run.has(Feature.H))
        affine = Matrix.new(run.n, run.d + 1)
        affine[:, : run.d].assign(unfolded.loadings)
        affine.column(run.d).assign(state.mean)
        self._store_prediction(step, inputs, affine)
        terms = Terms(step, inputs, state)
        array, exact = DiffuseArray(terms, unfolded, affine), ExactMeasurements(step, inputs, state)
        before = self._pending(step)
        deviance = Cell(self._measure(array, inputs, exact))
        own = deviance.value + (self._pending(step) - before).to_double()
        store_loglik(step, lambda: log_density(own, inputs.count.to_double()))
        self._store_filtered(array)
        array.move_blur()
        folds = (unfolded.unknowns > 0.0) | negate(unfolded.is_empty)
        folds &= unfolded.should_fold(
            array.rows_of(array.flat, C2),
            step.index == self._forced_fold,
            step.index >= self._first_fold,
            array.is_slight,
        )
        with when(folds):
            deviance.value += array.fold()
        array.triangularize(C2)
        self._hand_on(array, terms, exact)
        with when(folds & negate(unfolded.is_empty)):
            unfolded.start_afresh()
        self._loglik.value += log_density(deviance.value, inputs.count.to_double())
        probe = Cell(finite_probe(state.root, state.weights) + (deviance.value * 0.0).to_working())
        for i in span(0, run.n):
            probe.value += state.mean[i].abs1() * 0.0
        step.require(probe.value == 0.0, Failure.OVERFLOW)

    def _measure(self, array: DiffuseArray, inputs: Inputs, exact: ExactMeasurements) -> Number:
        innovations, deviance = Innovations(array, self._unfolded), Cell(as_real(0.0).to_double())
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

    def _pending(self, step: Step) -> Number:
        """The deviance that waits for the fold, where each step's share of it is wanted."""
        pending = Cell(0.0)
        with when(step.wants("logliks")):
            pending.value = self._unfolded.resolution().deviance
        return pending.value

    def _hand_on(self, array: DiffuseArray, terms: Terms, exact: ExactMeasurements) -> None:
        state, unfolded, step, d = self._state, self._unfolded, array.step, array.step.run.d
        if step.variant.role is Role.SMOOTH:
            store_latent(array, array.affine.column(d))
        exact.clear_residue(array.root(), array.weights("n"))
        affine = array.rows_of(array.affine, C2)
        state.mean.assign((step.term(affine.column(d)) + terms.offset).matrix)
        state.root.assign(array.root())
        state.weights.assign(array.weights("n"))
        unfolded.loadings.assign(affine[:, :d])
        unfolded.directions.assign(array.rows_of(array.flat, C2))

    def _store_prediction(self, step: Step, inputs: Inputs, affine: Matrix) -> None:
        state, unfolded, d = self._state, self._unfolded, step.run.d
        if step.variant.role is Role.SMOOTH:
            store_prediction(step, state)
            step.output("predicted_flat", unfolded.loadings)
            return
        parts = (f"predicted_{part}" for part in ("mean", "root", "weights", "flat"))
        with when(step.wants("innovations", *parts)):
            found = unfolded.resolution()
            moments = applied(affine, found)
            root, weights = compressed(
                step.run.rotate, (state.root, state.weights), (moments[:, :d], found.weights)
            )
            predicted = State(weights, moments.column(d), root)
            store_prediction(step, predicted)
            store_innovations(step, inputs, predicted)
            step.output("predicted_flat", lambda: unfolded.undetermined(unfolded.directions))

    def _store_filtered(self, array: DiffuseArray) -> None:
        step = array.step
        if step.variant.role is Role.SMOOTH:
            return
        with when(step.wants(*(f"filtered_{x}" for x in ("mean", "root", "weights", "flat")))):
            found = self._unfolded.resolution()
            mean, root, weights = array.filtered(found)
            step.output("filtered_mean", mean)
            step.output("filtered_root", root)
            step.output("filtered_weights", weights, step.run.n)
            flat = array.rows_of(array.flat, FILTERED)
            step.output("filtered_flat", self._unfolded.undetermined(flat))
