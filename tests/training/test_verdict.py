"""The verdict that ends a run."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

import brcl
from brcl.data import load_splits
from brcl.tasks import EvalConfig
from tests.released.record import stopped
from tests.samples import SMALL_DATA, SMALL_OVERRIDES, SMALL_TRAIN, channels

SPECTRUM = {"backbone": "spectrum"}
LONGER = replace(SMALL_TRAIN, steps=50, batch_size=32, learning_rate=0.005)
TWO_STEPS = replace(SMALL_TRAIN, steps=2)


def test_a_healthy_run_records_its_scores_and_gets_no_warning(tmp_path, recwarn, caplog):
    data = replace(SMALL_DATA, validation_fraction=0.2)
    with caplog.at_level(logging.INFO, "brcl"):
        run = brcl.pretrain(tmp_path, data=data, train=LONGER, model=SPECTRUM)
    verdict = run.verdict
    assert not recwarn.list
    assert verdict["warnings"] == []
    assert verdict["trained"] == pytest.approx(run.log().validation_gain_ratio.iloc[-1])
    assert verdict["guessing"] < verdict["untrained"] < verdict["trained"]
    assert verdict["follows_shape"] > 0.4
    assert f"The untrained network has {verdict['untrained']:.2f}" in caplog.text


def test_guessing_is_the_beam_that_serves_the_training_samples_best(tmp_path):
    data = replace(SMALL_DATA, max_train=200)  # the verdict then reads them all
    splits = load_splits(data)
    gains = [torch.fft.fft(d[:]).abs().square().sum((1, 2)) for d in (splits.train, *splits.test)]
    gains.append(torch.fft.fft(splits.validation[:]).abs().square().sum((1, 2)))
    train, test, validation = (each / each.amax(1, keepdim=True) for each in gains)
    beam = train.mean(0).argmax()
    run = brcl.pretrain(tmp_path, data=data, train=TWO_STEPS, model=SPECTRUM)
    assert run.verdict["guessing"] == pytest.approx(validation[:, beam].mean().item(), rel=1e-4)
    rows = brcl.evaluate(run, config=EvalConfig(["beam"], [1], ["fixed_beam"]))
    found = rows.set_index("method").value["fixed_beam"]
    assert found == pytest.approx(test[:, beam].mean().item(), rel=1e-4)


def test_a_run_that_is_stuck_on_the_gain_is_warned_of_also_when_it_comes_back(tmp_path):
    keys = {"data": SMALL_DATA, "train": LONGER, "model": SPECTRUM}
    settings = {"lambda_g": 1000.0, "gain_warmup": 0.0, "alpha": 1.0}
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"little beyond the gain.*raise method\.gain_warmup"):
            run = brcl.pretrain(tmp_path, settings=settings, **keys)
    assert run.verdict["follows_gain"] > 0.6 > 0.3 > run.verdict["follows_shape"]


def test_a_resumed_run_has_the_verdict_of_an_unbroken_one(tmp_path):
    def trained(out):
        return brcl.pretrain(tmp_path / out, data=SMALL_DATA, train=SMALL_TRAIN, model=SPECTRUM)

    stopped(lambda: trained("resumed"))
    assert trained("resumed").verdict == trained("unbroken").verdict


def test_independent_entries_leave_nothing_to_learn_and_guessing_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"little to learn.*keeps 0\.8.*independent fading"):
        run = brcl.pretrain(tmp_path, data=channels(300, 32, 2, 16), train=TWO_STEPS)
    with pytest.warns(UserWarning, match=r"One fixed beam has a gain_ratio of 0\.8"):
        brcl.evaluate(run, config=EvalConfig(["beam"], [1], []))


def test_packets_of_one_static_link_leave_nothing_to_learn(tmp_path):
    rng, tones = np.random.default_rng(0), np.arange(16)[:, None, None] / 16
    link = np.fft.fft(channels(4, 1, 4, seed=1), 16, axis=0)
    delay, phase = rng.uniform(-2, 2, (2, 200, 1, 1, 1))
    packets = link * np.exp(2j * np.pi * (delay * tones + phase)) + 0.2 * channels(200, 16, 1, 4)
    with pytest.warns(UserWarning, match="little to learn.*one link"):
        brcl.pretrain(tmp_path, data=packets, train=TWO_STEPS)


def test_what_cannot_be_measured_is_left_open(tmp_path, recwarn):
    csi = load_splits(SMALL_DATA).train[:150]
    csi = csi / torch.linalg.vector_norm(csi, dim=(1, 2, 3), keepdim=True)
    np.save(tmp_path / "h.npy", csi.numpy())
    data = {"train": [str(tmp_path / "h.npy")], "layout": "sample,subcarrier,rx,tx"}
    data |= {"validation_fraction": 0}
    verdict = brcl.pretrain(tmp_path / "run", data=data, train=TWO_STEPS, model=SPECTRUM).verdict
    unknown = {key for key, value in verdict.items() if value is None}
    assert unknown == {"trained", "untrained", "guessing", "follows_gain"}


def test_the_command_prints_it_and_spectrum_brings_its_recipe(command):
    done = command("pretrain", "model=spectrum", *SMALL_OVERRIDES, "train.steps=2", "out=run")
    assert "The validation gain ratio is" in done.out + done.err
    train = brcl.pretrain(
        "run", data=SMALL_DATA, model=SPECTRUM, train={"steps": 2, "batch_size": 16}
    ).config["train"]
    assert (train["steps"], train["batch_size"], train["learning_rate"]) == (2, 16, 0.005)
