"""Square-root Kalman filters and smoothers on compiled rotation kernels."""

from pathlib import Path as _Path

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import cache as _cache

from . import arrays
from ._covariances import Factor
from ._errors import ModelError, NumericalError, TooLargeError
from ._filter import FilterResult, filter, loglik
from ._gaussian import Gaussian
from ._model import Model
from ._registry import ALGORITHMS, ROTATORS, register_rotator
from ._smooth import SmoothResult, smooth
from ._triangularize import triangularize, triangularize_weighted

__version__ = "0.1.0"
_cache.watch(__name__, _Path(__file__).parent)
