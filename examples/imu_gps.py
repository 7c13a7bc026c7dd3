"""An inertial sensor at 100 Hz and GPS at 1 Hz, on a craft that turns left and then right."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import sqrtkf
from sqrtkf import so3

DT, GRAVITY = 0.01, np.array([0, 0, -9.81])


def strapdown(x, u):
    position, velocity, attitude, accelerometer_bias, gyroscope_bias = x.reshape(5, 3)
    acceleration = so3.rotate(attitude, u[:3] - accelerometer_bias) + GRAVITY
    turned = so3.compose(attitude, DT * (u[3:] - gyroscope_bias))
    return np.concatenate([position + DT * velocity, velocity + DT * acceleration, turned, x[9:]])


model = sqrtkf.NonlinearModel(
    f=strapdown,
    h=lambda x: x[:3],
    Q=np.repeat([0, 0, 0, 1e-10, 1e-12], 3),
    R=np.full(3, 0.5**2),
    x0=np.r_[0, 0, 0, 10, np.zeros(11)],
    P0=np.repeat([1, 0.1, 0.02, 0.01, 0.0002], 3) ** 2,
    state_rotations=[6],
    input_noise=np.repeat([0.05, 0.005], 3) ** 2,
)

time = DT * np.arange(4000)
rate = np.where(time < 20, 1, -1) * np.pi / 10
readings = np.outer(rate, [0, 10, 0, 0, 0, 1]) + np.r_[-GRAVITY, 0, 0, 0]
truth, fixes = sqrtkf.simulate(model, len(time), rng=0, inputs=readings)

online, means, deviations = sqrtkf.OnlineFilter(model, method="ekf"), [], []
for step, u in enumerate(readings):
    if step % 100 == 0:
        online.update(fixes[step])
    means.append(online.state.mean)
    deviations.append(online.state.std[6:9])
    online.predict(u=u)

means, deviations = np.array(means), np.array(deviations)
errors = so3.compose(-means[:, 6:9], truth[:, 6:9])  # the δ of R = R̂ Exp(δ)
print("last error of attitude in degrees", np.degrees(errors[-1]).round(3))

path, attitude = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")[1]
path.plot(*fixes[::100, :2].T, ".", color="0.6", label="GPS")
path.plot(*means[:, :2].T, label="filtered")
path.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
path.legend()
for k, name in enumerate(["roll", "pitch", "yaw"]):
    band = np.degrees(2 * deviations[:, k])
    attitude.plot(time, np.degrees(errors[:, k]), f"C{k}", label=name)
    attitude.fill_between(time, -band, band, color=f"C{k}", alpha=0.15)
attitude.set(xlabel="time (s)", ylabel="error and two deviations (degrees)")
attitude.legend()
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
