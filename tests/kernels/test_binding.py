"""A kernel is never bound to an array that it would misread."""

import numpy as np
import pytest

from sqrtkf._loop.signature import ABSENT, INTEGERS, REAL, SCALAR, WORKING, Signature
from sqrtkf._run.engine import Code
from sqrtkf_kernels.staging import Target, as_real, recipe

SIGNATURE = Signature(out=WORKING, count=INTEGERS, scale=REAL, more=SCALAR)


def scaled_count():
    count = SIGNATURE.stream("count").at(0, 0, 1)[0] + SIGNATURE.scalar("more")
    scale = SIGNATURE.stream("scale").at(0, 0, 1)[0]
    SIGNATURE.stream("out").at(0, 0, 1)[0] = as_real(count) * scale


RECIPE = recipe(scaled_count, Target("complex64"))


def right_arrays():
    return {
        "out": np.zeros((1, 1), np.complex64),
        "count": np.full((1, 1), 2, np.longlong),  # on Linux, another object than int64
        "scale": np.full((1, 1), 0.5, np.float32),
    }


def bound_at_once(arrays):
    return SIGNATURE.bind(RECIPE.kernel, arrays | {"more": 1})


def bound_by_replacing(arrays):
    return Code(RECIPE, SIGNATURE, more=1).bind(arrays)


@pytest.mark.parametrize("bound", [bound_at_once, bound_by_replacing])
class TestBinding:
    def test_the_right_types_are_taken(self, bound):
        arrays = right_arrays()
        bound(arrays)()
        assert arrays["out"] == 1.5
        bound(arrays | {"count": ABSENT})

    @pytest.mark.parametrize(
        ("name", "wrong", "right"),
        [
            ("count", "int32", "int64"),  # the default on Windows before NumPy 2
            ("count", ">i8", "int64"),
            ("scale", "float64", "float32"),
            ("out", "float64", "complex64"),
        ],
    )
    def test_another_type_is_refused(self, bound, name, wrong, right):
        with pytest.raises(TypeError, match=f"must hold {right}; got {wrong}"):
            bound(right_arrays() | {name: np.zeros((1, 1), wrong)})


@pytest.mark.parametrize("wrong", [{"more": np.int64(1)}, {"more": True}, {"count": 2}])
def test_integers_and_arrays_are_not_confused(wrong):
    with pytest.raises(TypeError, match="kernel"):
        SIGNATURE.bind(RECIPE.kernel, right_arrays() | {"more": 1} | wrong)
