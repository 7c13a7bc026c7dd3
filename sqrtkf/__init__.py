"""Square-root Kalman filters and smoothers on compiled rotation kernels."""

import sys as _sys

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import sources as _sources

from . import arrays, models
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
from ._base.rotators import ROTATORS, register_rotator
from ._base.triangularize import triangularize, triangularize_weighted
from ._calls.diagnostics import Diagnostics
from ._calls.filter import FilterResult, filter, loglik
from ._calls.forecast import Forecast, forecast
from ._calls.gradient import Gradient, gradient
from ._calls.inspect import Blocks, StageArrays, StepArrays, inspect_step
from ._calls.simulate import sample, simulate
from ._calls.smooth import SmoothResult, smooth
from ._estimates.gaussian import Gaussian
from ._fitting.em import EMResult, em
from ._fitting.fit import fit
from ._fitting.result import FitResult
from ._model.continuous import discretize
from ._model.covariances import Factor
from ._model.model import Model
from ._nonlinear.method import Unscented
from ._nonlinear.model import NonlinearModel
from ._online.nonlinear import NonlinearFilter
from ._online.online import OnlineFilter
from ._run.algorithms import ALGORITHMS

__version__ = "0.2.0"
__all__ = [
    "ALGORITHMS", "ROTATORS", "AccuracyWarning", "Blocks", "ConvergenceWarning", "Diagnostics",
    "EMResult", "Factor", "FilterResult", "FitResult", "Forecast", "Gaussian", "Gradient",
    "InputWarning", "Model", "ModelError", "NonlinearFilter", "NonlinearModel", "NumericalError",
    "OnlineFilter", "Rotator", "SmoothResult", "SpeedWarning", "StageArrays", "StepArrays",
    "TooLargeError", "Unscented", "arrays", "discretize", "em", "filter", "fit", "forecast",
    "gradient", "inspect_step", "loglik", "models", "register_rotator", "sample", "simulate",
    "smooth", "triangularize", "triangularize_weighted",
]  # fmt: skip

# The disk cache stores only kernels from these. A capability keeps its own under the name `staged`.
_sources.watch(
    "sqrtkf_kernels",
    "sqrtkf.arrays",
    "sqrtkf._loop",
    *(name for name in list(_sys.modules) if name.startswith("sqrtkf.") and ".staged" in name),
)
_restore = _pickles.restore
_pickles.pickle_by_public_names(_sys.modules[__name__])
_pickles.pickle_by_public_names(arrays)
_pickles.pickle_by_public_names(models)
_pickles.keep_former_module("sqrtkf._model.nonlinear", NonlinearModel, Unscented)
