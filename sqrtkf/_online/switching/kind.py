"""How the public calls meet a `Switching`, and its options. See `_calls/kinds.py`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from ..._base.errors import ModelError
from ..._base.lazy import late_import
from ..._base.numbers import Array, NumberType, read_numbers, type_for
from ..._calls.continuous import intervals_for, without_times
from ..._calls.kinds import kind_of
from ..._continuous.model import ContinuousModel
from ..._continuous.times import times_for
from ..._model.model import parts_of
from ..._model.parts import Form
from ..._run.algorithms import SRCF, best_rotator, traits_of
from ..._run.options import Options, read_options, written_options


class SwitchingKind:
    is_linear = False
    live_filter = "SwitchingFilter"

    def read_options(self, given: Mapping[str, Any]) -> Options:
        return read_options({name: v for name, v in given.items() if name in Options._fields})

    def own_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: v for name, v in given.items() if name not in Options._fields}

    def filter(self, model: Any, y: Any, keep: Any, options: Mapping[str, Any]) -> Any:
        model, options = _discretised(model, y, options)
        return late_import("_online.switching.result").SwitchingResult(model, y, keep, options)

    def loglik(self, model: Any, y: Any, options: Mapping[str, Any]) -> Any:
        model, options = _discretised(model, y, options)
        return late_import("_online.switching.series").SeriesRun(model, y, options).run().loglik

    def simulate(self, model: Any, steps: int, rng: Any, inputs: Any) -> Any:
        simulation = late_import("_online.switching.simulation")
        return simulation.simulate_switching(model, steps, rng, inputs)

    def continuous_part(self, model: Any) -> ContinuousModel | None:
        """Any one of its continuous modes."""
        return next((mode for mode in model.models if isinstance(mode, ContinuousModel)), None)

    def at(self, model: Any, dt: Array) -> Any:
        """With each continuous mode as the `Model` for these intervals."""
        modes = [m.at(dt) if isinstance(m, ContinuousModel) else m for m in model.models]
        return model.replace(models=modes)

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ModelError(
            "this call cannot take a Switching, which is for filter, loglik, fit, simulate and "
            "OnlineFilter. To forecast, put rows of NaN after y and filter it"
        )

    linear_part = runner = plan = for_series = observe = _refuse
    forecast_type = forecast_runner = _refuse


KIND = SwitchingKind()


def _discretised(model: Any, y: Any, options: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
    """With each continuous mode as the `Model` for the times of y."""
    continuous = KIND.continuous_part(model)
    if continuous is None:
        return model, options
    times = times_for(y, options.get("times"))
    dt = intervals_for(continuous, read_numbers("y", y).values.shape, times)
    return KIND.at(model, dt), without_times(options)


def form_of(mode: Any) -> Form:
    return parts_of(kind_of(mode).linear_part(mode)).form


def settled_options(
    modes: Sequence[Any], given: Mapping[str, Any], *data: NumberType
) -> dict[str, Any]:
    """The options, with one rotator and one precision for all modes, whose states are mixed."""
    runs_on = "a Switching mixes covariance factors, so it runs on 'srcf' or 'srcf_split'"
    if given.get("algorithm") == "fast":
        raise ModelError(f"{runs_on}; the fast array has none")
    chosen = KIND.read_options(given)
    if chosen.algorithm is not None and traits_of(chosen.algorithm).has_information:
        raise ModelError(f"{runs_on}; algorithm {chosen.algorithm.name!r} has information rows")
    if chosen.precision == "extended":
        raise ModelError("a Switching runs in single or double precision; got 'extended'")
    own = KIND.own_options(given)
    taken = {name for mode in modes for name in kind_of(mode).own_options(own)}
    read_options({name: v for name, v in own.items() if name not in taken})  # which refuses them

    forms = [form_of(mode) for mode in modes]
    dtype = type_for(chosen.precision, *(form.number_type for form in forms), *data)
    may_be_single = chosen.precision == "single" or all(kind_of(m).is_linear for m in modes)
    settled = chosen._replace(
        rotator=chosen.rotator or best_rotator(SRCF, max(form.n + form.p for form in forms)),
        precision="single" if may_be_single and dtype.char in "fF" else "double",
        shortcuts=False,  # the adaptive one has a rotator of its own
    )
    return written_options(settled) | own


def options_of_mode(mode: Any, settled: Mapping[str, Any]) -> dict[str, Any]:
    taken = {*Options._fields, *kind_of(mode).own_options(settled)}
    return {name: value for name, value in settled.items() if name in taken}
