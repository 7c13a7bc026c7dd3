"""Ready-made models: parts that add up to a family, which `sqrtkf.fit` takes without a start."""

import sys as _sys

from .._base import pickles as _pickles
from ._arima import ARIMA
from ._auto_arima import AutoARIMA
from ._cycle import Cycle
from ._factors import Factors
from ._family import Family
from ._fitted import Fitted
from ._kinematic import kinematic
from ._noise import Noise
from ._regression import Regression
from ._seasonal import Seasonal
from ._trend import Level, Trend

__all__ = [
    "ARIMA", "AutoARIMA", "Cycle", "Factors", "Family", "Fitted", "Level", "Noise", "Regression",
    "Seasonal", "Trend", "kinematic",
]  # fmt: skip

_pickles.pickle_by_public_names(_sys.modules[__name__])
