"""One step of any builder: rotate its arrays and read the next estimate from them."""

from __future__ import annotations

from typing import Any

from sqrtkf_kernels.linalg import divide_right, inverse_adjoint
from sqrtkf_kernels.staging import Cell, Matrix, select, smaller, span, strips

from ..arrays import C1, C2, I0, I1, D, Row, Stage
from ..arrays._algebra import ZERO
from ..arrays._builder import STATE_BY_CORRECTION, STATE_BY_PRODUCT
from ..arrays._rows import FILTERED, LATENT, NOISE
from .block_array import BlockArray
from .context import Step
from .failure import Failure
from .inputs import Inputs
from .inspection import Recorder
from .outputs import store_latent
from .state import Innovation, State
from .terms import Terms
from .triangles import remainder, rounding_level, row_sizes, solve_lower, stands_out
from .variant import Role


def advance(step: Step, inputs: Inputs, prior: State) -> tuple[State, Innovation]:
    """The next predicted state and this step's innovation. Filtered outputs are stored here."""
    terms = Terms(step, inputs, prior)
    recorder = Recorder(step)
    stages = step.variant.builder.stages
    measured = StageUpdate(terms.for_stage(stages[0].kind, prior), stages[0], recorder)
    if step.variant.role is Role.SMOOTH:
        store_latent(measured.array, measured.means)
    elif step.variant.role is Role.GAINS:
        measured.store_gains()
    elif step.variant.records:
        measured.store_outputs()
    if stages[0].kind == "step":
        return measured.result, measured.innovation
    moved = StageUpdate(terms.for_stage("time", measured.result), stages[1], recorder)
    return moved.result, measured.innovation


class StageUpdate:
    """Runs one stage, from the estimate in its terms to `result`."""

    innovation: Innovation
    """A time update has none."""
    means: Matrix
    """The mean of each row of the array given y. Builders with row D do not compute it."""

    def __init__(
        self, terms: Terms, stage: Stage, recorder: Recorder | None = None, lower: bool = False
    ) -> None:
        """A measurement update leaves a `lower` factor only on request."""
        self.terms = terms
        self.stage = stage
        self.prior = terms.state
        self.step = terms.step
        self.measures = stage.kind != "time"
        self.array: BlockArray = self.step.variant.array(terms, stage, self._extra_rows())
        self.result = State(self.prior.weights)

        self.step.unless_settled(lambda: self._rotate(recorder or Recorder(self.step), lower))
        if self.step.variant.role is Role.FOLLOW:
            self._copy_from_leader()
        else:
            self._read_factors()
        if D in stage.rows:
            self._means_from_data_row()
        else:
            self._means_by_substitution()

    def _extra_rows(self) -> tuple[Row, ...]:
        """Those that are carried for the sake of outputs."""
        variant = self.step.variant
        kind = self.stage.kind
        rows = []
        if variant.role is Role.SMOOTH:
            rows.append(LATENT)
        if variant.role is Role.INSPECT and kind != "measurement":
            rows.append(NOISE)
        stores_filtered = variant.records and variant.role not in (Role.SMOOTH, Role.GAINS)
        if stores_filtered and self.measures and not self._C2_is_filtered:
            rows.append(FILTERED)
        return tuple(rows)

    @property
    def _C2_is_filtered(self) -> bool:
        """Without a time update, row C2 is the same as row FILTERED."""
        return self.stage.kind == "measurement" and C2 in self.stage.rows

    # The factors

    def _rotate(self, recorder: Recorder, lower: bool) -> None:
        self.array.assemble()
        recorder.note(self.array)
        self.array.rotate()
        if lower:
            self.array.make_lower()
        recorder.note(self.array)

    def _copy_from_leader(self) -> None:
        """Load the blocks that the means need from another series' covariance recursion."""
        run = self.step.run
        index = self.step.index
        blocks = {"innovation_root": self.array[C1, "p"], "predictor_root": self.array[C2, "p"]}
        if self.step.variant.records:
            blocks["gain_root"] = self.array[FILTERED, "p"]
        for name, block in blocks.items():
            run.stream(name).at(0, index, block.rows, block.columns).load(block)
        self.array.weights("p").assign(run.stream("innovation_weights").at(0, index, run.p))

    def _read_factors(self) -> None:
        """Take the factor that was triangularised, and derive its partner from it.

        A carried factor serves within the step. Handed on, its error would grow by a constant
        ratio every step, since no feedback ties it to the pivots.
        """
        array, stage, result = self.array, self.stage, self.result
        result.weights = array.weights("n")
        if C2 in stage.rows:
            result.root = array.root()
        if I1 in stage.rows:
            result.inverse_root = array[I1, "n"]
        self._root_in_array = result.root

        n = self.step.run.n
        if I1 in stage.pivots and (C2 in stage.rows or self.step.variant.records):
            result.root = Matrix.new(n, n).marked(lower=True)
            inverse_adjoint(result.root, result.inverse_root, upper=True)
        elif C2 in stage.pivots and I1 in stage.rows:
            result.inverse_root = Matrix.new(n, n)
            inverse_adjoint(result.inverse_root, result.root, upper=False)

    # The means, without row D

    def _means_by_substitution(self) -> None:
        """x+ = F x + (K Rei) Reh⁻¹ e + offset"""
        self.means = self.array.times(self.prior.mean)  # [H x; F x; ...]
        if self.measures:
            whitened = self._correct_means()
            self.innovation = Innovation(self.array[C1, "p"], self.array.weights("p"), whitened)
        mean = self.step.term(self.array.rows_of(self.means, C2))
        self.result.mean = (mean + self.terms.offset).matrix

    def _correct_means(self) -> Matrix:
        """Solve Reh · whitened = y - H x. The same column operations correct every mean below."""
        A = self.array.A
        means = self.means
        y = self.terms.y.matrix
        p = self.step.run.p
        whitened = Matrix.new(p)
        expected = Cell(means[0])  # of y[k], given the components before it
        for k in span(0, p):
            entry = (y[k] - expected.value) / A[k, k].real
            whitened[k] = entry
            # Worked out apart, the next entry does not wait for a vector to be stored.
            following = smaller(k + 1, p - 1)
            expected.value = means[following] + A[following, k] * entry
            for rows in strips(k + 1, means.rows, most=1):
                means[rows] += A[rows, k] * entry
        return whitened

    # The means, from row D

    def _means_from_data_row(self) -> None:
        """Row D of the post-array is [-e' Rei, x+' P+i, ...]."""
        array = self.array
        term = self.step.term
        by_correction = self.step.variant.builder.state_form == STATE_BY_CORRECTION
        correction: Any = ZERO
        if self.measures:
            whitened = -term(array[D, "p"]).h
            Reh = self._innovation_root()
            self.innovation = Innovation(Reh, array.weights("p"), whitened.matrix)
            if by_correction:
                correction = term(array[C2, "p"]) @ whitened  # (K Rei)(Reh⁻¹ e)
        self.result.information = array[D, "n"].h.copy()
        if by_correction:
            self._mean_by_correction(correction)
        else:
            self._mean_from_information()

    def _innovation_root(self) -> Matrix:
        """Reh, from whichever row was triangularised in the first p columns."""
        if C1 in self.stage.pivots:
            return self.array[C1, "p"]
        root = Matrix.new(self.step.run.p, self.step.run.p)
        inverse_adjoint(root, self.array[I0, "p"], upper=True)
        return root

    def _mean_by_correction(self, correction: Any) -> None:
        """x+ = F x + correction + offset"""
        result = self.result
        term = self.step.term
        result.mean = (self.terms.F @ term(self.prior.mean) + correction + self.terms.offset).matrix
        # Row D is x' Pi by definition. Left to itself it would never correct this mean.
        drift = term(result.mean) - term(result.root) @ term(result.information)
        self._shift_information(drift, strict=False)

    def _mean_from_information(self) -> None:
        """x+ = P+h z+, for the information vector z+ = P+h⁻¹ x+."""
        result = self.result
        term = self.step.term
        self._shift_information(self.terms.uncarried_offset, strict=True)
        if self.step.variant.builder.state_form == STATE_BY_PRODUCT:
            result.mean = (term(self._root_in_array) @ term(result.information)).matrix
        elif self.step.variant.records:  # the recursion itself needs no mean
            result.mean = solve_lower(result.inverse_root.h, result.information)

    def _shift_information(self, shift: Any, strict: bool) -> None:
        """z+ += P+h⁻¹ · shift. A `strict` shift must lie where the state can vary."""
        result = self.result
        term = self.step.term
        if shift is ZERO:
            return
        if result.inverse_root is None:
            self._shift_by_substitution(shift.matrix, strict)
        else:
            shifted = term(result.information) + term(result.inverse_root).h @ shift
            result.information = shifted.matrix

    def _shift_by_substitution(self, shift: Matrix, strict: bool) -> None:
        """The same without P+i. P+h may be singular, and its zero pivots take no part."""
        L, w = self.result.root, self.result.weights
        sizes = row_sizes(L, w)
        solution = Matrix.new(L.rows)
        is_unsolved = Cell(0.0)  # a number, so that each lane has its own
        for k in span(0, L.rows):
            rest = remainder(L, shift, solution, k)
            has_pivot = stands_out(L, w, k, sizes[k])
            solution[k] = select(has_pivot, rest / L[k, k].real, 0.0)
            self.result.information[k] += solution[k]
            is_negligible = rest.abs1() <= rounding_level(L.rows) * shift[k].abs1()
            is_unsolved.value = select(has_pivot | is_negligible, is_unsolved.value, 1.0)
        if strict:
            self.step.require(is_unsolved.value == 0.0, Failure.SINGULAR_P)

    # The outputs

    def store_outputs(self) -> None:
        """The filtered estimate and the gains, as far as they were asked for."""
        step = self.step
        gain_root = self.array[C2 if self._C2_is_filtered else FILTERED, "p"]  # Kf Reh
        step.output("filtered_mean", lambda: self._filtered_mean(gain_root))
        if step.variant.role is Role.FOLLOW:
            return
        if self.stage.kind == "measurement":
            root, weights = self.result.root, self.result.weights
        else:
            root, weights = self.array.filtered_root()
        step.output("filtered_root", root)
        step.output("filtered_weights", weights, rows=step.run.n)
        step.output("gain", lambda: self._filter_gain(gain_root))
        self.store_gains()
        if step.variant.builder.correlation == "factor":
            step.output("gain_root", gain_root)

    def _filtered_mean(self, gain_root: Matrix) -> Matrix:
        """xf = x + (Kf Reh)(Reh⁻¹ e), unless the update has worked it out already."""
        if self.stage.kind == "measurement":
            return self.result.mean
        if D not in self.stage.rows:
            return self.array.rows_of(self.means, FILTERED)
        term = self.step.term
        correction = term(gain_root) @ term(self.innovation.whitened)
        return (term(self.prior.mean) + correction).matrix

    def _filter_gain(self, gain_root: Matrix) -> Matrix:
        """Kf = (Kf Reh) Reh⁻¹"""
        gain = gain_root.copy()
        divide_right(gain, self.innovation.root)
        return gain

    def store_gains(self) -> None:
        step = self.step
        step.output("innovation_root", self.innovation.root)
        step.output("innovation_weights", self.innovation.weights, rows=step.run.p)
        # Other ways of taking S change F, so that row C2 does not give the model's own gain.
        if step.variant.builder.correlation == "factor":
            step.output("predictor_root", self.array[C2, "p"])
