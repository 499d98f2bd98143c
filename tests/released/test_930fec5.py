"""What users stored with 930fec5 opens whole, and its training and scores come out the same."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import brcl
from brcl.methods import METHODS
from tests.released.examples import assert_near, size_of, unpack
from tests.released.record import score_every_control, short_runs
from tests.released.test_0976a2b import settings_of


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return unpack("930fec5")


def test_the_record_is_small():
    assert size_of("930fec5") < 1e6


@pytest.mark.parametrize("name", ["positions", "words", "bearings"])
def test_a_stacked_predictor_gives_its_values_and_assesses_them(expected, name):
    brcl.load_predictor(f"{name}.safetensors").save("again.safetensors")
    for path in (f"{name}.safetensors", "again.safetensors"):
        predictor = brcl.load_predictor(path)
        assert_near(predictor.scores(expected["site"]), expected[f"{name} scores"], 1e-3)
        assert np.array_equal(predictor.report, expected[f"{name} report"], equal_nan=True)
        assessed = predictor.assess(expected["site"])
        assert assessed.familiar.tolist() == expected[f"{name} familiar"].tolist()
        sureness = "confidence" if name == "words" else "radius"
        assert_near(torch.tensor(assessed[sureness]), expected[f"{name} {sureness}"], 1e-2)
        if name == "words":
            assert predictor(expected["site"]).tolist() == expected[name].tolist()


def test_each_method_trains_as_it_did(expected):
    found = short_runs(lambda name: {"gain_warmup": 0} if "brcl" in name else {})
    for name in METHODS:
        losses = expected[f"{name} loss"].tolist()
        assert found[f"{name} loss"].tolist() == pytest.approx(losses, rel=2e-3), name
        assert_near(found[f"{name} embeddings"], expected[f"{name} embeddings"], 0.05)


def test_a_finished_run_is_still_finished(expected):
    before = Path("run/encoder.safetensors").read_bytes()
    assert brcl.pretrain("run", **settings_of("run")).finished
    assert Path("run/encoder.safetensors").read_bytes() == before


def test_every_control_gives_the_same_scores(expected):
    score_every_control("run", "again")
    before, after = (pd.read_csv(f"{folder}/results.csv") for folder in ("scores", "again"))
    pd.testing.assert_frame_equal(after.drop(columns="value"), before.drop(columns="value"))
    # Other processors round otherwise, which may turn a few choices among the 200.
    apart = (after.value - before.value).abs().groupby(before.method).quantile(0.75)
    assert (apart < 0.01).all(), apart
