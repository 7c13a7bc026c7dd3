"""The loop of the search, and the costs that it can evaluate without Python.

bfgs.py             the steps of BFGS, for many runs
points.py           how a cost kernel is asked for points, and gradients from such points
reduced.py          the cost of a reduced form, by the fast array
autocovariances.py  of that form, from which the fast array starts
looped.py           the cost of any family, by calls of the ordinary kernels
"""

from sqrtkf_kernels.staging import sources

from . import bfgs, looped, reduced  # noqa: F401  (only what is imported is watched)

sources.watch(__name__)
