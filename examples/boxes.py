"""Follow boxes in a video: assignment, missed detections, clutter, and tracks that come and go."""

import sys
from collections import Counter, defaultdict

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

import sqrtkf

GATE = 18.5  # holds 99.9% of a χ² with 4 degrees of freedom
PATIENCE = 4  # frames without a detection

# Twelve people cross the picture. A box is (x, y, width, height).
rng = np.random.default_rng(0)
heights = rng.uniform(60, 140, 12)
firsts = np.c_[rng.uniform(0, 1000, (12, 2)), 0.4 * heights, heights]
speeds = np.c_[rng.normal(0, 5, (12, 2)), np.zeros((12, 2))]
entries = rng.integers(0, 40, 12)


def detections_in(frame):
    ages = frame - entries
    is_seen = (ages >= 0) & (ages < 50) & (rng.random(12) < 0.9)
    boxes = (firsts + ages[:, None] * speeds)[is_seen]
    clutter = rng.uniform([0, 0, 20, 50], [1000, 1000, 60, 150], (rng.poisson(0.5), 4))
    return np.r_[boxes + 0.02 * boxes[:, 3:] * rng.normal(size=boxes.shape), clutter]


# The states are a box and its rates. A nearer, taller box has more noise.
H = np.eye(4, 8)
model = sqrtkf.Model(F=np.eye(8) + np.eye(8, k=4), H=H, Q=1, R=1, P0=np.repeat([10, 50], 4))
bank = sqrtkf.FilterBank(model)
misses = Counter()
paths = defaultdict(list)

for frame in range(90):
    y = detections_in(frame)
    height = bank.state.mean[:, 3:4]
    bank.predict(Q=sqrtkf.Diagonal((height * np.repeat([0.01, 0.002], 4)) ** 2))
    R = (height * np.full(4, 0.02)) ** 2

    distances = bank.distances(y, R=sqrtkf.Diagonal(R))
    tracks, seen = linear_sum_assignment(np.minimum(distances, GATE))
    is_near = distances[tracks, seen] < GATE
    tracks, seen = tracks[is_near], seen[is_near]
    bank.update(y[seen], ids=bank.ids[tracks], R=sqrtkf.Diagonal(R[tracks]))

    misses.update(bank.ids.tolist())
    for track, mean in zip(bank.ids[tracks].tolist(), bank.state.mean[tracks], strict=True):
        del misses[track]
        paths[track].append(mean[:2])
    bank.remove([track for track in bank.ids.tolist() if misses[track] > PATIENCE])
    bank.add(np.delete(y, seen, 0) @ H)

people = [np.array(path) for path in paths.values() if len(path) > 10]
print(f"{len(people)} people were followed, for {sum(map(len, people))} frames in all")

axes = plt.subplots(layout="constrained")[1]
for path in people:
    axes.plot(*path.T, ".-", ms=3)
axes.set(xlabel="x", ylabel="y", aspect="equal", title="The centres of the boxes")
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
