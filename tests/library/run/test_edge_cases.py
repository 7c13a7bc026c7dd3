"""The kinds of small input that have broken other Kalman filters."""

import numpy as np
import pytest

import sqrtkf
from support import ROTATORS, expected

EYE, NONE, MOVING, NAN = np.eye(2), np.zeros((2, 2)), [[1, 0.5], [0, 1]], np.nan
ONE = {"F": [[1]], "H": [[1]], "Q": [[2]], "R": [[3]], "P0": [[5]]}
TWO = {"F": EYE, "H": [[1, 0]], "Q": NONE, "R": [[3]], "P0": [[5, -2], [-2, 1]]}
CLOSE = 2.0**-28

CASES = {
    "control input": (ONE | {"c": [[0], [-7], [0]]}, [1, 2, -4]),
    "correlated prior": (TWO, [3]),
    "diffuse in large units": (
        ONE | {"Q": [[0]], "R": [[1e14]], "diffuse": [True]},
        [3e12, 3.00001e12],
    ),
    "exact measurement": (TWO | {"R": [[0]]}, [3]),
    "gap": (ONE, [2, NAN, NAN, -1]),
    "two outputs": (TWO | {"H": [[1, 0], [1, 1]], "R": 2 * EYE}, [[1, -3]]),
    "nearly collinear sensors": (
        TWO | {"H": [[1, 1], [1, 1 + CLOSE]], "R": CLOSE**2 * EYE},
        [[3, 3 + CLOSE]],
    ),
    "one of two correlated sensors missing": (
        ONE | {"H": [[1], [2]], "R": [[5, -2], [-2, 1]]},
        [[NAN, 1]],
    ),
    "prior is a covariance": (ONE | {"P0": [[16]]}, [19]),
    "prior precedes the first observation": (ONE | {"F": [[3]], "x0": [2]}, [1]),
    "rank-one noise from a known start": (
        TWO | {"F": MOVING, "Q": [[1, 3], [3, 9]], "P0": NONE},
        [1, 4, 2],
    ),
    "singular prediction": (
        TWO | {"F": MOVING, "Q": [[2, 0], [0, 0]], "P0": [[3, 0], [0, 0]], "x0": [1, 2]},
        [0, 3],
    ),
    "tiny units": (ONE | {"Q": [[1e-60]], "R": [[3e-60]], "P0": [[2e-60]]}, [1e-30, -2e-30]),
    "vague prior, precise sensor": (
        TWO | {"F": MOVING, "R": [[1e-8]], "P0": 1e10 * EYE},
        [2, 3, 4, 5],
    ),
    "varying transition": (ONE | {"F": [[[3]], [[0]], [[-0.5]]]}, [1, 2, 4]),
    "zero pivot": (TWO | {"H": [[0, 2]], "P0": [[0, 0], [0, 3]]}, [1, 5]),
}
CONDITION = {"nearly collinear sensors": 1 / CLOSE, "vague prior, precise sensor": 1e9}


@pytest.mark.parametrize("algorithm", ["srcf", "srcf_split"])
@pytest.mark.parametrize("case", CASES)
def test_edge_case(case, algorithm):
    arguments, y = CASES[case]
    want = expected(arguments, np.reshape(y, (len(y), -1)))
    tolerance = 100 * np.finfo(float).eps * CONDITION.get(case, 1)
    for rotator in ROTATORS:
        out = sqrtkf.smooth(sqrtkf.Model(**arguments), y, algorithm=algorithm, rotator=rotator)
        assert out.loglik == pytest.approx(want["loglik"], rel=max(tolerance, 1e-9))
        for name in ("predicted", "filtered", "smoothed"):
            got, mean, cov = getattr(out, name), want[f"{name}.mean"], want[f"{name}.cov"]
            std = np.sqrt(abs(np.diagonal(cov, 0, 1, 2)))
            scale = np.where(std > 1e-20 * std.max(initial=0, where=np.isfinite(std)), std, 1)
            scale[np.isinf(std)] = 1
            assert (abs(got.mean - mean) <= tolerance * np.maximum(scale, abs(mean))).all()
            units = scale[:, :, None] * scale[:, None, :]
            np.testing.assert_allclose(got.cov / units, cov / units, rtol=0, atol=tolerance)
