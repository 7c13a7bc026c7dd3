"""From a model to all that its exported filter is made of. What C cannot have is refused here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.rotator import Rotator

from .._base.errors import ModelError
from .._base.numbers import Array, type_for
from .._continuous.model import ContinuousModel
from .._loop.halves import MeasurementPhase, TimePhase
from .._loop.variant import PhaseKind
from .._model.model import Model, parts_of
from .._nonlinear.controls import Controls
from .._nonlinear.function_pair import FunctionPair
from .._nonlinear.method import Method
from .._nonlinear.model import NonlinearModel, prior_moments
from .._nonlinear.recording.refusals import Unrecordable
from .._nonlinear.staged.description import About
from .._nonlinear.staged.phase import NonlinearPhase
from .._nonlinear.trials import first_estimate
from .._run.algorithms import ALGORITHMS, best_rotator
from .._run.options import read_options
from .._run.system import system_of
from .inputs import example_inputs
from .rounding import check_rounding, errors_of_function, errors_of_product

BUILDER = ALGORITHMS["srcf_split"]
_NONLINEAR_OPTIONS = ("method", "iterations", "u", "inputs")


class Design(NamedTuple):
    linear: Model
    """The model, or the noises and the prior of a nonlinear one."""
    rotator: Rotator
    dtype: np.dtype
    tables: dict[str, Array]
    """The constants, by the names of the time loop's arguments, with x0 and the factor P0."""
    update: PhaseKind = MeasurementPhase
    predict: PhaseKind = TimePhase
    is_exact: bool = False
    """R is singular."""
    inputs: int = 0
    """The length of u."""
    method: Method | None = None
    """Of a nonlinear model."""


def design_for(model: Any, rotator: Any, precision: Any, more: Mapping[str, Any]) -> Design:
    if isinstance(model, ContinuousModel):
        raise ModelError("an exported filter has one interval; export model.at(dt)")
    if not isinstance(model, Model | NonlinearModel):
        advice = "; of a fit, export its `model`" if hasattr(model, "params") else ""
        raise ModelError(
            f"export_c takes a Model or a NonlinearModel; got a {type(model).__name__}{advice}"
        )
    known = _NONLINEAR_OPTIONS if isinstance(model, NonlinearModel) else ()
    if unknown := more.keys() - known:
        raise ModelError(
            f"export_c has no option {min(unknown)!r} for this model; it takes "
            + ", ".join(["name", "rotator", "precision", *known])
        )
    if isinstance(model, Model):
        design = _linear_design(model, rotator, precision)
        _check_rounding_of_products(design)
        return design
    return _nonlinear_design(model, rotator, precision, more)


def _linear_design(model: Model, rotator: Any, precision: Any) -> Design:
    options = read_options({"rotator": rotator, "precision": precision})
    if options.precision == "extended":
        raise ModelError("C is exported in 'single' or 'double' precision, and not in 'extended'")
    chosen = options.rotator or best_rotator(BUILDER, model.n + model.p)
    if not chosen.is_staged:
        raise ModelError(f"rotator {chosen.name!r} is a numba function, which cannot be exported")
    _check_exportable(model)

    parts = parts_of(model)
    dtype = type_for(options.precision, parts.form.number_type)
    system = system_of(parts, np.dtype(float), reduced=True, steps=1)
    stacks = {**system.inputs, "x0": system.prior.mean, "P0": system.prior.root}
    del stacks["G"]  # it is in Q's factor
    return Design(model, chosen, dtype, _tables(stacks, dtype), is_exact=system.exact)


def _check_rounding_of_products(design: Design) -> None:
    tables = design.tables
    if design.dtype == np.float32:
        x, std = first_estimate(tables["x0"].astype(float), tables["P0"].astype(float))
        check_rounding("F x + c", errors_of_product(tables["F"], tables["c"]), tables["Q"], x, std)
        check_rounding("H x + d", errors_of_product(tables["H"], tables["d"]), tables["R"], x, std)


def _check_exportable(model: Model) -> None:
    form = parts_of(model).form
    if form.extent.steps or form.extent.series:
        varying = ", ".join(sorted({*form.extent.steps, *form.extent.series}))
        instead = ", which has Q in the place of forgetting" if form.forgets else ""
        raise ModelError(
            f"export_c needs a constant model of one series; got {varying} for each step or "
            f"series. What changes from step to step can be the u of a NonlinearModel{instead}"
        )
    if form.number_type.is_complex:
        raise ModelError("export_c needs a real model; got complex numbers")
    if form.correlated:
        raise ModelError("export_c takes no S, since update and predict are called apart")
    if "flat" in parts_of(model).stacks:
        raise ModelError(
            "export_c needs a proper prior, and this one is diffuse. Give diffuse=False and a "
            "large P0, or start where the data end: "
            "model.replace(prior=sqrtkf.filter(model, y).next_state)"
        )


def _nonlinear_design(
    model: NonlinearModel, rotator: Any, precision: Any, given: Mapping[str, Any]
) -> Design:
    _check_exportable(model.linear_part(0))
    x, std = first_estimate(*prior_moments(model))
    inputs = example_inputs(model, x, std, given)
    has_example = given.get("u") is not None or given.get("inputs") is not None
    functions = _recorded(
        model, Method.read(given), inputs, is_guess=bool(inputs) and not has_example
    )
    assert functions.h is not None
    design = _linear_design(model.linear_part(functions.h.size), rotator, precision)
    dtype = design.dtype if precision != "auto" else np.dtype(float)
    arrays = functions.arrays(model.n)
    if any(stack.shape[:2] != (1, 1) for stack in arrays.values()):
        raise ModelError("export_c needs one input_noise for all steps and series")

    tables = design.tables | _tables(arrays, dtype)
    if dtype == np.float32:
        u = inputs.samples()[-1] if inputs else None
        for g, noise in zip(functions.present, "QR", strict=True):
            check_rounding(g.name, errors_of_function(g, u, std), tables[noise], x, std)

    how = functions.linearisation()
    return design._replace(
        dtype=dtype,
        tables=tables,
        update=NonlinearPhase(replace(how, f=None)),
        predict=NonlinearPhase(replace(how, h=None, about=About.ESTIMATE)),
        is_exact=False,  # the test for exact measurements needs an H
        inputs=functions.u_form.width if functions.u_form else 0,
        method=functions.method,
    )


def _recorded(
    model: NonlinearModel, method: Method, inputs: Controls | None, is_guess: bool
) -> FunctionPair:
    x, std = first_estimate(*prior_moments(model))
    form = inputs.form if inputs else None
    if form and form.is_long:
        raise ModelError("C takes u as floats, and these whole numbers have too many digits")
    input_root = model.input_root(form)
    f, h = model.functions(x, inputs.at(0, 0) if inputs else None, with_slopes=method.sigma is None)
    for g in (f, h):
        try:
            g.require_recording(std, inputs.samples() if inputs else [None], form, is_live=False)
        except Unrecordable as error:
            raise ModelError(
                f"{g.name} cannot be exported, since it cannot be recorded: "
                + g.blame(str(error), error.line)
                + ". The length of u was guessed, so first give an example as u=" * is_guess
            ) from None
    outputs = model.output_space(h.size)
    functions = FunctionPair(f, h, model.state_space, outputs, method, form, input_root)
    if functions.needs_python:
        raise ModelError(f"the Jacobian of {f.name} is too long to export; use method='ukf'")
    return functions


def _tables(stacks: Mapping[str, Array], dtype: np.dtype) -> dict[str, Array]:
    """No number may be lost to the range of the working type."""
    limits = np.finfo(dtype)
    for name, stack in stacks.items():
        sizes = abs(stack[np.isfinite(stack)])
        # Rounding leaves specks in a factor, which count for nothing beside the rest of their row.
        largest = abs(stack).max(-1, keepdims=True) if stack.ndim == 4 else abs(stack)
        if (sizes > limits.max).any() or ((largest > 0) & (largest < limits.tiny)).any():
            what = f"a constant of {name[0]}" if name.endswith("constants") else name
            raise ModelError(f"{what} is out of range for {dtype}; rescale it, or export 'double'")
    return {name: stack[0, 0].astype(dtype) for name, stack in stacks.items()}
