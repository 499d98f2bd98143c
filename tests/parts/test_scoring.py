"""Own tasks, controls and observations in ``evaluate``."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import brcl
from brcl import BRCLError
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data import load_splits
from brcl.evaluation.benchmark import Benchmark
from brcl.evaluation.contenders import named_controls
from brcl.tasks import BeamSelection, EvalConfig, SampleTask
from brcl.tasks.heads.linear import fit_ridge
from tests.samples import SMALL_DATA, SMALL_EVAL, SMALL_TRAIN, same_weights

ALL_LABELS = replace(SMALL_EVAL, label_fractions=[1.0], beam=BeamSelection())


def shares(csi):
    power = torch.fft.fft(csi / csi.abs().amax((1, 2, 3), True)).abs().square().sum((1, 2))
    return power / power.sum(1, keepdim=True)


class Shares(nn.Module):
    def forward(self, csi):
        return shares(csi)


class Centre(SampleTask):
    name = "centre"

    def label(self, csi):  # linear in the shares, far from zero, and in two columns
        return 1000 + 50 * shares(csi)[:, :2]


class Side(SampleTask):
    name = "side"

    def label(self, csi):
        return torch.where(shares(csi)[:, :4].sum(1) > 0.5, 70, -3)


def scores(encoder, data=SMALL_DATA, observe=None, **keys):
    table = brcl.evaluate(encoder, data, replace(ALL_LABELS, **keys), observe=observe)
    return table.groupby(["task", "method"], sort=False).value.first()  # the main score


def test_classes_and_values_are_learnt_beside_the_constant_answer():
    found = scores(Shares(), tasks=[Centre, Side()], controls=["constant", shares])
    splits = load_splits(SMALL_DATA)
    train, test = splits.train[:], splits.test[0][:]
    median, mode = Centre().label(train).median(0).values, Side().label(train).mode().values
    errors, right = (Centre().label(test) - median).norm(dim=1), Side().label(test) == mode
    assert found["centre", "constant"] == pytest.approx(errors.mean().item(), rel=1e-4)
    assert found["side", "constant"] == pytest.approx(right.float().mean().item())
    assert found["centre", "Shares"] < 0.01 and found["side", "Shares"] > 0.95
    assert found["side", "shares"] == found["side", "Shares"]


def test_a_sample_task_trains_a_deeper_head_and_a_whole_network():
    class Deep(Centre):
        def network(self, dim, outputs):
            return nn.Sequential(nn.Linear(dim, 16), nn.GELU(), nn.Linear(16, outputs))

    found = scores(Shares(), tasks=[Deep], controls=["constant", "supervised"])["centre"]
    assert found["Shares"] < found["constant"] / 4
    assert found["supervised"] < 3 * found["constant"]  # in the labels' unit after two steps


def test_the_ridge_takes_the_penalty_that_a_loop_over_left_out_samples_takes():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(12, 8))
    y = x[:, :2] + generator.normal(size=(12, 2)) + 5

    def ridge(x, y, l2):
        centred = x - x.mean(0)
        weight = np.linalg.solve(centred.T @ centred + l2 * np.eye(8), centred.T @ y)
        return lambda new: (new - x.mean(0)) @ weight + y.mean(0)

    def error(l2):
        fits = (ridge(np.delete(x, i, 0), np.delete(y, i, 0), l2) for i in range(12))
        return sum(((fit(x[i]) - y[i]) ** 2).sum() for i, fit in enumerate(fits))

    best = min((10 ** (power / 2) for power in range(-6, 13)), key=error)
    layer, inputs = nn.Linear(8, 2), torch.tensor(x).float()
    fit_ridge(layer, inputs, torch.tensor(y).float())
    np.testing.assert_allclose(layer(inputs).detach(), ridge(x, y, best)(x), atol=1e-4)


def test_an_own_head_for_beams_trains():
    class Deep(BeamSelection):
        def head(self, dim, labelled):
            beams = labelled.inputs.shape.num_tx
            return nn.Sequential(nn.Linear(dim, 32), nn.ReLU(), nn.Linear(32, beams))

    assert scores(Shares(), tasks=["beam"], controls=[], beam=Deep()).item() > 0.9


def test_the_order_of_the_default_controls_means_nothing():
    splits, typed = load_splits(SMALL_DATA), EvalConfig().controls
    configs = (EvalConfig(controls=order, snr_db=[0]) for order in (typed, typed[::-1]))
    first, second = ({*named_controls(Benchmark(splits, config, 0), False)} for config in configs)
    assert first == second > {*typed, "sweep"}


def test_a_run_and_its_controls_are_scored_on_what_it_observes(mine):
    own = {
        "model": {"backbone": "mine.MLP"},
        "observe": {"_target_": "mine.FirstPorts", "count": 2},
    }
    run = brcl.pretrain("run", data=SMALL_DATA, train=SMALL_TRAIN, **own)

    def two_ports(csi):
        assert csi.shape[1:] == (4, 2, 2)
        return shares(csi)

    found = scores(run, tasks=["beam"], controls=["sweep", "untrained", "supervised", two_ports])
    test, codebook = load_splits(SMALL_DATA).test[0][:], dft_codebook(8)
    chosen = gain_ratios(test * (torch.arange(8) < 2), codebook).argmax(1, keepdim=True)
    expected = gain_ratios(test, codebook).gather(1, chosen).mean().item()
    assert found["beam", "sweep"] == pytest.approx(expected, abs=0.01) and expected < 0.95
    assert found["beam", "brcl"] == scores(run.encoder(), tasks=["beam"], controls=[]).item()


def test_untrained_is_the_network_that_the_run_began_with(mine):
    own = {"model": {"backbone": "mine.MLP"}, "observe": "mine.FirstPorts", "seed": 3}
    still = replace(SMALL_TRAIN, steps=1, learning_rate=1e-30)
    with pytest.warns(UserWarning, match="not changed any weight"):
        encoder = brcl.pretrain("run", data=SMALL_DATA, train=still, **own).encoder()
    benchmark = Benchmark(load_splits(SMALL_DATA, 3), ALL_LABELS, 3)
    assert same_weights(
        benchmark.untrained(encoder.config, encoder.architecture, encoder.observation), encoder
    )


def test_rules_are_left_out_without_an_estimate_and_noise_is_the_same_for_all():
    def noisy(csi, generator):
        return csi * torch.randn(csi.shape, generator=generator, dtype=csi.dtype)

    with pytest.warns(UserWarning, match="sweep is left out"):
        found = scores(Shares(), observe=noisy, tasks=["beam"], controls=["sweep", shares])["beam"]
    assert found.to_dict() == {"Shares": found["shares"], "shares": found["Shares"]}
    assert found["Shares"] < 0.6


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"tasks": [Shares]}, "SampleTask"),
        ({"tasks": [SampleTask]}, "needs a name"),
        ({"tasks": [Side, Side()]}, "Two tasks"),
        ({"tasks": [Side], "controls": ["sweeep"]}, "sweep, "),
        (
            {"tasks": [type("Flat", (Side,), {"label": lambda self, csi: csi.real.long()})]},
            "floats",
        ),
    ],
)
def test_a_wrong_task_or_control_is_named(keys, remedy):
    with pytest.raises(BRCLError, match=remedy):
        scores(Shares(), **keys)


def test_an_encoder_keeps_its_observation_as_a_control(mine):
    def half(csi, generator):
        return csi * (torch.arange(8) < 2)

    own = {"model": {"backbone": "mine.MLP"}, "observe": half}
    encoder = brcl.pretrain("run", data=SMALL_DATA, train=SMALL_TRAIN, **own).encoder()
    beside = scores(Shares(), tasks=["beam"], controls=[encoder])["beam", "encoder"]
    assert beside == scores(encoder, tasks=["beam"], controls=[]).item()
