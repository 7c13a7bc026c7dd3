"""The block rows of Park and Kailath's arrays.

Each has a block in the columns of the measurement noise, the state and the process noise, whose
widths are p, n and m. A split algorithm uses the same rows: its measurement update sees F = I and
no process noise, and its time update sees no measurement.

The rows take their terms from `_loop/terms.py`. E is H F⁻¹ G, and z is Pi' x. SRi, SQi and
noise_data are zero unless the noises are correlated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from ._algebra import IDENTITY, ZERO

RowFamily = Literal["covariance", "information"]


@dataclass(frozen=True)
class Row:
    """A block row of a pre-array.

    `height` is "p", "n", "m" or "1". `blocks` maps the step's terms (F, G, H, Rh, Qh, Ph, their
    inverse adjoints Fi, Ri, Qi, Pi, and y) to the row's three blocks, using `@`, `-` and `.h`.
    """

    name: str
    family: RowFamily
    height: str
    blocks: Callable[[Any], tuple[Any, Any, Any]] = field(repr=False)


C1 = Row("C1", "covariance", "p", lambda t: (t.Rh, t.H @ t.Ph, t.SQi))
C2 = Row("C2", "covariance", "n", lambda t: (t.G @ t.SRi, t.F @ t.Ph, t.G @ t.Qh))
I0 = Row("I0", "information", "p", lambda t: (t.Ri, ZERO, ZERO))
I1 = Row("I1", "information", "n", lambda t: (-t.Fi @ t.H.h @ t.Ri, t.Fi @ t.Pi, ZERO))
I2 = Row(
    "I2",
    "information",
    "m",
    lambda t: (t.Qh.h @ t.E.h @ t.Ri, -t.Qh.h @ t.G.h @ t.Fi @ t.Pi, IDENTITY),
)
I2q = Row("I2q", "information", "m", lambda t: (t.E.h @ t.Ri, -t.G.h @ t.Fi @ t.Pi, t.Qi))
D = Row("D", "information", "1", lambda t: (-t.y.h @ t.Ri, t.z.h, t.noise_data.h))

# Rows that the library carries for its own outputs.
FILTERED = Row("filtered", "covariance", "n", lambda t: (ZERO, t.Ph, ZERO))
"""Ends with the filter gain's factor Kf Reh, and then a factor of Pf."""
NOISE = Row("noise", "covariance", "m", lambda t: (t.SRi, ZERO, t.Qh))
"""The process noise u, from which `inspect_step` reads Kb and Qt."""
LATENT = Row("latent", "covariance", "n", lambda t: (ZERO, IDENTITY, ZERO))
"""The white η of which the prediction error is Ph η. The smoother works on it."""
FLAT = Row("flat", "covariance", "d", lambda t: (ZERO, ZERO, ZERO))
"""Room for the diffuse directions δ, which the smoother takes as more of η."""
