"""Exported filters, compiled and run beside the library."""

import math
import re
import subprocess

import numpy as np
import pytest

import sqrtkf
from sqrtkf import Model, NonlinearModel, so3
from sqrtkf_bench.exported.machines import BOARD, HOST, STRICT, Machine, Program
from sqrtkf_bench.problems import collinear, problems
from support import BOTH_KINDS, ROOT, ROTATORS, assert_close, problem

pytestmark = pytest.mark.skipif(bool(HOST.missing()), reason="needs a C compiler")

TOLERANCES = {"double": 1e-11, "single": 1e-4}
QUICK = Machine((HOST.compiler[0], "-std=c99", "-O0"))
"""For tests that are not about the compiler's warnings, some of which need its optimiser."""
INFINITE_Y, SINGULAR_INNOVATION, OVERFLOW, WIND_UP, BAD_F, BAD_H, PART_OF_ROTATION = range(1, 8)
"""Programs have these numbers built in."""


def require(machine):
    if machine.missing():
        pytest.skip(f"needs {machine.missing()}")
    return machine


def assert_as_library(program, model, y, tolerance, inputs=None, **options):
    got = program.run(y, inputs)
    if inputs is not None:
        options["inputs"] = inputs
    want = sqrtkf.filter(model, y, specialize=False, **options)
    assert not got.updated.any()
    assert not got.predicted.any()
    assert_close(got.mean, want.filtered.mean, tolerance)
    assert_close(got.cov, want.filtered.cov, tolerance)
    assert_close(got.distance, np.nansum(want.standardized**2, 1), 10 * tolerance)


def linear(*sizes, **changes):
    arguments, y = problem(*sizes, steps=20, varying=False)
    return Model(**arguments | changes), y


@pytest.mark.parametrize("precision", TOLERANCES)
@pytest.mark.parametrize("rotator", ROTATORS)
@pytest.mark.parametrize("machine", [HOST, BOARD], ids=["host", "board"])
def test_every_rotator(machine, rotator, precision, tmp_path):
    model, y = linear(4, 3, 2)
    program = Program(require(machine), model, tmp_path, rotator=rotator, precision=precision)
    assert_as_library(program, model, y, TOLERANCES[precision])
    assert ("sqrt(" in program.source or "sqrtf(" in program.source) == (
        not sqrtkf.ROTATORS[rotator].weighted
    )
    assert not re.search(
        r"alloc|^static (?!const|void|bits \w+\(|real \w+\()", program.source, re.M
    )


@pytest.mark.parametrize(("dtype", "delta"), [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.parametrize("rotator", ROTATORS)
def test_collinear_sensors_keep_their_digits(rotator, dtype, delta, tmp_path):
    hard = collinear(delta, dtype)
    out = Program(QUICK, Model(**hard.arguments), tmp_path, rotator=rotator).run(hard.y)
    assert out.mean.dtype == dtype
    assert max(hard.errors(out.mean[-1], out.cov[-1])) < 30 * hard.eps * hard.condition


@pytest.mark.parametrize("name", ["units 1e20 apart", "exact sensor", "vague prior"])
@pytest.mark.parametrize("rotator", ["givens", "ud"])
def test_other_hard_problems(rotator, name, tmp_path):
    hard = problems("float32")[name]
    out = Program(QUICK, Model(**hard.arguments), tmp_path, rotator=rotator).run(hard.y)
    assert max(hard.errors(out.mean[-1], out.cov[-1])) < 30 * hard.eps * hard.condition


@pytest.mark.parametrize(
    ("sizes", "changes"),
    [
        ((1, 1, 1), {}),
        ((1, 3, 1), {"R": [1, 2, 3]}),
        ((2, 14, 2), {"R": 2}),
        ((35, 2, 3), {"P0": "stationary"}),
        ((3, 1, 2), {"forgetting": 0.9}),
        ((3, 2, 2), {"Q": 0, "P0": [1, 0, 1], "c": 0, "d": 0}),
    ],
)
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_other_linear_models(rotator, sizes, changes, tmp_path):
    model, y = linear(*sizes, **changes)
    assert_as_library(Program(QUICK, model, tmp_path, rotator=rotator), model, y, 1e-10)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_a_step_that_fails_gives_its_code(rotator, tmp_path):
    """The driver itself fails if such a step changes the state."""

    def statuses(y, **arguments):
        model = Model(**{"F": 1, "H": 1, "Q": 0, "R": 1, "P0": 1} | arguments)
        out = Program(QUICK, model, tmp_path, rotator=rotator, precision="single").run(y)
        assert np.isfinite(out.mean).all()
        return out.updated.tolist(), out.predicted.tolist()

    assert statuses([1, np.inf, 1e30, 1])[0] == [0, INFINITE_Y, OVERFLOW, 0]
    assert statuses([1, 1], R=0)[0] == [0, SINGULAR_INNOVATION]
    assert statuses([np.nan] * 2, F=1e15, x0=1e20, P0=0)[1] == [0, OVERFLOW]
    unseen = {"F": np.eye(2), "H": [1, -1], "forgetting": 0.5}
    assert statuses(np.ones(60), **unseen)[0][-1] == WIND_UP


def turn(x, dt):
    east, north, speed, heading, rate = x
    end = heading + rate * dt
    if abs(rate) > 1e-4:
        east += speed / rate * (math.sin(end) - math.sin(heading))
        north += speed / rate * (math.cos(heading) - math.cos(end))
    else:
        east += speed * dt * math.cos(heading)
        north += speed * dt * math.sin(heading)
    return [east, north, speed, end, rate]


RADAR = NonlinearModel(
    f=turn,
    h=lambda x: [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])],
    Q=[0.01, 0.01, 0.01, 1e-4, 1e-4],
    R=[0.25, 1e-4],
    x0=[-50, 5, 4, -1.5, 0.2],
    P0=[1, 1, 1, 0.01, 0.001],
    state_angles=[3],
    output_angles=[1],
)
ATTITUDE = NonlinearModel(
    f=lambda x, u: np.concatenate([so3.compose(x[:3], 0.1 * (u - x[3:])), x[3:]]),
    h=lambda x: x[:3],
    Q=[0, 0, 0, 1e-6, 1e-6, 1e-6],
    R=1e-3,
    x0=[0, 0, 2.5, 0, 0, 0],
    P0=0.01,
    state_rotations=[0],
    output_rotations=[0],
    input_noise=1e-3,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "u"), [(RADAR, 0.2), (ATTITUDE, [0.1, 0, 0.5])], ids=["radar", "attitude"]
)
@pytest.mark.parametrize(
    ("machine", "rotator", "precision", "method"),
    [
        (HOST, "householder", "double", {"method": "ukf"}),
        (HOST, "ud", "double", {"method": "ekf", "iterations": 3}),
        (HOST, "sqrt_free", "single", {"method": "ekf"}),
        (BOARD, "givens", "single", {"method": "ukf"}),
    ],
)
def test_nonlinear_models(machine, rotator, precision, method, model, u, tmp_path):
    """Both pass through a half turn."""
    inputs = np.array([u] * 30)
    _, y = sqrtkf.simulate(model, 30, rng=0, inputs=inputs)
    y[4] = np.nan
    options = {"rotator": rotator, "precision": precision, "u": u, **method}
    program = Program(require(machine), model, tmp_path, **options)
    tolerance = {"double": 1e-9, "single": 1e-3}[precision]
    assert_as_library(program, model, y, tolerance, inputs, **method)


@pytest.mark.parametrize(
    ("g", "x0", "slope", "tolerance"),
    [
        (lambda x: x + np.sqrt(x**2) * x, 0.0, 1.0, 1e-5),
        (lambda x: (1 - np.cos(x)) / x, 1e-9, 0.5, 1e-5),
        (lambda x: np.floor(x * 1e4) * 1e-4, 0.33333, 1.0, 1e-2),
        (lambda x: x - np.floor(x), 1 - 1e-6, 1.0, 1e-12),
    ],
    ids=["norm at zero", "near 0/0", "fine stairs", "beside a wrap"],
)
def test_a_doubtful_slope_is_mended(g, x0, slope, tolerance, tmp_path):
    model = NonlinearModel(f=g, h=lambda x: x, Q=0, R=1, x0=[x0], P0=1)
    out = Program(QUICK, model, tmp_path, method="ekf").run([np.nan, np.nan])
    assert out.cov[1, 0, 0] ** 0.5 == pytest.approx(slope, rel=tolerance)


def test_a_function_that_fails_gives_its_code(tmp_path):
    model = NonlinearModel(
        f=lambda x, u: x * np.sqrt(u[0]), h=lambda x, u: x / u[1], Q=1, R=1, x0=[1], P0=1
    )
    out = Program(QUICK, model, tmp_path).run([1, 1, 1, np.nan], [[1, 1], [-1, 1], [1, 0], [1, 0]])
    assert (out.predicted.tolist(), out.updated.tolist()) == ([0, BAD_F, 0, 0], [0, 0, BAD_H, 0])
    out = Program(QUICK, ATTITUDE, tmp_path, u=[0, 0, 0]).run([[0, np.nan, 2.5]], [[0, 0, 0]])
    assert out.updated.tolist() == [PART_OF_ROTATION]


def build(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert not done.returncode, done.stderr
    return done.stdout


@pytest.mark.parametrize("compiler", ["c++", "clang++"])
def test_it_is_clean_as_cpp(compiler, tmp_path):
    require(Machine((compiler,)))
    sqrtkf.export_c(RADAR, tmp_path, "radar", "hammarling", "single", method="ekf")
    sqrtkf.export_c(linear(3, 2)[0], tmp_path, "plain", "division_free")
    build(tmp_path, compiler, "-x", "c++", "-O2", *STRICT, "-c", "radar.c", "plain.c")
    assert (tmp_path / "radar.o").exists()


def test_names_of_states_stay_text(tmp_path):
    names = ["*/ int x; /*", "a\n#error b\\", "??/", "θ\u202e\0", "/*/"]
    model = Model(F=np.eye(5), H=np.ones(5), Q=1, R=1, P0=1, state_names=names, output_names=["*/"])
    assert Program(HOST, model, tmp_path).run([1.0]).mean.all()
    assert "θ" in (tmp_path / "kalman.h").read_text("utf-8")


def test_fast_math_is_refused(tmp_path):
    with pytest.raises(OSError, match="without -ffast-math"):
        Program(Machine((*QUICK.compiler, "-ffast-math")), linear()[0], tmp_path)


def test_the_program_in_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "export.md").read_text("utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    (tmp_path / "main.c").write_text(re.search(r"```c\n(.*?)```", text, re.DOTALL)[1])
    sources = "main.c", "firmware/tracker.c"
    build(tmp_path, *HOST.compiler, *STRICT, "-Ifirmware", *sources, "-lm", "-o", "main.exe")
    printed = np.loadtxt(build(tmp_path, tmp_path / "main.exe").splitlines())
    want = sqrtkf.filter(names["model"], [0.1, 0.9, np.nan, 3.2]).filtered
    np.testing.assert_allclose(printed, np.c_[want.mean[:, 0], want.std[:, 0]], atol=1e-3)
