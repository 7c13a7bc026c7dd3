"""The arguments that every time loop takes. Its phase and its array may add their own."""

from __future__ import annotations

from typing import NamedTuple

from .signature import (
    BY_COLUMNS,
    DOUBLE,
    INTEGERS,
    REAL,
    SCALAR,
    STRIDED,
    WORKING,
    Argument,
    Signature,
)

INPUTS = ("F", "G", "H", "R", "Q", "c", "d")
"""R and Q are lower factors. For correlated noise, R is the factor of [[R, S'], [S, Q]]."""

STATE = {
    "mean": WORKING,
    "root": WORKING,
    "weights": REAL,
    "inverse_root": WORKING,
    "data": WORKING,  # the information vector root⁻¹ · mean, which row D carries
    "flat": WORKING,  # the directions of infinite variance
    "unfolded": WORKING,  # de Jong's augmented state, as diffuse/layout.py lays it out
    "loglik": DOUBLE,  # the kernel adds its steps' share
}
"""What is carried from call to call. Saved filters and pickles store it under these names."""


class Output(NamedTuple):
    """What a kernel can store for each step."""

    axes: str
    """A letter for each: n states, p outputs, d diffuse directions, q = n + d latent variables."""
    argument: Argument = WORKING


FILTER_OUTPUTS = {
    "predicted_mean": Output("n"),
    "predicted_root": Output("nn", BY_COLUMNS),
    "predicted_weights": Output("n", REAL),
    "predicted_flat": Output("nd"),
    "filtered_mean": Output("n"),
    "filtered_root": Output("nn", BY_COLUMNS),
    "filtered_weights": Output("n", REAL),
    "filtered_flat": Output("nd"),
    "innovations": Output("p"),  # e = y - H x - d
    "whitened": Output("p"),  # Reh⁻¹ e
    "innovation_root": Output("pp", BY_COLUMNS),  # Reh
    "innovation_weights": Output("p", REAL),
    "predictor_root": Output("np", BY_COLUMNS),  # Kp Reh, for the predictor gain Kp
    "gain_root": Output("np", BY_COLUMNS),  # Kf Reh, for the filter gain Kf
    "gain": Output("np"),  # Kf
    "logliks": Output("", REAL),
    # For the smoother, a, B and C of η = a + B η+ + C ν. See backward.py.
    "latent_shift": Output("q"),
    "latent_carry": Output("qq", BY_COLUMNS),
    "latent_root": Output("qq", BY_COLUMNS),
    "latent_weights": Output("q", REAL),
}

OUTPUTS = {
    **FILTER_OUTPUTS,
    "smoothed_mean": Output("n"),
    "smoothed_root": Output("nn", BY_COLUMNS),
    "smoothed_weights": Output("n", REAL),
    "smoothed_flat": Output("nd"),
    "lag_one_cov": Output("nn"),
}
"""Of the filter and of the smoother."""

TIME_LOOP = Signature(
    y=STRIDED,
    members=INTEGERS,  # the series to run, as a column
    squares=DOUBLE,  # if it is given, it takes the sum of the squared standardised innovations
    features=SCALAR,
    rotator=SCALAR,  # its address
    arrays=WORKING,  # for `inspect_step`, room for the pre-arrays and post-arrays
    **{name: output.argument for name, output in FILTER_OUTPUTS.items()},
    **dict.fromkeys(INPUTS, WORKING),
    **STATE,
)

FORGETTING = Signature(forgetting=WORKING)
"""A loop that forgets takes λ too, as one number for each series."""
