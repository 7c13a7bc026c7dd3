"""A turning target, seen by range and bearing at irregular times, with a gate against clutter."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import sqrtkf


def turn(x, dt):
    east, north, speed, heading, rate = x
    middle = heading + rate * dt / 2
    moved = east + speed * dt * np.cos(middle), north + speed * dt * np.sin(middle)
    return np.array([*moved, speed, heading + rate * dt, rate])


def radar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


rng = np.random.default_rng(0)
intervals, noise = rng.uniform(0.5, 1.5, 120), np.array([0, 0, 1e-2, 0, 1e-6])
model = sqrtkf.NonlinearModel(
    f=turn,
    h=radar,
    Q=intervals[:, None, None] * np.diag(noise),
    R=[25, 1e-4],
    x0=[-600, 500, 20, -1.8, 0.02],
    P0=[400, 400, 4, 0.01, 1e-5],
    state_angles=[3],
    output_angles=[1],
)
truth, y = sqrtkf.simulate(model, len(intervals), rng, inputs=intervals)
is_clutter = rng.random(len(y)) < 0.08
y[is_clutter] += rng.choice([-1, 1], (is_clutter.sum(), 2)) * [120, 0.15]

tracker, track, is_accepted = sqrtkf.OnlineFilter(model), [], []
for measured, dt in zip(y, intervals, strict=True):
    is_accepted.append(tracker.update(measured, gate=13.8))
    track.append(tracker.state.mean)
    tracker.predict(u=dt)

kept = np.where(np.array(is_accepted)[:, None], y, np.nan)
smoothed = sqrtkf.smooth(model, kept, inputs=intervals).smoothed.mean
errors = {
    name: np.linalg.norm((path - truth)[:, :2], axis=1).mean()
    for name, path in (("filtered", np.array(track)), ("smoothed", smoothed))
}
print(f"refused {is_accepted.count(False)} of {len(y)}; mean errors", errors)

axes = plt.subplots(layout="constrained")[1]
seen = y[:, 0] * np.array([np.cos(y[:, 1]), np.sin(y[:, 1])])
axes.plot(*seen[:, is_accepted], ".", color="0.6", label="accepted")
axes.plot(*seen[:, np.logical_not(is_accepted)], "x", color="C3", label="refused")
for name, path in (("truth", truth), ("filtered", np.array(track)), ("smoothed", smoothed)):
    axes.plot(*path[:, :2].T, label=name, linewidth=1)
axes.set(aspect="equal", xlabel="east", ylabel="north")
axes.legend()
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
