"""The kernels of a bank."""

from sqrtkf_kernels.staging import sources

from . import calls
from .phases import DistancePhase, MeasurementPhase, TimePhase

__all__ = ["DistancePhase", "MeasurementPhase", "TimePhase", "calls"]

sources.watch(__name__)
