"""Runs a switching filter over whole series, one after another."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.staging import Call
from sqrtkf_kernels.staging.python import addresses_of

from ..._base.errors import ModelError, NumericalError
from ..._base.memory import require_memory
from ..._base.numbers import Array, number_type_of, read_numbers, type_for
from ..._nonlinear.controls import Controls
from ..._run.data import in_working_type
from ..arguments import complex_in_real_filter
from .batches import forms_for, of_one_series, shared_shape
from .interaction import Interaction
from .kind import settled_options
from .mixer import result_fields
from .model import Switching
from .staged.chains import SeriesCall, run_series
from .staged.mixing import combine

Outputs = dict[str, Array]
"""The `result_fields`, with an axis for the series in front."""

_WORK_PER_CALL = 1 << 24
"""Multiplications between returns to Python, which is when Ctrl-C is heard."""


class Findings(NamedTuple):
    loglik: Any
    outputs: dict[str, Outputs]
    """For those of "predicted", "filtered" and "next" that were asked for."""


class SeriesRun:
    """A model, data and options that suit one another."""

    def __init__(self, model: Switching, y: Any, options: Mapping[str, Any]) -> None:
        data = read_numbers("y", y)
        self._model = model
        self._forms = forms_for(model, data.values.shape)
        self.shape = shared_shape(self._forms, data.values.shape)
        self.options = settled_options(model.models, options, number_type_of(data))
        self.dtype = type_for(self.options["precision"], self._forms[0].number_type)
        if data.values.dtype.kind == "c" and self.dtype.kind != "c":
            raise complex_in_real_filter("y")
        self.y = in_working_type(data.values[self.shape.new_axes], self.dtype)

        inputs = self.options.pop("inputs", None)
        self.inputs = None if inputs is None else Controls.read(inputs)
        if self.inputs is not None:
            self.inputs.check_length(self.shape.series, self.shape.steps)

    def run(self, *wanted: str) -> Findings:
        outputs = {name: self._room(1 if name == "next" else self.shape.steps) for name in wanted}
        logliks = np.zeros(self.shape.series)
        has_own_models = any(form.extent.series for form in self._forms)
        for series in range(self.shape.series):
            if has_own_models or series == 0:
                model = self._model
                if has_own_models:
                    model = of_one_series(model, self._forms, series)
                modes = Interaction(model, self.options)
                start = modes.mixer.checkpoint()
            if series == 0 and self.inputs is not None:
                modes.check_inputs()
            modes.mixer.go_back(start)
            self._run_one(modes, series, outputs)
            logliks[series] = modes.mixer.logliks[0]
        return Findings(logliks if self.shape.batched else logliks.item(), outputs)

    def _room(self, steps: int) -> Outputs:
        count = self.shape.series
        fields = result_fields(self._model, steps, self.dtype)
        size = sum(np.dtype(kind).itemsize * math.prod(shape) for kind, shape in fields.values())
        require_memory(count * size, "the results", "filter fewer steps or series at a time")
        return {name: np.empty((count, *shape), kind) for name, (kind, shape) in fields.items()}

    def _run_one(self, modes: Interaction, series: int, outputs: dict[str, Outputs]) -> None:
        recorders = {
            name: modes.mixer.bind_mixture(
                combine, **{field: values[series, None] for field, values in arrays.items()}
            )
            for name, arrays in outputs.items()
        }
        y = self.y[series % len(self.y)]
        plain_stage = self._plain_stages(modes, series, y, recorders)
        end = 2 * self.shape.steps if self.shape.leads_on else 2 * self.shape.steps - 1
        compiled = _CompiledStages(modes, y, recorders) if modes.can_chain else None
        stage = 0
        try:
            while stage < end:
                plain_stage(stage)
                stage = stage + 1 if compiled is None else compiled.run(stage + 1, end)
        except (ModelError, NumericalError) as error:
            if self.shape.batched:
                error.series = series
                error.add_note(f"It was raised in series {series}.")
            raise
        if "next" in recorders:
            recorders["next"]()

    def _plain_stages(
        self, modes: Interaction, series: int, y: Array, recorders: dict[str, Call]
    ) -> Callable[[int], None]:
        """A function that makes one of the stages of `run_series`."""
        record_predicted = recorders.get("predicted")
        record_filtered = recorders.get("filtered")
        keywords: dict[str, Any] = {}

        def make(stage: int) -> None:
            step, is_prediction = divmod(stage, 2)
            if is_prediction:
                modes.predict(keywords)  # with the u of this step's update
                return
            if self.inputs is not None:
                keywords["u"] = self.inputs.at(series, step)
            if record_predicted:
                record_predicted()
            modes.update(y[step], None, keywords)
            if record_filtered:
                record_filtered()

        return make


class _CompiledStages:
    """`run_series`, bound to one series."""

    def __init__(self, modes: Interaction, y: Array, recorders: dict[str, Call]) -> None:
        self._modes = modes
        self._table = np.zeros((len(SeriesCall), 2), np.int64)
        rows = {"predicted": SeriesCall.RECORD_PREDICTED, "filtered": SeriesCall.RECORD_FILTERED}
        for name in rows.keys() & recorders.keys():
            self._table[rows[name]] = recorders[name].addresses
        self._stages = np.zeros(2, np.int64)
        self._y_of_step = np.empty(y.shape[-1], y.dtype)
        self._call = modes.mixer.bind(
            run_series,
            calls=self._table[None],
            y=y[None],
            y_of_step=self._y_of_step[None, None],
            y_object=id(self._y_of_step),
            stages=self._stages[None, None],
        )
        count, n = len(modes.model.models), modes.model.n
        self._most_stages = _WORK_PER_CALL // (count * count * (n + y.shape[-1]) ** 3)

    def run(self, first: int, end: int) -> int:
        """Make stages from the `first` on, and give the next, which is left to the plain path."""
        chains = [
            addresses_of(self._modes.chained_update),
            addresses_of(self._modes.chained_predict),
        ]
        if None in chains:
            return first
        self._table[[SeriesCall.UPDATE, SeriesCall.PREDICT]] = np.array(chains)
        self._stages[:] = first, min(end, first + self._most_stages)
        self._call()
        return self._stages.item(0)
