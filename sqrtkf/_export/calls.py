"""The staged source of each C function."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqrtkf_kernels.linkage import Link
from sqrtkf_kernels.staging import Matrix, Size, remark, span, total
from sqrtkf_kernels.staging.c.tree import Array
from sqrtkf_kernels.weights import UNIT

from .._loop.state import State
from .._loop.variant import Feature, PhaseKind, Role, Sizes, Variant
from .context import PrintedArray, PrintedInputs, PrintedRun, PrintedStep
from .design import BUILDER, Design

_TABLE_NAMES = {"R": "Rh", "Q": "Qh", "P0": "P0h", "input_root": "Uh"}
"""Those that are factors."""


def _argument(name: str, *shape: int) -> Array:
    return Array(shape, name=name, is_argument=True)


class Calls:
    def __init__(self, design: Design) -> None:
        self._design = design
        self._n = n = design.linear.n
        self._arrays = {
            name: Array(values.shape, name=_TABLE_NAMES.get(name, name), table=values)
            for name, values in design.tables.items()
        }
        if design.inputs:
            self._arrays["u"] = _argument("u", design.inputs)
        self._state = State(
            weights=Matrix.of_array(_argument("s->weights", n))
            if design.rotator.weighted
            else UNIT,
            mean=Matrix.of_array(_argument("s->mean", n)),
            root=Matrix.of_array(_argument("s->root", n, n)).marked(lower=True),
        )
        self._distance = _argument("s->distance")

    def init(self) -> None:
        state = self._state
        state.mean.assign(Matrix.of_array(self._arrays["x0"]))
        state.root.assign(Matrix.of_array(self._arrays["P0"]))
        state.weights.fill(1.0)
        Matrix.of_array(self._distance).fill(0.0)

    def update(self) -> None:
        design, n, p = self._design, self._n, self._design.linear.p
        # The checks of a whole step see a time update that changes nothing.
        idle = self._tables(F=np.eye(n), Q=np.zeros((n, n)), forgetting=np.ones(1))
        arrays = {**idle, "y": _argument("y", p), "squares": self._distance}
        self._advance(design.update, p, arrays, is_exact=design.is_exact)

    def predict(self) -> None:
        idle = self._tables(y=np.zeros(1), d=np.zeros(1), R=np.eye(1), H=np.zeros((1, self._n)))
        self._advance(self._design.predict, 1, idle, is_exact=False)

    def _tables(self, **values: np.ndarray) -> dict[str, Array]:
        return {name: Array(v.shape, name=f"idle_{name}", table=v) for name, v in values.items()}

    def _advance(self, kind: PhaseKind, p: int, arrays: dict[str, Array], is_exact: bool) -> None:
        design, n = self._design, self._n
        variant = Variant(
            builder=BUILDER,
            link=Link(design.rotator.weighted, design.rotator),
            phase=kind,
            array=PrintedArray,
            role=Role.FILTER,
            records=False,
            correlated=False,
            forgets="forgetting" in design.tables,
            reduced=True,
            sizes=Sizes(n, p, m=n),
            features=Feature.EXACT.value if is_exact else 0,
        )
        run = PrintedRun(variant, self._arrays | arrays)
        step = PrintedStep(run, series=0, index=0)

        remark("Work on a copy, so that a step that fails changes nothing.")
        x, Ph, w = self._state.mean.copy(), self._state.root.copy(), self._state.weights.copy()
        phase = kind(run, 0, State(w, x, Ph))
        Rh = design.tables["R"]
        phase.advance(step, PrintedInputs(step, has_diagonal_R=not np.tril(Rh, -1).any()))

        remark("All is well.")
        self._state.mean.assign(x)
        self._state.root.assign(Ph)
        self._state.weights.assign(w)
        phase.finish()

    def mean(self) -> None:
        Matrix.of_array(_argument("out", self._n)).assign(self._state.mean)

    def cov(self) -> None:
        n, root, weights = self._n, self._state.root, self._state.weights
        flat = Matrix.of_array(_argument("out", n * n))
        P = replace(flat, rows=n, columns=n, row_step=n, column_step=1)

        def covariance(i: Size, j: Size) -> None:
            entry = total(0, j + 1, lambda k: root[i, k] * weights[k] * root[j, k], 0.0)
            P[i, j] = P[j, i] = entry

        for i in span(0, n):
            for j in span(0, i + 1):
                covariance(i, j)
