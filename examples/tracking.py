"""Track a vehicle in a plane from two sensors that report at irregular times, with outliers."""

import numpy as np

import sqrtkf

rng = np.random.default_rng(0)
EYE, ACCELERATION = np.eye(2), 0.3

# The state is (east, north, east speed, north speed).
position_fix = {"H": np.eye(2, 4), "R": 5.0**2 * EYE}
east_speed = {"H": np.array([[0, 0, 1.0, 0]]), "R": np.array([[0.2**2]])}


def motion(dt):
    """Constant velocity, with an acceleration that is constant over dt."""
    return {"F": np.kron([[1, dt], [0, 1]], EYE), "G": np.kron([[dt**2 / 2], [dt]], EYE)}


model = sqrtkf.Model(**motion(1), Q=ACCELERATION**2, **position_fix, P0=[1e4, 1e4, 1e2, 1e2])
tracker = sqrtkf.OnlineFilter(model)
truth, outliers, refused = np.array([30.0, -20, 5, 1]), 0, 0

for k in range(300):
    step = motion(rng.exponential(0.5))
    truth = step["F"] @ truth + step["G"] @ rng.normal(0, ACCELERATION, 2)
    tracker.predict(**step)

    sensor = position_fix if rng.random() < 0.4 else east_speed
    y = rng.multivariate_normal(sensor["H"] @ truth, sensor["R"])
    if k % 50 == 49:
        y, outliers = y + 500, outliers + 1
    refused += not tracker.update(y, **sensor, gate=16)

error = tracker.state.mean - truth
print(f"refused {refused} reports, of which {outliers} were outliers")
print("error", error.round(2), "standard deviation", tracker.state.std.round(2))
