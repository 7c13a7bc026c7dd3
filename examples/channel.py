"""Estimate a fading complex channel of three taps from known QPSK symbols."""

import numpy as np

import sqrtkf

rng = np.random.default_rng(0)
symbols = np.exp(0.5j * np.pi * (rng.integers(4, size=1002) + 0.5))
recent = np.lib.stride_tricks.sliding_window_view(symbols, 3)[:, ::-1]

fading = 0.999 * np.exp(0.01j)  # with a Doppler shift
powers = np.array([1, 0.4, 0.1])
model = sqrtkf.Model(
    F=fading * np.eye(3),
    Q=(1 - abs(fading) ** 2) * powers,
    H=recent[:, None, :],
    R=0.01,
    P0="stationary",
)
taps, received = sqrtkf.simulate(model, len(recent), rng=rng)
out = sqrtkf.smooth(model, received)

estimates = {"filtered": out.filtered, "smoothed": out.smoothed}
errors = {name: np.mean(abs(x.mean - taps) ** 2) for name, x in estimates.items()}
for name, estimate in estimates.items():
    print(f"{name}: mean square error {errors[name]:.5f}, expected {np.mean(estimate.std**2):.5f}")
