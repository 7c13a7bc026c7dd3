"""The likelihood in observer Hessenberg form, against the plain path."""

import numpy as np
import pytest

import sqrtkf
from sqrtkf._calls.kinds import runner_for
from sqrtkf._run.plan import Purpose
from sqrtkf._shortcuts.condensed.staged import CondensedArray
from support import BOTH_KINDS, problem


def assert_as_plain(arguments, y, is_taken, **options):
    model = sqrtkf.Model(**arguments)
    plan = runner_for(model, y, options, Purpose.LIKELIHOOD).plan
    assert (plan.adaptation.array is CondensedArray) == is_taken
    plain = sqrtkf.loglik(model, y, shortcuts=False)
    assert sqrtkf.loglik(model, y, **options) == pytest.approx(plain, rel=1e-12)


def dense(n=21, p=4, steps=5000, **choices):
    arguments, y = problem(n, p, n, steps, varying=False, **choices)
    return arguments | {"G": np.eye(n)}, y


@pytest.mark.parametrize("rotator", [*BOTH_KINDS, "ud"])
@pytest.mark.parametrize(("n", "p", "steps"), [(10, 5, 12_000), (21, 1, 10_000), (45, 7, 1500)])
def test_any_size(n, p, steps, rotator):
    assert_as_plain(*dense(n, p, steps), is_taken=True, rotator=rotator)


def test_complex_numbers_and_a_noise_for_each_step():
    arguments, y = dense(is_complex=True)
    arguments["R"] = arguments["R"] * np.linspace(1, 2, len(y))[:, None, None]
    assert_as_plain(arguments, y, is_taken=True)


@pytest.mark.slow
def test_specialised():
    assert_as_plain(*dense(12, 4, gaps=False), is_taken=True, specialize=True, steady=False)


def test_a_model_that_settles_or_a_short_series_is_left_alone():
    assert_as_plain(*dense(gaps=False), is_taken=False)
    assert_as_plain(*dense(steps=50), is_taken=False)


def test_states_of_unlike_size_are_not_mixed():
    arguments, y = dense()
    units = np.r_[1e9, np.ones(20)]
    # A first state that y never sees, and whose rounding would swamp the others.
    arguments["F"][1:, 0] = arguments["H"][:, 0] = 0
    growing = arguments["F"].copy()
    growing[0, 0] = 1.01
    changes = [
        {"G": arguments["G"] * units[:, None]},
        {"P0": np.diag(units**2)},
        {"x0": units},
        {"c": units},
        {"F": growing},
        {"Q": np.diag(units < 2) * 1.0},
    ]
    for change in changes:
        assert_as_plain(arguments | change, y, is_taken=False)


def test_outputs_that_see_only_some_states():
    """The Krylov space ends early, and the basis goes on from rounding."""
    arguments, y = dense()
    arguments["F"][:8, 8:] = arguments["H"][:, 8:] = 0
    arguments["H"][1] = arguments["H"][0]
    model = sqrtkf.Model(**arguments)
    plain = sqrtkf.loglik(model, y, shortcuts=False)
    assert sqrtkf.loglik(model, y) == pytest.approx(plain, rel=1e-12)
