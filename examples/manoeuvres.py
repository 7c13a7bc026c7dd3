"""A target that flies straight or turns, followed by interacting multiple models."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import sqrtkf


def mode(rate, noise=0.01):
    """Position and velocity, which turns at this rate."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -rate], [0, 0, rate, 0]]
    F, Q = sqrtkf.discretize(A, np.diag([0, 0, noise, noise]), 1.0)
    return sqrtkf.Model(F=F, H=np.eye(2, 4), Q=Q, R=25, x0=[0, 0, 10, 0], P0=[25, 25, 1, 1])


rates = {"straight": 0, "left": 0.1, "right": -0.1}
model = sqrtkf.Switching([mode(rate) for rate in rates.values()], 0.94 * np.eye(3) + 0.02)

flown = np.repeat([0, 1, 0, 2, 0], [40, 30, 40, 40, 30])
truth = [np.array([0.0, 0, 10, 0])]
for k in flown[1:]:
    truth.append(model.models[k].F @ truth[-1])
path = np.array(truth)[:, :2]
y = path + 5 * np.random.default_rng(0).normal(size=path.shape)

out = sqrtkf.filter(model, y)
tracks = {"switching": out.filtered.mean}
for noise in (0.01, 1, 10):
    tracks[f"straight alone, noise {noise}"] = sqrtkf.filter(mode(0, noise), y).filtered.mean
errors = {name: np.linalg.norm(x[:, :2] - path, axis=1).mean() for name, x in tracks.items()}
for name, error in errors.items():
    print(f"{name}: mean error {error:.2f}")

above, below = plt.subplots(2, height_ratios=[3, 1], layout="constrained")[1]
above.plot(*y.T, ".", color="0.6", label="measured")
above.plot(*path.T, color="k", linewidth=1, label="truth")
above.plot(*out.filtered.mean[:, :2].T, color="C3", linewidth=1, label="filtered")
above.set(aspect="equal", xlabel="east", ylabel="north")
above.legend()
below.plot(out.probabilities, label=list(rates))
below.set(xlabel="step", ylabel="probability")
below.legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
