"""When a series is cut, and the launch that decides that block by block."""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum, auto

import numpy as np

from sqrtkf_kernels.double_double import LOW

from ..._base.numbers import Array
from ..._loop.arguments import FILTER_OUTPUTS, STATE
from ..._loop.backward import BACKWARD_STATE, SMOOTHED, TAPE
from ..._loop.variant import Feature
from ..._run.engine import Engine, LoopCode, engine_for
from ..._run.launcher import Launch, LaunchWrapper
from ..._run.plan import Plan
from ..._run.segment import Arrays
from ..._run.setup import Setup
from .cutting import Advance, Kernels, measure_burn_in, run_in_pieces
from .stretch import EstimateNames, Stretch

_FEWEST_STEPS = 16_384
"""Cutting costs most of a millisecond, which this many steps win back."""
_FEWEST_ROWS_OF_A_DEAR_STEP = 5
"""For each row fewer, it takes twice as many steps."""
_STEPS_BETWEEN_GAPS = 400
"""With rarer gaps a constant model spends its time in the steady state, which is quicker still."""
_STEPS_SCANNED_FIRST = 4096
_SECONDS_THAT_REPAY_A_THREAD = 0.003
_MOST_GAIN_OF_LANES = 4
_MOST_SHARE_RERUN = 0.1
"""If more pieces than this did not stand, the burn-in was too short."""


def offer_pieces(setup: Setup) -> None:
    plan = setup.plan
    if plan.steps < _FEWEST_STEPS or plan.count != 1 or plan.traits.has_information:
        return
    sizes = plan.engine.problem.sizes
    doublings = 0 if plan.extended else max(_FEWEST_ROWS_OF_A_DEAR_STEP - sizes.n - sizes.p, 0)
    if plan.steps >= _FEWEST_STEPS * 2**doublings:
        setup.wrappers.append(_InPieces(plan))


class _Unknown(Enum):
    """In the place of a burn-in."""

    NOT_MEASURED = auto()
    TOO_LONG = auto()


class _InPieces(LaunchWrapper):
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._burn_ins: dict[int, int | _Unknown] = {}
        """By a block's first step. Each is settled once, so a second pass repeats the first."""

    def forward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        # Code for lanes is worth compiling when specialised code is, or the steps are dear.
        repays_compiling = code.choices.sized or code.engine.is_large or self._plan.extended
        may_cut = repays_compiling and not code.choices.diffuse
        if may_cut and self._cut_forward(code, arrays, start, proceed):
            self.shortcut = "pieces"
        else:
            proceed(code, arrays, start)

    def _cut_forward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> bool:
        """Whether it has run the block. Either way it leaves its advice for the next one."""
        stretch = _forward_stretch(arrays)
        stop = start + stretch.steps
        burn_in = self._burn_ins.get(start, _Unknown.NOT_MEASURED)
        if burn_in is _Unknown.TOO_LONG or _is_mostly_steady(code.engine, arrays["y"]):
            self._burn_ins.setdefault(stop, burn_in)
            return False

        batch_engine = _batch_engine(code)
        alone = _advance_by(code, start, proceed)
        if isinstance(burn_in, _Unknown):
            measured = measure_burn_in(stretch, alone, self._plan.steps, batch_engine.lanes)
            if measured is None:
                # What a diffuse start leaves of its block may be too short to tell.
                is_short = stretch.steps < self._plan.block_length // 2
                verdict = _Unknown.NOT_MEASURED if is_short else _Unknown.TOO_LONG
                self._burn_ins.setdefault(stop, verdict)
                return False
            burn_in = self._burn_ins[start] = measured

        batch_code = batch_engine.forward(*code.choices)
        share_rerun = self._run(stretch, burn_in, alone, batch_code, proceed)
        if share_rerun is not None and share_rerun > _MOST_SHARE_RERUN:
            burn_in *= 2
        self._burn_ins.setdefault(stop, burn_in)
        return share_rerun is not None

    def backward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        """The smoother forgets as quickly as the filter, so it takes the same burn-ins."""
        burn_in = self._burn_ins.get(start)
        if self.shortcut and isinstance(burn_in, int) and not code.choices.diffuse:
            batch_code = _batch_engine(code).backward(code.choices.sized, diffuse=False)
            alone = _advance_by(code, start, proceed)
            if (
                self._run(_backward_stretch(arrays), burn_in, alone, batch_code, proceed)
                is not None
            ):
                return
        proceed(code, arrays, start)

    def _run(
        self, stretch: Stretch, burn_in: int, alone: Advance, batch_code: LoopCode, proceed: Launch
    ) -> float | None:
        lanes = batch_code.lanes
        seconds = stretch.steps * batch_code.engine.step_seconds / min(lanes, _MOST_GAIN_OF_LANES)
        threads = self._plan.options.threads if seconds > _SECONDS_THAT_REPAY_A_THREAD else 1
        together = _advance_by(batch_code, 0, proceed)
        return run_in_pieces(stretch, burn_in, Kernels(alone, together, lanes, threads))


def _batch_engine(code: LoopCode) -> Engine:
    return engine_for(code.engine.problem._replace(batched=True, teamed=False))


def _advance_by(code: LoopCode, start: int, proceed: Launch) -> Advance:
    return lambda arrays, first: proceed(code, arrays, start + first)


def _is_mostly_steady(engine: Engine, y: Array) -> bool:
    if not engine.problem.features & Feature.STEADY.value:
        return False
    most_gaps = y.shape[1] / _STEPS_BETWEEN_GAPS
    # The first steps often have that many by themselves, which spares a scan of the rest.
    return _count_gaps(y[:, :_STEPS_SCANNED_FIRST]) < most_gaps and _count_gaps(y) < most_gaps


def _count_gaps(y: Array) -> int:
    return int(np.count_nonzero(np.isnan(y)))


def _among(arrays: Arrays, names: Collection[str]) -> dict[str, Array]:
    """With their low parts."""
    return {name: values for name, values in arrays.items() if name.removesuffix(LOW) in names}


def _forward_stretch(arrays: Arrays) -> Stretch:
    state = _among(arrays, STATE)
    outputs = _among(arrays, FILTER_OUTPUTS)
    others = {*state, *outputs, "members"}
    return Stretch(
        inputs={name: values for name, values in arrays.items() if name not in others},
        outputs=outputs,
        state=state,
        steps=arrays["y"].shape[1],
        estimate=EstimateNames("mean", "root", "weights"),
    )


def _backward_stretch(arrays: Arrays) -> Stretch:
    tape = _among(arrays, TAPE)
    for name in tape:
        # Predictions are smoothed in place, but a piece may have to be run again.
        if name.startswith("predicted"):
            tape[name] = tape[name].copy("K")
    return Stretch(
        inputs=tape,
        outputs=_among(arrays, SMOOTHED),
        state=_among(arrays, BACKWARD_STATE),
        steps=tape["latent_shift"].shape[1],
        estimate=EstimateNames("mu", "M", "M_weights"),
        backward=True,
    )
