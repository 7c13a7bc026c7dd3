"""Estimating a model's parameters.

`fit` has two searches. A user's function may be noisy, bounded and invalid in places, and gets the
careful one in `black_box/`. A family is smooth and has no bounds, so `batched/` can run a
compiled loop for many series and starts at once.
"""
