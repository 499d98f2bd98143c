"""What users stored with 33f4378 opens whole, and its experiments give the same rows."""

import sys
from pathlib import Path

import pandas as pd
import pytest

import brcl
from brcl.data import Panel, open_csi
from brcl.experiments import collect, reproduce
from tests.released.examples import assert_near, size_of, unpack
from tests.released.record import COMPARED, outputs, recorded_runs, small_contests


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sys.modules.pop("mine", None)
    yield unpack("33f4378")
    sys.modules.pop("mine", None)


def assert_same_rows(path, pinned, value="value"):
    """Other processors round otherwise, which may turn a few choices among the test samples."""
    found, pinned = pd.read_csv(path), pd.read_csv(pinned)
    names = [name for name in pinned if name not in (value, "spearman")]
    found, pinned = (t.sort_values(names, ignore_index=True) for t in (found, pinned))
    pd.testing.assert_frame_equal(found[names], pinned[names])
    apart = (found[value] - pinned[value]).abs().groupby(pinned.method).quantile(0.75)
    assert (apart < 0.01).all(), apart


def test_the_record_is_small():
    assert size_of("33f4378") < 1e6


@pytest.mark.parametrize("name", recorded_runs())
def test_a_finished_run_comes_back_and_an_unfinished_one_goes_on(expected, name):
    arguments, csi = recorded_runs()[name], expected["site"]
    before = Path(name, "encoder.safetensors").read_bytes()
    assert_near(outputs(brcl.pretrain(name, **arguments), csi), expected[name])
    assert Path(name, "encoder.safetensors").read_bytes() == before
    resumed = brcl.pretrain(f"unfinished/{name}", **arguments)
    assert_near(outputs(resumed, csi), expected[f"resumed/{name}"], 1e-2)


def test_a_comparison_with_kept_scores_gives_the_same_table(expected):
    before = pd.read_csv("table/table.csv")
    Path("table/scores.csv").rename("scores.csv")
    brcl.compare("runs", COMPARED, out="table", trust="mine")
    assert_same_rows("table/scores.csv", "scores.csv")
    after = pd.read_csv("table/table.csv")
    assert list(after) == list(before)
    assert after.method.tolist() == before.method.tolist()


def test_a_half_finished_experiment_with_contests_goes_on(expected):
    encoders = {path: path.read_bytes() for path in Path("contests").rglob("encoder.safetensors")}
    reproduce(small_contests(), "contests")
    collect("contests")
    assert_same_rows("contests/results.csv", "resumed_contests.csv")
    assert len(encoders) == 3
    assert all(path.read_bytes() == content for path, content in encoders.items())


def test_small_contests_give_the_pinned_rows(expected):
    reproduce(small_contests(), "anew")
    collect("anew")
    assert_same_rows("anew/results.csv", "contests.csv")


def test_smoke_gives_the_pinned_rows(expected, command):
    assert command("reproduce", "experiment=smoke", "out=anew").error is None
    assert_same_rows("anew/results.csv", "smoke_results.csv")
    assert_same_rows("anew/alignment.csv", "smoke_alignment.csv", "pearson")


def test_the_store_and_the_predictor_of_a_dual_polarised_panel_open(expected):
    data = open_csi("panel_store")
    assert data.panel == Panel(2, 2, 2)
    assert_near(data[:], expected["site"])
    assert_near(brcl.load_predictor("panel.safetensors").scores(data), expected["panel"], 1e-3)
