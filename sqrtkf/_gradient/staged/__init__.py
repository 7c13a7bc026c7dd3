"""The gradient's kernels, which read the factors that the filter has stored."""
