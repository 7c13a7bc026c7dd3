"""The kernels of a bank."""

from sqrtkf_kernels.staging import sources

from . import calls
from .distances import DistancePhase

__all__ = ["DistancePhase", "calls"]

sources.watch(__name__)
