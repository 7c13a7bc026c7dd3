"""The manual's page, the example and the race run, and show what they claim."""

import json

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from sqrtkf_bench import timing
from sqrtkf_bench.cli import main
from support import ROOT, check_page, example


def test_the_page():
    check_page(ROOT / "docs" / "frameworks.md")


def test_the_posterior(tmp_path):
    names = example("posterior", tmp_path / "posterior.png")
    for name, chains in names["sampler"].get_samples(group_by_chain=True).items():
        assert split_gelman_rubin(np.asarray(chains)) < 1.05
        assert abs(chains.mean() - names["TRUTH"][name]) < 3 * chains.std() < 0.5
    level = names["states"][:, 0]
    assert np.mean((names["low"] < level) & (level < names["high"])) > 0.75
    assert (tmp_path / "posterior.png").stat().st_size > 10_000


def test_the_race(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "optimise_all", lambda: None)  # it would take all tests' drafts
    assert main(["peers", "--sizes", "jax", "--rounds", "1", "--json", f"{tmp_path}/out"]) == 0
    _, (row,) = json.loads((tmp_path / "out").read_text())["tables"].values()
    assert (row["workload"], row["job"], row["target"]) == ("jax", "gradient", 5)
