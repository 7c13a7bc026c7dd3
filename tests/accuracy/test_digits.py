"""Every algorithm on every rotator, on problems that break ordinary filters.

After a change that gains digits, run this file as a script to store the new table.
"""

import csv
from functools import cache
from operator import methodcaller
from pathlib import Path

import numpy as np
import pytest

import sqrtkf
from sqrtkf import arrays
from sqrtkf_bench.problems import collinear, problems

pytestmark = pytest.mark.slow

TABLE = Path(__file__).with_name("digits.csv")
TYPES = ("float64", "float32")
ALGORITHMS, ROTATORS = tuple(sqrtkf.ALGORITHMS), tuple(sqrtkf.ROTATORS)


def refuses(algorithm, problem):
    builder, given = sqrtkf.ALGORITHMS[algorithm], problem.arguments
    needs_R, needs_Q = builder.uses(arrays.D), builder.uses(arrays.I2q)
    return (needs_R and not np.diag(given["R"]).all()) or (
        needs_Q and not np.diag(given["Q"]).all()
    )


def bound(problem, algorithm="srcf", rotator="givens"):
    """30 ε κ, where κ grows by what docs/accuracy.md explains as inherent in a method."""
    builder, condition = sqrtkf.ALGORITHMS[algorithm], problem.condition
    if builder.uses(arrays.I1):
        units = np.broadcast_to(problem.units, len(problem.arguments["F"]))
        condition *= np.linalg.cond(problem.arguments["F"] / units[:, None] * units)
    if (
        builder.uses(arrays.D)
        and builder.stages[0].family == "covariance"
        and rotator == "householder"
    ):
        condition *= problem.condition
    return 30 * problem.eps * condition


@cache
def stored():
    with TABLE.open() as file:
        return {
            (row["type"], row["algorithm"], row["problem"]): row for row in csv.DictReader(file)
        }


def least_digits(problem, solve):
    return min(variant.digits(*solve(variant)) for variant in problem.variants)


def assert_holds(problem, solve, algorithm="srcf", rotator="givens"):
    cell, digits = (problem.y.dtype.name, algorithm, problem.name), least_digits(problem, solve)
    assert digits >= -np.log10(bound(problem, algorithm, rotator)), (*cell, rotator)
    assert digits > float(stored()[cell][rotator]) - 1, (*cell, rotator)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_digits(algorithm, dtype):
    for problem in problems(dtype).values():
        for rotator in ROTATORS:
            if refuses(algorithm, problem):
                if "diffuse" in problem.start:
                    continue  # the algorithm has no part in a run that is diffuse to its end
                with pytest.raises(sqrtkf.ModelError, match="'srcf' would work"):
                    problem.solved(algorithm, rotator)
            else:
                assert_holds(
                    problem, methodcaller("solved", algorithm, rotator), algorithm, rotator
                )


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("name", ["collinear 1e-04", "Bierman", "vague prior"])
def test_the_textbook_filter_fails(name, dtype):
    problem = problems(dtype)[name]
    with pytest.raises(AssertionError):
        assert_holds(problem, methodcaller("solved_by_textbook"))


def test_losing_one_digit_fails():
    problem = problems("float64")["vague prior"]
    error = 13 * 10 ** -float(stored()["float64", "srcf", problem.name]["givens"])

    def spoiled(variant):
        mean, cov = variant.reference
        return mean * (1 + error), cov

    assert max(problem.errors(*spoiled(problem))) <= bound(problem)
    with pytest.raises(AssertionError):
        assert_holds(problem, spoiled)


@pytest.mark.parametrize("power", range(2, 15))
def test_the_default_algorithm_on_collinear_sensors(power):
    for seed in range(4):
        problem = collinear(10.0**-power, seed=seed)
        for rotator in ROTATORS:
            assert problem.errors(*problem.solved("auto", rotator))[0] < 3e-15 * 10.0**power


def test_auto_gives_row_d_a_rotator_that_keeps_its_digits():
    problem = collinear(1e-10)
    assert max(problem.errors(*problem.solved("esrcf", "auto"))) <= bound(problem)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_a_small_conditional_variance_survives_a_step_without_noise(rotator):
    root = np.array([[1e10, 0], [3e10, 1e-10]])
    model = sqrtkf.Model(F=np.eye(2), H=[0, 0], Q=0, R=1, P0=sqrtkf.Factor(root))
    factor = sqrtkf.filter(model, np.zeros(3), rotator=rotator).next_state.factor
    np.testing.assert_allclose(factor, root, rtol=1e-14)


if __name__ == "__main__":
    with TABLE.open("w") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["type", "algorithm", "problem", *ROTATORS])
        table.writerows(
            [
                dtype,
                algorithm,
                name,
                *(f"{least_digits(p, methodcaller('solved', algorithm, r)):.1f}" for r in ROTATORS),
            ]
            for dtype in TYPES
            for algorithm in ALGORITHMS
            for name, p in problems(dtype).items()
            if not refuses(algorithm, p)
        )
