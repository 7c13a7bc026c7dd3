"""The examples and the code in the manual run, and show what they claim."""

import numpy as np
import pytest

from support import ROOT, assert_close, check_page, example

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES.remove(ROOT / "docs" / "frameworks.md")  # it runs in tests/frameworks


def test_demo(capsys):
    example("demo")
    assert capsys.readouterr().out.count("-641.5856") >= 6


def test_nile(tmp_path):
    names = example("nile", tmp_path / "nile.png")
    assert names["found"].params == pytest.approx([15098.5, 1469.2], abs=0.1)
    assert names["ahead"].to_frame().index[0] == 1971
    assert (tmp_path / "nile.png").stat().st_size > 10_000


def test_tracking():
    names = example("tracking")
    assert names["refused"] >= names["outliers"] > 0
    assert (abs(names["error"]) < 4 * names["tracker"].state.std).all()


def test_radar(tmp_path):
    names = example("radar", tmp_path / "radar.png")
    assert not np.array(names["is_accepted"])[names["is_clutter"]].any()
    assert names["errors"]["smoothed"] < names["errors"]["filtered"] < 15


def test_least_squares():
    names = example("least_squares")
    np.testing.assert_allclose(names["estimate"].mean, names["batch_solution"], rtol=1e-9)


def test_echo_canceller():
    names = example("echo_canceller")
    before, after = names["suppression"][0.995]
    assert min(before, after) > 30
    assert names["suppression"][1][1] < 15


def test_channel():
    names = example("channel")
    assert names["errors"]["smoothed"] < names["errors"]["filtered"] < 0.05


@pytest.mark.parametrize("name", ["own_rotator", "own_builder"])
def test_own_parts(name):
    names = example(name)
    assert_close(names["own"].filtered.cov, names["built_in"].filtered.cov, 1e-12)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_page(page)


def test_boxes(tmp_path):
    people = example("boxes", tmp_path / "boxes.png")["people"]
    assert len(people) == 12
    assert min(map(len, people)) > 35
