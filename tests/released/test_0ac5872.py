"""What users stored with 0ac5872 opens whole, and what they scored comes out the same."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import brcl
from brcl.data import DataConfig, load_splits, open_csi
from brcl.predictors import export_model
from brcl.tasks import EvalConfig, FutureBeam, UserSelection
from tests.released.examples import assert_near, size_of, unpack
from tests.released.test_0976a2b import settings_of, store_of
from tests.samples import SMALL_SYSTEM

PREDICTORS = ["positions", "words", "numbers", "distances"]


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return unpack("0ac5872")


def test_the_record_is_small():
    assert size_of("0ac5872") < 1e6


def test_a_store_holds_its_labels_and_finds_its_gains(expected):
    stored = set(Path("stores").glob("gains-*"))
    splits = load_splits(DataConfig([store_of("town")], system=SMALL_SYSTEM, store_dir="stores"))
    assert torch.equal(splits.gain_stats().mean, expected["gain mean"])
    assert set(Path("stores").glob("gains-*")) == stored != set()
    town = open_csi(store_of("town"))
    assert_near(town[:], expected["town"])
    assert np.array_equal(town.labels, expected["town labels"])


@pytest.mark.parametrize("name", ["any_array", "bundled/any_array"])
def test_an_any_array_encoder_gives_its_embeddings(expected, name):
    assert_near(brcl.load_encoder(name)(expected["town"]), expected[name], 1e-3)


def test_an_any_array_run_is_still_finished(expected):
    before = Path("any_array/encoder.safetensors").read_bytes()
    model = brcl.models.ModelConfig(any_array=True)
    assert brcl.pretrain("any_array", model=model, **settings_of("any_array")).finished
    assert Path("any_array/encoder.safetensors").read_bytes() == before


@pytest.mark.parametrize("name", PREDICTORS)
def test_a_predictor_gives_its_values_also_when_saved_again(expected, name):
    brcl.load_predictor(f"{name}.safetensors").save("again.safetensors")
    for path in (f"{name}.safetensors", "again.safetensors"):
        predictor = brcl.load_predictor(path)
        assert_near(predictor.scores(expected["site"]), expected[f"{name} scores"], 1e-3)
        found = predictor(expected["site"])
        assert (type(found), found.dtype) == (type(expected[name]), expected[name].dtype)
        if predictor.target.classes:
            assert found.tolist() == expected[name].tolist()
        assert np.array_equal(predictor.report, expected[f"{name} report"])


def test_a_predictor_remembers_its_layout_and_exports(expected, command):
    assert not command("predict", "run=distances.safetensors", "source=site.npz").error
    written = torch.tensor(pd.read_csv("site_predictions.csv")["label"].to_numpy())
    assert_near(written, expected["distances"], 1e-3)
    export_model(brcl.load_predictor("distances.safetensors"), "m.pt2")
    found = torch.export.load("m.pt2").module()(torch.view_as_real(expected["site"]))
    assert_near(found, expected["distances"], 1e-3)


def test_results_in_noise_keep_their_rows_when_more_arrive(expected):
    before = pd.read_csv("any_array/results.csv")
    config = EvalConfig(["beam"], [0.25], [], snr_db=[-10])
    brcl.evaluate("any_array", config=config, out="any_array")
    after = pd.read_csv("any_array/results.csv")
    pd.testing.assert_frame_equal(after[: len(before)], before)
    assert after[len(before) :].snr_db.tolist() == [-10]


def test_the_default_protocol_gives_the_same_scores(expected):
    data = DataConfig(system=SMALL_SYSTEM, max_train=200, max_test=200, validation_fraction=0.1)
    config = EvalConfig(
        label_fractions=[0.2, 1],
        user_selection=UserSelection((2, 4), train_pools=2, test_pools=2, max_steps=20),
        future_beam=FutureBeam(train_trajectories=100, test_trajectories=100, max_steps=20),
    )
    brcl.evaluate("bundled/any_array", data, config, out="again")
    before, after = (pd.read_csv(f"{folder}/results.csv") for folder in ("scores", "again"))
    pd.testing.assert_frame_equal(after.drop(columns="value"), before.drop(columns="value"))
    # Among so few users the sets repeat, and a processor's rounding ranks them for the head.
    steady = (before.task != "user_selection") | (before.method == "overlap")
    # Other processors round otherwise, which may turn one choice among the 200.
    assert (after.value - before.value)[steady].abs().quantile(0.9) < 5e-3


def test_heads_for_user_selection_give_the_same_scores_among_many_users():
    data = DataConfig(system=SMALL_SYSTEM, max_train=6000, max_test=3000)
    task = UserSelection((4, 6), train_pools=4, test_pools=4, max_steps=50)
    config = EvalConfig(["user_selection"], [1], user_selection=task)
    scores = brcl.evaluate("bundled/any_array", data, config)
    heads = scores[scores.metric.isin(["spearman", "auc"]) & (scores.method != "overlap")]
    released = [0.9420, 0.9787, 0.9502, 0.9752, 0.9434, 0.9646, 0.9414, 0.9664]  # by 0ac5872
    assert heads.value.tolist() == pytest.approx(released, abs=2e-3)


def test_a_predictor_that_has_no_record_of_its_errors_says_so(expected):
    predictor = brcl.load_predictor("positions.safetensors")
    with pytest.raises(brcl.BRCLError, match="Fit it again to assess"):
        predictor.assess(expected["site"])
