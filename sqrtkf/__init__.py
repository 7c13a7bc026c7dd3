"""Square-root Kalman filters and smoothers on compiled rotation kernels."""

from pathlib import Path as _Path

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import cache as _cache

from . import arrays
from ._covariances import Factor
from ._errors import ConvergenceWarning, ModelError, NumericalError, TooLargeError
from ._filter import FilterResult, filter, loglik
from ._fit import FitResult, fit
from ._forecast import Forecast, forecast
from ._gaussian import Gaussian
from ._inspect import Blocks, StageArrays, StepArrays, inspect_step
from ._model import Model
from ._online import OnlineFilter
from ._registry import ALGORITHMS, ROTATORS, register_rotator
from ._simulate import sample, simulate
from ._smooth import SmoothResult, smooth
from ._triangularize import triangularize, triangularize_weighted

__version__ = "0.1.0"
__all__ = [
    "ALGORITHMS", "ROTATORS", "Blocks", "ConvergenceWarning", "Factor", "FilterResult", "FitResult",
    "Forecast", "Gaussian", "Model", "ModelError", "NumericalError", "OnlineFilter", "Rotator",
    "SmoothResult", "StageArrays", "StepArrays", "TooLargeError", "arrays", "filter", "fit",
    "forecast", "inspect_step", "loglik", "register_rotator", "sample", "simulate", "smooth",
    "triangularize", "triangularize_weighted",
]  # fmt: skip

_cache.watch(__name__, _Path(__file__).parent)

# Pickles and tracebacks then name the public place, which outlives the private modules.
for _package, _names in ((globals(), __all__), (vars(arrays), arrays.__all__)):
    for _name in _names:
        if isinstance(_package[_name], type):
            _package[_name].__module__ = _package["__name__"]
