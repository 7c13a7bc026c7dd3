"""The gradient of the log-likelihood: the backward pass, and the chain rule."""
