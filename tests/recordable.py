"""Functions of three states in ordinary styles, all of which must be recorded."""

import functools
import math
from abc import ABC, abstractmethod
from collections import namedtuple
from copy import deepcopy
from dataclasses import dataclass, field
from enum import Enum
from math import atan2, pi, sqrt
from types import ModuleType

import numpy as np
from numpy import array, zeros

KNOTS, LEVELS = np.array([-2.0, -0.5, 0.25, 3.0]), np.array([1.0, 4.0, 2.0, 2.5])
MARKS = np.random.default_rng(0).normal(size=(12, 2))
SETTINGS = {"gains": [0.5, 2.0], "limit": 1.2}
SYMMETRIC = np.array([[2.0, 0.3, 0.1], [0.3, 1.5, 0.2], [0.1, 0.2, 1.0]])

geometry = ModuleType("geometry")
exec(
    """
import math
from numpy import eye

def turn(angle):
    R = eye(3)
    R[:2, :2] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    return R
""",
    vars(geometry),
)


def wrapped(angle):
    while angle > pi:
        angle -= 2 * pi
    while angle <= -pi:
        angle += 2 * pi
    return angle


def wrapped_in_place(x):
    x *= 9
    while x[2] >= np.pi:
        x[2] = x[2] - 2 * np.pi
    while x[2] < 0:
        x[2] += 2 * np.pi
    return x


def dead_zone(value, width=0.3):
    if value > width:
        return value - width
    if value < -width:
        return value + width
    return 0


def halving(x):
    value, rounds = x[0], 0
    while abs(value) > 0.1 and rounds < 5:
        value, rounds = value / 2, rounds + 1
    return value + rounds


def kepler(x):
    anomaly = x[0]
    for _ in range(6):
        step = (anomaly - 0.1 * math.sin(anomaly) - x[0]) / (1 - 0.1 * math.cos(anomaly))
        anomaly -= step
        if abs(step) < 1e-12:
            break
    return anomaly


def asks_twice(x):
    if x[0] > 0.2:
        gain = x[1]
    if x[0] > 0.2:
        return gain * x
    return x


def without_else(x):  # noqa: RET503
    if x[0] > 0.1:
        return x * x
    if x[0] <= 0.1:
        return -x


def masked(x):
    x[x < 0] = 0
    x[x > 1] *= 0.5
    return x


def filled(x):
    out = zeros((3, 2))
    out[:, 0] = x
    out[0, 1] = float(x[1]) ** 2
    out[1:, 1] += x[:2]
    return out @ np.linalg.cholesky(array([[2.0, 0.5], [0.5, 1.0]]))[1]


def imports(x):
    import math

    from numpy import ones

    out = ones(2)
    out[0] = math.cos(x[0])
    return out


def copied(x):
    A = SYMMETRIC.copy()
    A[0, 1] = x[2]
    return A @ deepcopy(x).astype(float)


def closure(scale):
    def inner(value):
        D = np.diag([1.0, scale, 1.0])
        D[2, 0] = math.tanh(value)
        return D

    return lambda x: inner(x[0]) @ x


def scaled(gain, x, *, offset):
    return [gain * math.exp(x[0]) + offset, math.log(1 + x[1] ** 2, 10)]


class Vector:
    __slots__ = ("east", "north")

    def __init__(self, east, north):
        self.east, self.north = float(east), float(north)

    def __sub__(self, other):
        return Vector(self.east - other.east, self.north - other.north)

    def __rmul__(self, factor):
        return type(self)(factor * self.east, factor * self.north)

    def __abs__(self):
        return math.hypot(self.east, self.north)

    @classmethod
    def of(cls, x):
        return cls(*x[:2])


class Sensor(ABC):
    @abstractmethod
    def gain(self, x): ...

    def __call__(self, x):
        return self.gain(x) * sqrt(1 + x @ x)


class Saturating(Sensor):
    def __init__(self):
        self._most = 0.7

    @property
    def most(self):
        return self._most

    @staticmethod
    def floor(value):
        return max(value, -1)

    def gain(self, x):
        return self.floor(min(x[0], self.most))

    def __call__(self, x):
        return 2 * super().__call__(x)


class Mode(Enum):
    FLAT = 1
    ROUND = 2


@dataclass(frozen=True)
class Car:
    length: float = 2.5
    mode: Mode = Mode.ROUND
    offsets: list = field(default_factory=lambda: [0.1, 0.2])

    def move(self, x):
        if self.mode is Mode.ROUND and x[1] > 0:
            return math.tan(x[0] / 9) / self.length
        return Car(x[2]).length + self.offsets[1]


Pose = namedtuple("Pose", "east north heading")
ORIGIN = Vector(3, 4)


def bearings(x):
    pose = Pose(*x)
    return [wrapped(atan2(n - pose.north, e - pose.east) - 7 * pose.heading) for e, n in MARKS]


def checked(x):
    assert isinstance(x[0], float)
    assert np.isscalar(x[1])
    if not np.all(np.isfinite(x)) or math.isnan(x[0]):
        raise ValueError(f"bad state {x}, {x[0]:.2f}")
    return x


STYLES = {
    "math": lambda x: [math.erf(0.3) * math.atan(x[0]), math.pow(2, x[1]), math.fabs(x[2])],
    "more math": lambda x: [
        math.copysign(x[0], x[1]) + math.dist(x, (1, 2, 3)) + math.degrees(x[2]),
        math.remainder(9 * x[0], math.tau) + math.fsum(x) + math.hypot(*x),
    ],
    "rounding": lambda x: [round(x[0]), math.ceil(x[1]), math.trunc(x[2]), *np.round(x, 1)],
    "max and min": lambda x: [max(x), min(x[0], 0.5, x[1]), max(abs(v) for v in x)],
    "max by key": lambda x: max(x, key=abs) + sorted(x)[1],
    "reductions": lambda x: [np.max(x), x.min(), np.min([x[0], 0.1]), np.ptp(x), x.mean()],
    "where": lambda x: np.where((x > 0) & ~(x > 2), np.sqrt(x), x),
    "select": lambda x: np.select([x < -1, x < 1], [x * x, 2 * x], 3.0),
    "divide where": lambda x: np.divide(1, x, out=np.zeros(3), where=x > 0.5),
    "imports": imports,
    "masks": masked,
    "truths as numbers": lambda x: (x > 0) * x + (x < 1).astype(float) + float(x[0] > x[1]),
    "any": lambda x: x if (x > 1).any() or not x[0] < -1 else -x,
    "chained": lambda x: math.log(x[0]) if 0 < x[0] < 2 else x[1],
    "clip": lambda x: [*np.clip(x, -0.5, [1, 2, 0.1]), np.clip(x[0], None, 0.2), *x.clip(0, 1)],
    "interp": lambda x: [*np.interp(x, KNOTS, LEVELS), np.interp(x[0], [0, 1], x[1:], left=7)],
    "sinc": lambda x: [*np.sinc(x), np.sinc(x[0] / 1000)],
    "norms": lambda x: [np.linalg.norm(x, k) for k in (1, 2, np.inf)],
    "norms of rows": lambda x: np.linalg.norm(MARKS - x[:2], axis=1),
    "cross": lambda x: np.cross([0, 0, 2.0], np.cross(x, SYMMETRIC[0])),
    "polyval": lambda x: [*np.polyval(LEVELS, x), np.polyval(x, 0.3)],
    "solve": lambda x: np.linalg.solve(np.diag(x) + SYMMETRIC[::-1], x),
    "inv": lambda x: np.linalg.inv([[x[0], 2], [-3, x[1]]])[0] * np.linalg.det(np.diag(x) + 1),
    "isclose": lambda x: 0 if np.isclose(x[0], 0, atol=0.5) or math.isclose(x[1], 1) else x[2],
    "many bearings": bearings,
    "wrapped in place": wrapped_in_place,
    "dead zones": lambda x: [dead_zone(mark @ x[:2]) for mark in MARKS],
    "bounded while": halving,
    "iteration": kepler,
    "asks twice": asks_twice,
    "without else": without_else,
    "filled": filled,
    "copied": copied,
    "other module": lambda x: geometry.turn(x[2]) @ x,
    "closure": closure(3.0),
    "partial": functools.partial(scaled, 2.0, offset=1.0),
    "settings": lambda x: min(SETTINGS["gains"][1] * x[0], SETTINGS["limit"]),
    "operators": lambda x: abs(x[2] * (Vector.of(x) - ORIGIN)),
    "callable object": Saturating(),
    "dataclass": Car().move,
    "checked": checked,
}
