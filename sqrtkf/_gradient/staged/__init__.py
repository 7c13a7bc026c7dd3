"""The gradient's kernels, which read the factors that the filter has stored."""

from sqrtkf_kernels.staging import sources

from . import arguments, backward, means  # noqa: F401  (only imported modules are watched)

sources.watch(__name__)
