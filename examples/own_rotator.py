"""A rotator of your own, run inside the compiled loop: CORDIC, which needs only shifts and adds."""

import numba
import numpy as np

import sqrtkf

SHIFTS = 0.5 ** np.arange(54)
GAIN = np.prod(np.sqrt(1 + SHIFTS**2))


@numba.njit
def cordic(A, rows):
    """Make the first rows of a real A lower triangular, in place."""
    for k in range(rows):
        if A[k, k] < 0:
            A[:, k] *= -1
        for j in range(k + 1, A.shape[1]):
            for shift in SHIFTS:
                turn = shift if A[k, j] > 0 else -shift
                for i in range(k, A.shape[0]):
                    A[i, k], A[i, j] = A[i, k] + turn * A[i, j], A[i, j] - turn * A[i, k]
            A[k:, k] /= GAIN
            A[k:, j] /= GAIN


@sqrtkf.register_rotator
class Cordic(sqrtkf.Rotator):
    name = "cordic"
    kernel = cordic


model = sqrtkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=[0.1, 0.01], R=1, P0=10)
_, y = sqrtkf.simulate(model, 50, rng=0)
own, built_in = (sqrtkf.filter(model, y, rotator=name) for name in ("cordic", "givens"))
print(own, built_in, sep="\n")
