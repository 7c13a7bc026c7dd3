"""The kernels of a switching filter.

arguments.py   what they are bound to, and the copy that undoes a call
mixing.py      the probabilities, and the mixtures of the modes' states
chains.py      whole calls and whole series, from the modes' own compiled calls
"""

from sqrtkf_kernels.staging import sources

from . import arguments, chains, mixing  # noqa: F401  (so that they are watched)

sources.watch(__name__)
