"""Square-root Kalman filters and smoothers on compiled rotation kernels."""

import sys as _sys
import typing as _typing
from functools import partial as _partial

from sqrtkf_kernels import programs as _programs  # noqa: F401  (so that it is watched below)
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import cache as _cache
from sqrtkf_kernels.staging import sources as _sources

from . import arrays
from ._base import errors as _errors
from ._base import pickles as _pickles
from ._base.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    InputWarning,
    ModelError,
    NumericalError,
    SpeedWarning,
    TooLargeError,
)
from ._base.lazy import late_import as _late_import
from ._base.rotators import ROTATORS, register_rotator
from ._base.triangularize import triangularize, triangularize_weighted
from ._calls.diagnostics import Diagnostics
from ._calls.filter import FilterResult, filter, loglik
from ._calls.forecast import Forecast, forecast
from ._calls.simulate import sample, simulate
from ._calls.smooth import SmoothResult, smooth
from ._estimates.gaussian import Gaussian
from ._model.covariances import Diagonal, Factor
from ._model.model import Model
from ._run.algorithms import ALGORITHMS

if _typing.TYPE_CHECKING:
    from . import models, so3
    from ._calls.gradient import Gradient, gradient
    from ._calls.inspect import Blocks, StageArrays, StepArrays, inspect_step
    from ._continuous.model import ContinuousModel
    from ._continuous.series import discretize
    from ._export.export import export_c
    from ._fitting.backtests.windows import backtest
    from ._fitting.em import EMResult, em
    from ._fitting.fit import fit
    from ._fitting.many.result import ManyFits
    from ._fitting.result import FitResult
    from ._nonlinear.method import Unscented
    from ._nonlinear.model import NonlinearModel
    from ._online.bank.bank import FilterBank
    from ._online.nonlinear import NonlinearFilter
    from ._online.online import OnlineFilter
    from ._online.switching.live import SwitchingFilter
    from ._online.switching.model import Switching
    from ._online.switching.result import SwitchingResult

__version__ = "0.2.0"
__all__ = [
    "ALGORITHMS", "ROTATORS", "AccuracyWarning", "Blocks", "ContinuousModel", "ConvergenceWarning",
    "Diagnostics", "Diagonal", "EMResult", "Factor", "FilterBank", "FilterResult", "FitResult",
    "Forecast", "Gaussian", "Gradient", "InputWarning", "ManyFits", "Model", "ModelError",
    "NonlinearFilter", "NonlinearModel", "NumericalError", "OnlineFilter", "Rotator",
    "SmoothResult", "SpeedWarning", "StageArrays", "StepArrays", "Switching", "SwitchingFilter",
    "SwitchingResult", "TooLargeError", "Unscented", "arrays", "backtest", "discretize", "em",
    "export_c", "filter", "fit", "forecast", "gradient", "inspect_step", "loglik", "models",
    "register_rotator", "sample", "simulate", "smooth", "so3", "triangularize",
    "triangularize_weighted",
]  # fmt: skip

_ON_FIRST_USE = {
    "_calls.gradient": ("Gradient", "gradient"),
    "_calls.inspect": ("Blocks", "StageArrays", "StepArrays", "inspect_step"),
    "_fitting.backtests.frame": ("Backtest",),  # not in `__all__`, since it needs pandas
    "_continuous.model": ("ContinuousModel",),
    "_continuous.series": ("discretize",),
    "_export.export": ("export_c",),
    "_fitting.backtests.windows": ("backtest",),
    "_fitting.em": ("EMResult", "em"),
    "_fitting.fit": ("fit",),
    "_fitting.many.result": ("ManyFits",),
    "_fitting.result": ("FitResult",),
    "_nonlinear.method": ("Unscented",),
    "_nonlinear.model": ("NonlinearModel",),
    "_online.bank.bank": ("FilterBank",),
    "_online.nonlinear": ("NonlinearFilter",),
    "_online.online": ("OnlineFilter",),
    "_online.switching.live": ("SwitchingFilter",),
    "_online.switching.model": ("Switching",),
    "_online.switching.result": ("SwitchingResult",),
}
"""These, `models`, `so3`, `jax` and `torch` are imported on first use, to spare short programs."""

if not _typing.TYPE_CHECKING:  # a type checker would then accept any name

    def __getattr__(name: str) -> _typing.Any:
        if name in ("models", "so3", "jax", "torch"):
            return _late_import(name)
        for module, names in _ON_FIRST_USE.items():
            if name in names:
                globals()[name] = member = getattr(_late_import(module), name)
                return member
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# The disk cache stores only kernels from these. A capability keeps its own under the name `staged`,
# and watches that itself if it is imported on first use.
_sources.watch(
    "sqrtkf_kernels",
    "sqrtkf.arrays",
    "sqrtkf._loop",
    *(name for name in list(_sys.modules) if name.startswith("sqrtkf.") and ".staged" in name),
)
_cache.warn = _partial(_errors.warn, category=SpeedWarning)
_restore = _pickles.restore
_pickles.pickle_by_public_names(_sys.modules[__name__])
_pickles.pickle_by_public_names(arrays)
_pickles.keep_former_module("sqrtkf._model.continuous")
_pickles.keep_former_module("sqrtkf._model.nonlinear")
