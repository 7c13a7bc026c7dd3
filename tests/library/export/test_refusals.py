"""What `export_c` writes and refuses. These need no compiler."""

import re

import numba
import numpy as np
import pytest

import sqrtkf
from sqrtkf import Model, ModelError, NonlinearModel, export_c

WALK = Model(F=1, H=1, Q=1, R=1, P0=1)


def nonlinear(f=lambda x: x, **changes):
    return NonlinearModel(
        **{"f": f, "h": lambda x: x, "Q": 1, "R": 1, "x0": [1, 2], "P0": 1} | changes
    )


class Jitted(sqrtkf.Rotator):
    name = "jitted"
    kernel = numba.njit(lambda A, rows: None)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (WALK.replace(F=np.ones((5, 1, 1))), {}, "constant model.* F for each"),
        (WALK.replace(x0=np.ones((5, 1)), P0=np.ones((5, 1, 1))), {}, "one series"),
        (WALK.replace(F=1j), {}, "real model"),
        (WALK.replace(S=0.5), {}, "no S"),
        (WALK.replace(diffuse=True), {}, "proper prior"),
        (sqrtkf.models.kinematic(1, 1, 1, P0=1), {}, r"model.at\(dt\)"),
        (sqrtkf.Switching([WALK], [[1]]), {}, "got a Switching"),
        (WALK, {"precision": "extended"}, "'single' or 'double'"),
        (WALK, {"precision": "half"}, "precision"),
        (WALK, {"rotator": "none"}, "rotator"),
        (WALK, {"rotator": Jitted()}, "numba function"),
        (WALK, {"method": "ekf"}, "no option 'method'"),
        (WALK.replace(c=1e50), {"precision": "single"}, "c is out of range for float32"),
        (WALK.replace(R=1e-90), {"precision": "single"}, "R is out of range for float32"),
        (nonlinear(lambda x: x * 1e-50), {"precision": "single"}, "a constant of f is out of"),
        (nonlinear(lambda x: x.astype(np.float32)), {}, r"f cannot be exported.*refusals.py:\d+"),
        (nonlinear(lambda x, u: x + u), {}, "give an example as u="),
        (nonlinear(lambda x, u: x + u), {"u": 1, "inputs": [1, 2]}, "not both"),
        (
            nonlinear(lambda x, u: x + u, input_noise=np.ones((4, 1, 1))),
            {"u": 1},
            "one input_noise",
        ),
        (nonlinear(lambda x, u: x + (u[1] - u[0])), {"u": np.uint32([0, 9])}, "on u in uint32"),
        (nonlinear(lambda x, u: x + u), {"u": 2**60}, "too many digits"),
        (nonlinear(lambda x, u: x + (u[1] if u[0] > 5 else 0)), {}, "give an example as u="),
        *(
            (WALK, {"name": name}, "C identifier")
            for name in ("", "2d", "a-b", "a/../b", "é", "a\n", "int", "class", "math", None)
        ),
    ],
)
def test_refusals_write_nothing(model, options, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        export_c(model, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("model", "options", "inputs"),
    [
        (nonlinear(lambda x, dt: [x[0] + dt * x[1], x[1]]), {}, 1),
        (nonlinear(lambda x, u: x + u[0] * u[2]), {}, 3),
        (nonlinear(lambda x, u: x + u, input_noise=[1, 1]), {}, 2),
        (nonlinear(lambda x, u: x + u), {"u": [0, 0]}, 2),
        (nonlinear(lambda x, u: u @ x), {"u": np.eye(2)}, 4),
        (nonlinear(lambda x, u: x + u), {"inputs": np.arange(9)}, 1),
    ],
)
def test_the_length_of_u(model, options, inputs, tmp_path):
    header, _ = export_c(model, tmp_path, **options)
    assert f"#define KALMAN_INPUTS {inputs}\n" in header.read_text()


def test_only_its_own_files_are_replaced(tmp_path):
    first = [path.read_bytes() for path in export_c(WALK, tmp_path, "walk")]
    assert [path.read_bytes() for path in export_c(WALK, tmp_path, "walk")] == first
    (tmp_path / "main.c").write_text("mine")
    with pytest.raises(FileExistsError, match="not written by export_c"):
        export_c(WALK, tmp_path, "main")
    assert (tmp_path / "main.c").read_text() == "mine"
    assert not (tmp_path / "main.h").exists()


def test_variables_have_the_names_of_the_kernels_source(tmp_path):
    _, source = export_c(sqrtkf.models.kinematic(1, 1, 1, dt=1, P0=1), tmp_path, rotator="givens")
    assert re.search(r"const real grown = sqrt\(square\);", source.read_text())


def cancelling(x):
    return [x[0] + (np.sin(1 + x[1]) - np.sin(1)) / x[1], x[1]]


def stable(x):
    return [x[0] + np.cos(1 + x[1] / 2) * np.sinc(x[1] / (2 * np.pi)), x[1]]


@pytest.mark.parametrize(
    ("coarse", "fine", "options"),
    [
        (*(WALK.replace(F=0.9999, x0=x0, Q=1e-4) for x0 in (5.4e6, 100)), {}),
        (*(WALK.replace(d=d, R=1e-4) for d in (5.4e6, 100)), {}),
        *(
            (*(nonlinear(f, x0=[0, 1e-5], P0=1e-4, Q=1e-6) for f in (cancelling, stable)), method)
            for method in ({"method": "ekf"}, {"method": "ukf"})
        ),
    ],
)
def test_a_model_too_coarse_for_single_precision(coarse, fine, options, tmp_path, recwarn):
    export_c(coarse, tmp_path, precision="double", **options)
    export_c(fine, tmp_path, precision="single", **options)
    assert not recwarn
    with pytest.warns(sqrtkf.AccuracyWarning, match="rounding moves entry 0"):
        export_c(coarse, tmp_path, precision="single", **options)
