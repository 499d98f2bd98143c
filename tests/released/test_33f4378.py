"""What users stored with 33f4378 opens whole, and its experiments give the same rows."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import brcl
from brcl.data import Panel, open_csi
from brcl.experiments import collect, reproduce
from brcl.runs.folder import open_run
from tests.released.examples import as_released, assert_near, size_of, unpack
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


def test_a_run_stays_without_a_warm_up_however_often_it_is_stopped(expected):
    arguments, folder = recorded_runs()["plain"], "unfinished/plain"
    with pytest.raises(brcl.BRCLError, match=r"gain_warmup: 0\.0 there, 0\.25 now"):
        brcl.pretrain(folder, settings={"gain_warmup": 0.25}, **arguments)
    for _ in range(2):  # the first call rewrites its run.json
        assert brcl.pretrain(folder, **arguments).config["method"]["gain_warmup"] == 0


def test_a_released_run_shares_a_row_only_with_runs_that_had_no_warm_up(expected):
    arguments = recorded_runs()["plain"] | {"model": {"dim": 16}}
    for seed, share in enumerate([0.0, 0.0, 0.25]):
        brcl.pretrain(f"three/{seed}", settings={"gain_warmup": share}, seed=seed, **arguments)
    as_released("three/0")
    brcl.compare("three", {"tasks": ["beam"], "label_fractions": [1], "controls": []}, out="t")
    scores = pd.read_csv("t/scores.csv")
    assert scores.groupby("method.gain_warmup").seed.agg(set).to_dict() == {0: {0, 1}, 0.25: {2}}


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
    runs = map(open_run, Path("contests/runs").iterdir())
    assert not any(run.config["method"].get("gain_warmup") for run in runs)
    stored = json.loads(Path("contests/experiment.json").read_text())["experiment"]
    assert stored["evaluation"]["user_selection"]["whiten"] is False
    assert all(path.read_bytes() == content for path, content in encoders.items())


def test_small_contests_give_the_pinned_rows(expected):
    reproduce(replace(small_contests(), gain_warmup=0), "anew")
    collect("anew")
    assert_same_rows("anew/results.csv", "contests.csv")


def test_smoke_gives_the_pinned_rows(expected, command, monkeypatch):
    monkeypatch.setattr("brcl.experiments.report._draw", lambda *_: None)
    keys = "experiment=smoke", "experiment.gain_warmup=0", "out=anew"
    assert command("reproduce", *keys).error is None
    assert_same_rows("anew/results.csv", "smoke_results.csv")
    assert_same_rows("anew/alignment.csv", "smoke_alignment.csv", "pearson")


def test_the_store_and_the_predictor_of_a_dual_polarised_panel_open(expected):
    data = open_csi("panel_store")
    assert data.panel == Panel(2, 2, 2)
    assert_near(data[:], expected["site"])
    assert_near(brcl.load_predictor("panel.safetensors").scores(data), expected["panel"], 1e-3)
