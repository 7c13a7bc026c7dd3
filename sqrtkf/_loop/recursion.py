"""One step of any builder: rotate its arrays and read the next estimate from them."""

from __future__ import annotations

from typing import Any

from sqrtkf_kernels.linalg import divide_right, inverse_adjoint
from sqrtkf_kernels.staging import Cell, Matrix, select, smaller, span, strips, total

from ..arrays import C1, C2, I0, I1, D, Row, Stage
from ..arrays._algebra import ZERO
from ..arrays._rows import FILTERED, LATENT, NOISE
from .block_array import BlockArray
from .context import Step
from .failure import Failure
from .inputs import Inputs
from .inspection import Recorder
from .outputs import store_latent
from .state import Innovation, State
from .terms import Terms
from .triangles import rounding_level, row_sizes, stands_out
from .variant import Role


def advance(step: Step, inputs: Inputs, prior: State) -> tuple[State, Innovation]:
    """The next predicted state and this step's innovation. Filtered outputs are stored here."""
    terms, recorder = Terms(step, inputs, prior), Recorder(step)
    state, innovations = prior, []
    for stage in step.variant.builder.stages:
        update = Update(terms.for_stage(stage.kind, state), stage, recorder)
        state = update.result
        if stage.kind != "time":
            innovations.append(update.innovation)
            if step.variant.role is Role.SMOOTH:
                store_latent(update.array, update.means)
            elif step.variant.role is Role.GAINS:
                update.store_gains()
            elif step.variant.records:
                update.store_outputs()
    return state, innovations[0]


class Update:
    """Runs one stage."""

    def __init__(
        self, terms: Terms, stage: Stage, recorder: Recorder | None = None, lower: bool = False
    ) -> None:
        """A measurement update leaves a `lower` factor only on request."""
        recorder = recorder or Recorder(terms.step)
        self.terms, self.stage, self.prior = terms, stage, terms.state
        self.step = step = terms.step
        self.measures = stage.kind != "time"
        self.array: BlockArray = step.variant.array(terms, stage, self._extra())
        self.result = State(self.prior.weights)

        def rotate() -> None:
            self.array.assemble()
            recorder.note(self.array)
            self.array.rotate()
            if lower:
                self.array.make_lower()
            recorder.note(self.array)

        step.unless_settled(rotate)
        if step.variant.role is Role.FOLLOW:
            self._copy_from_leader()
        else:
            self._read_factors()
        if D in stage.rows:
            self._means_from_data_row()
        else:
            self._means_by_substitution()

    def _extra(self) -> tuple[Row, ...]:
        variant, kind = self.step.variant, self.stage.kind
        wanted = {
            LATENT: variant.role is Role.SMOOTH,
            NOISE: variant.role is Role.INSPECT and kind != "measurement",
            FILTERED: variant.records
            and variant.role not in (Role.SMOOTH, Role.GAINS)
            and (kind == "step" or (kind == "measurement" and C2 not in self.stage.rows)),
        }
        return tuple(row for row, needed in wanted.items() if needed)

    def _shared_blocks(self) -> dict[str, Matrix]:
        """All that the means need from the covariance recursion."""
        rows = {"innovation_root": C1, "predictor_root": C2}
        if self.step.variant.records:
            rows["gain_root"] = FILTERED
        return {name: self.array[row, "p"] for name, row in rows.items()}

    def _copy_from_leader(self) -> None:
        run, index = self.step.run, self.step.index
        for name, block in self._shared_blocks().items():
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
        self.carried = State(result.weights, root=result.root, inverse_root=result.inverse_root)
        n = self.step.run.n
        if I1 in stage.pivots and (C2 in stage.rows or self.step.variant.records):
            result.root = Matrix.new(n, n).marked(lower=True)
            inverse_adjoint(result.root, result.inverse_root, upper=True)
        elif C2 in stage.pivots and I1 in stage.rows:
            result.inverse_root = Matrix.new(n, n)
            inverse_adjoint(result.inverse_root, result.root, upper=False)

    def _means_by_substitution(self) -> None:
        """Solve Reh · whitened = e; the same column operations correct every mean below."""
        array, p = self.array, self.step.run.p
        self.means = means = array.times(self.prior.mean)
        if self.measures:
            y, whitened = self.terms.y.matrix, Matrix.new(p)
            expected = Cell(means[0])
            for k in span(0, p):
                whitened[k] = share = (y[k] - expected.value) / array.A[k, k].real
                # Worked out apart, the next entry does not wait for a vector to be stored.
                following = smaller(k + 1, p - 1)
                expected.value = means[following] + array.A[following, k] * share
                for rows in strips(k + 1, means.rows, 1):
                    means[rows] += array.A[rows, k] * share
            self.innovation = Innovation(array[C1, "p"], array.weights("p"), whitened)
        self.result.mean = (self.step.term(array.rows_of(means, C2)) + self.terms.offset).matrix

    def _means_from_data_row(self) -> None:
        array, terms, result, term = self.array, self.terms, self.result, self.step.term
        correction: Any = ZERO
        form = self.step.variant.builder.state_form
        if self.measures:
            whitened = -term(array[D, "p"]).h
            self.innovation = Innovation(
                self._innovation_root(), array.weights("p"), whitened.matrix
            )
            if form == 8:
                correction = term(array[C2, "p"]) @ whitened
        result.information = array[D, "n"].h.copy()
        if form == 8:
            result.mean = (terms.F @ term(self.prior.mean) + correction + terms.offset).matrix
            # Row D is x' Pi by definition. Left to itself it would never correct this mean.
            self._shift_data(
                term(result.mean) - term(result.root) @ term(result.information), False
            )
            return
        self._shift_data(terms.uncarried_offset, True)
        if form == 7:
            result.mean = (term(self.carried.root) @ term(result.information)).matrix
        elif self.step.variant.records:
            result.mean = _solve_lower(result.inverse_root.h, result.information)

    def _innovation_root(self) -> Matrix:
        if C1 in self.stage.pivots:
            return self.array[C1, "p"]
        root = Matrix.new(self.step.run.p, self.step.run.p)
        inverse_adjoint(root, self.array[I0, "p"], upper=True)
        return root

    def _shift_data(self, shift: Any, strict: bool) -> None:
        """Add Ph⁻¹ · shift to the data. A `strict` shift must lie where the state can vary."""
        result, term = self.result, self.step.term
        if shift is ZERO:
            return
        if result.inverse_root is not None:
            result.information = (
                term(result.information) + term(result.inverse_root).h @ shift
            ).matrix
            return
        L, w, wanted = result.root, result.weights, shift.matrix
        sizes, moved, stranded = row_sizes(L, w), Matrix.new(L.rows), Cell(0.0)
        for k in span(0, L.rows):
            rest = _residual(L, wanted, moved, k)
            varies = stands_out(L, w, k, sizes[k])
            moved[k] = select(varies, rest / L[k, k].real, 0.0)
            result.information[k] += moved[k]
            matched = rest.abs1() <= rounding_level(L.rows) * wanted[k].abs1()
            stranded.value = select(varies | matched, stranded.value, 1.0)
        if strict:
            self.step.require(stranded.value == 0.0, Failure.SINGULAR_P)

    def store_outputs(self) -> None:
        step, array, innovation, n = self.step, self.array, self.innovation, self.step.run.n
        alone = self.stage.kind == "measurement"
        gain_root = array[C2 if alone and C2 in self.stage.rows else FILTERED, "p"]

        def mean() -> Any:
            if alone:
                return self.result.mean
            if D not in self.stage.rows:
                return array.rows_of(self.means, FILTERED)
            correction = step.term(gain_root) @ step.term(innovation.whitened)
            return (step.term(self.prior.mean) + correction).matrix

        def gain() -> Matrix:
            solved = gain_root.copy()
            divide_right(solved, innovation.root)
            return solved

        step.output("filtered_mean", mean)
        if step.variant.role is Role.FOLLOW:
            return
        root, weights = (self.result.root, self.result.weights) if alone else array.filtered_root()
        step.output("filtered_root", root)
        step.output("filtered_weights", weights, n)
        step.output("gain", gain)
        self.store_gains()
        if step.variant.builder.correlation == "factor":
            step.output("gain_root", gain_root)

    def store_gains(self) -> None:
        step = self.step
        step.output("innovation_root", self.innovation.root)
        step.output("innovation_weights", self.innovation.weights, step.run.p)
        if step.variant.builder.correlation == "factor":
            step.output("predictor_root", self.array[C2, "p"])


def _residual(L: Matrix, wanted: Matrix, known: Matrix, k: Any) -> Any:
    return total(0, k, lambda j: -L[k, j] * known[j], wanted[k])


def _solve_lower(L: Matrix, wanted: Matrix) -> Matrix:
    solution = Matrix.new(L.rows)
    for k in span(0, L.rows):
        solution[k] = _residual(L, wanted, solution, k) / L[k, k].real
    return solution
