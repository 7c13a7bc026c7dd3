"""`Gaussian`, and its labels, frames and plots."""
