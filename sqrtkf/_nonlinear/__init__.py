"""Nonlinear models: the model, the recording of its functions, and their linearisation."""
