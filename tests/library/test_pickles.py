"""What a release has pickled opens in every later one."""

import pickle
from functools import cache
from pkgutil import resolve_name

import numpy as np
import pytest

import sqrtkf
from support import ROOT, assert_close


@cache
def stored(name):
    return pickle.loads((ROOT / f"tests/library/stored/{name}.pickle").read_bytes())


def test_a_pickle_of_the_first_release_opens():
    out, estimate = stored("results_1")
    assert out.smoothed.mean[:, 0] == pytest.approx([1.6, 2.8])
    assert out.gain[:, 0, 0] == pytest.approx([0.5, 0.6])
    assert estimate.cov[:, 0, 0] == pytest.approx([0.5, 0.6])


@pytest.mark.parametrize(("version", "model_df"), [(2, 0), (3, 1)])
def test_later_results_open(version, model_df):
    held = stored(f"results_{version}")
    assert held["found"].forecast(1, [1.0]).observations.mean.item() == pytest.approx(16.31158)
    assert np.isfinite(held["found"].aic)
    assert held["arma"].smooth().diagnostics().model_df == 1
    for tests in (held["tests"], held["smoothed"].diagnostics(3)):
        assert tests.ljung_box.statistics == pytest.approx([5.335395])
        assert tests.model_df == model_df
    family = sum(held["parts"])
    assert family.build(np.full(len(family.names), 0.5)).n == 15
    assert held["nonlinear"].predicted.mean[:, 0] == pytest.approx([0.5, 0.75])
    held["online"].predict(u=2.0)
    assert held["online"].state.mean == pytest.approx([1.5])
    assert pytest.approx(0.25) == held["gradient"].R


# In objects_2, each object lies beside the numbers that its own release gave for it.


def test_every_part_of_a_family_builds_the_same_model():
    parts = stored("objects_2")["parts"]
    for label, (part, want) in parts.items():
        assert part.names == want["names"]
        model = part.build(np.full(len(part.names), 0.25))
        for name in "FGHQR":
            assert_close(getattr(model, name), want[name], name=f"{name} of {label}")
    assert len({type(part) for part, _ in parts.values()}) == 9


def test_stored_parts_can_be_fitted():
    parts = {label: part for label, (part, _) in stored("objects_2")["parts"].items()}
    y = np.random.default_rng(0).normal(size=(40, 3)).cumsum(0)
    families = [parts[label] for label in ("arma", "airline", "sum")]
    families += [parts[label] + parts["noise"] for label in ("cycle", "harmonics", "varying")]
    for family in families:
        assert sqrtkf.fit(family, y[:, 0]).converged
    assert np.isfinite(sqrtkf.fit(parts["factors"] + parts["noises"], y).loglik)


@pytest.mark.parametrize(
    "label", ["structural", "regression", "airline", "factors", "each", "built"]
)
def test_a_stored_fit_goes_on_working(label):
    found, X, want = stored("objects_2")["fits"][label]
    assert_close(found.params, want["params"], 0)
    assert_close(found.forecast(2, X).observations.mean, want["forecast"], 1e-7)
    assert_close(found.smooth().smoothed.mean, want["smoothed"], 1e-7)
    assert np.isfinite(found.aic).all()
    assert found.names[0] in str(found)
    if label != "built":
        assert found.components


def test_a_stored_nonlinear_model_and_result_go_on_working():
    held = stored("objects_2")["nonlinear"]
    loglik = sqrtkf.loglik(held["model"], held["y"], method=held["method"])
    assert loglik == pytest.approx(held["loglik"])
    assert_close(held["result"].filtered.mean, held["filtered"])


def test_the_other_results_keep_their_numbers():
    held = stored("objects_2")
    gradient, model, y = held["gradient"]
    for name, values in vars(sqrtkf.gradient(model, y)).items():
        assert_close(getattr(gradient, name), values, name=name)
    assert_close(held["em"][0].model.Q, held["em"][1], 0)
    assert_close(held["forecast"][0].observations.cov, held["forecast"][1])
    assert_close(held["step"][0].post.matrix, held["step"][1], 0)


def test_pickled_classes_and_functions_open_wherever_they_have_moved():
    for name, member in stored("names_2").items():
        assert member is resolve_name(name)


@pytest.mark.parametrize("label", ["one", "many"])
def test_stored_fits_with_constants_transforms_and_chosen_orders(label):
    found, X, ahead, table, aicc = stored("forecasting_5")[label]
    assert_close(ahead.table(), table)
    assert_close(found.forecast(2, X).table(), table, 1e-8)
    assert_close(found.aicc, aicc, 1e-8)


def test_a_stored_choice_of_orders():
    held = stored("forecasting_5")
    assert held["many"][0]["b"].candidates["aicc"][0] == pytest.approx(held["many"][4][1], abs=1e-3)
    assert (held["part"].period, held["part"].d, held["part"].max_p) == (12, 1, 2)
