"""Channel estimation: the filter against float64 and a closed form, and the task as it is used."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import brcl
from brcl import BRCLError
from brcl._core.csi import Shape
from brcl.data import DataConfig, Panel, System, open_csi
from brcl.data.observations.observation import Observation
from brcl.data.observations.pilots import Pilots
from brcl.tasks import Estimation, EvalConfig, JointTraining
from brcl.tasks.base import Examples, Received
from brcl.tasks.metrics import relative_error
from brcl.tasks.rules.estimators import ESTIMATORS
from brcl.tasks.rules.lmmse import Sounding, SpectrumFilter
from tests.samples import SMALL_TRAIN, random_csi

DATA = DataConfig(system=System(num_tx=8, num_rx=2, num_subcarriers=8), max_train=300, max_test=100)
PILOTS = {"_target_": "pilots", "subcarriers": 2, "antennas": 4, "snr_db": 5}
CONFIG = EvalConfig(["estimation"], [1], estimation=Estimation(max_steps=40), device="cpu")
SOUNDINGS = [
    Sounding(Shape(8, 2, 6), Panel(1, 6), [0, 3, 4], [0, 1, 4], 2.0),
    Sounding(Shape(4, 2, 12), Panel(2, 3, 2), [0, 1], [0, 2, 4, 6, 8, 10], 5.0),
    Sounding(Shape(4, 1, 8), Panel(2, 2, 2), [0, 1, 2, 3], [0, 3, 5], 1.0),
]


def measured(csi, sounding, noise=0.0):
    mask = torch.zeros(csi.shape[3]).index_fill(0, torch.tensor(sounding.antennas), 1)
    pilots = csi[:, sounding.subcarriers]
    return (pilots + math.sqrt(noise) * torch.randn_like(pilots)) * mask


def covariance(spectrum_filter, spectrum):
    """Of one rx antenna in float64, over (subcarrier, tx), and the places of the pilots in it."""
    sounding = spectrum_filter.sounding
    tones, steering = (
        x.cdouble().numpy() for x in (spectrum_filter.tones, spectrum_filter.steering)
    )
    total = 0
    for d, g in np.ndindex(*spectrum.shape):
        by_tx = np.kron(
            np.eye(sounding.panel.polarisations), np.outer(steering[:, g], steering[:, g].conj())
        )
        total = total + float(spectrum[d, g]) * np.kron(
            np.outer(tones[:, d], tones[:, d].conj()), by_tx
        )
    return total, [
        f * sounding.shape.num_tx + t for f in sounding.subcarriers for t in sounding.antennas
    ]


def filter_and_spectrum(sounding):
    spectrum_filter = SpectrumFilter(sounding, random_csi(20, *sounding.shape))
    spectrum = torch.rand(spectrum_filter.prior.shape) ** 20
    return spectrum_filter, spectrum / spectrum.sum()


@pytest.mark.parametrize("sounding", SOUNDINGS)
def test_the_filter_is_the_lmmse_of_its_spectrum_in_float64(sounding):
    spectrum_filter, spectrum = filter_and_spectrum(sounding)
    c, pilots = covariance(spectrum_filter, spectrum)
    weights = c[:, pilots] @ np.linalg.inv(
        c[np.ix_(pilots, pilots)] + sounding.noise * np.eye(len(pilots))
    )
    csi = random_csi(3, *sounding.shape, spread_db=0, seed=1)
    expected = csi.transpose(1, 2).flatten(2).numpy()[..., pilots] @ weights.T
    found = spectrum_filter(measured(csi, sounding), spectrum.expand(3, -1, -1))
    np.testing.assert_allclose(found.transpose(1, 2).flatten(2), expected, atol=1e-4)


@pytest.mark.parametrize("sounding", SOUNDINGS)
def test_the_gradient_through_the_filter_is_that_of_finite_differences(sounding):
    spectrum_filter, spectrum = filter_and_spectrum(sounding)
    csi, direction = random_csi(1, *sounding.shape, spread_db=0), torch.randn(spectrum.shape)

    def error(step):
        changed = spectrum * (step * direction).exp()
        return relative_error(spectrum_filter(measured(csi, sounding), changed[None]), csi)[0]

    (gradient,) = torch.autograd.grad(error(step := torch.zeros((), requires_grad=True)), step)
    assert gradient.item() == pytest.approx((error(0.02) - error(-0.02)).item() / 0.04, rel=0.02)


@pytest.mark.parametrize("sounding", SOUNDINGS[:2])
def test_gaussian_channels_of_known_covariance_get_the_closed_form_error(sounding):
    spectrum_filter, spectrum = filter_and_spectrum(sounding)
    c, pilots = covariance(spectrum_filter, spectrum)
    inverse = np.linalg.inv(c[np.ix_(pilots, pilots)] + sounding.noise * np.eye(len(pilots)))
    least = np.trace(c - c[:, pilots] @ inverse @ c[pilots]).real / len(c)
    root = torch.from_numpy(np.linalg.cholesky(c + 1e-9 * np.eye(len(c)))).to(torch.complex64)
    white = torch.randn(4000, sounding.shape.num_rx, len(c), dtype=torch.complex64)
    csi = (white @ root.T).unflatten(2, (sounding.shape.num_subcarriers, -1)).transpose(1, 2)
    y = measured(csi, sounding, sounding.noise)
    found = spectrum_filter(y, spectrum.expand(len(y), -1, -1))
    assert (found - csi).abs().square().mean() == pytest.approx(least, rel=0.03)
    learnt = ESTIMATORS["lmmse"](sounding, y, csi)(y)  # which is not told the covariance
    assert (learnt - csi).abs().square().mean() == pytest.approx(least, rel=0.06)


def test_least_squares_draws_straight_lines_between_the_pilots():
    sounding = SOUNDINGS[0]
    csi = (torch.arange(8.0)[:, None, None] + 1j * torch.arange(6.0)).expand(1, 8, 2, 6)
    found = ESTIMATORS["least_squares"](sounding, csi, csi)(measured(csi, sounding))
    torch.testing.assert_close(found, csi.real.clamp_max(4) + 1j * csi.imag.clamp_max(4))


@pytest.mark.parametrize("estimator", ["head", *ESTIMATORS])
def test_an_estimate_stays_when_the_clean_channel_changes_but_its_pilots_do_not(
    estimator, monkeypatch
):
    task, clean = Estimation(), open_csi("bundled/site", system=DATA.system)[::100]
    observation = Observation.fitted(PILOTS, open_csi(clean))
    pilots = open_csi(observation(clean, torch.manual_seed(0)))

    def examples(csi):
        plain = task.training_examples(open_csi(csi), None, "cpu")
        return replace(plain, received=Received(plain.inputs, pilots, None, observation))

    if estimator == "head":
        head, u = task.head(4, examples(clean)), torch.randn(len(clean), 1, 4)
        nn.init.normal_(head.network.weight)
        predict = lambda test: task.output(head, u, test)  # noqa: E731
    else:
        predict = task.tuned(estimator, examples(clean), "cpu")
    monkeypatch.setattr("brcl.tasks.estimation.relative_error", lambda estimate, _: estimate)
    assert torch.equal(predict(examples(clean)), predict(examples(1e3 * clean.flip(0))))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    model = {"backbone": "any_array", "dim": 128}
    return brcl.pretrain(
        tmp_path_factory.mktemp("pilots"), data=DATA, observe=PILOTS, model=model, train=SMALL_TRAIN
    )


def scores(*arguments, **keys):
    return brcl.evaluate(*arguments, **keys).set_index("method").value


def test_the_default_controls_are_the_rules_and_the_best_is_sparse_bayes(run):
    found = scores(run, config=replace(CONFIG, estimation=Estimation("angular", 0.03, 40)))
    assert list(found.index) == ["brcl", "untrained", *Estimation.rules]
    assert found["sparse_bayes"] < found["lmmse"] - 1 and found["lmmse"] < found["least_squares"]
    assert found["brcl"] < found["lmmse"] - 1 and found["estimate"] < -1


def test_noise_alone_on_a_dual_polarised_panel_with_every_protocol(tmp_path):
    csi = open_csi("bundled/site", system=replace(DATA.system, tx_rows=2))[::60]
    np.save(tmp_path / "h.npy", torch.stack([csi, 1j * csi], 3).numpy().reshape(-1, 8, 2, 2, 2, 4))
    data = DataConfig(
        [str(tmp_path / "h.npy")], layout="sample,subcarrier,rx,tx_pol,tx_row,tx_column"
    )
    controls, joint = ["supervised", "least_squares", "lmmse"], JointTraining(2, 8)
    few = {"estimation": Estimation(max_steps=2), "controls": controls, "joint": joint}
    encoder = brcl.pretrain(tmp_path / "run", data=data, model={"dim": 8}, train=SMALL_TRAIN)
    rows = brcl.evaluate(encoder, config=replace(CONFIG, snr_db=[10], finetune=True, **few))
    found = rows.set_index("method").value
    assert rows.protocol.tolist() == ["fine-tuned"] * 2 + ["frozen"] * 2
    assert found["least_squares"] == pytest.approx(-10, abs=0.3)  # the noisy CSI itself
    assert found.drop("least_squares").max() < -12


class Decoder(nn.Module):
    def __init__(self, dim, shape, start=0.0):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(start))

    def forward(self, u, observed):
        return self.weight * observed


class Power(nn.Module):
    def forward(self, csi):
        return csi.abs().mean((1, 2))


def test_an_own_head_gets_the_observation_and_learns():
    task = Estimation({"_target_": Decoder, "start": 1.0}, 0.05, 100)
    config = replace(CONFIG, estimation=task, controls=[], snr_db=[0])
    assert scores(Power(), DATA, config).item() == pytest.approx(-3, abs=0.2)  # half of it


@pytest.mark.parametrize(("observe", "remedy"), [(None, "snr_db="), ("sweep", "observe=pilots")])
def test_without_pilots_it_says_what_to_type(observe, remedy):
    with pytest.raises(BRCLError, match=remedy):
        brcl.evaluate(Power(), DATA, CONFIG, observe=observe)


def test_no_label_is_held_for_more_than_a_batch():
    examples = Estimation().training_examples(open_csi("bundled/site"), None, "cpu")
    assert isinstance(examples, Examples) and [x.ndim for x in examples.labels.values()] == [1]


def test_the_first_half_of_the_band_is_extrapolated():
    pilots = Pilots(subcarriers=[0, 1, 2, 3], antennas=8, snr_db=20)
    config = replace(CONFIG, controls=["sparse_bayes", "lmmse"], estimation=Estimation(max_steps=1))
    found = scores(Power(), DATA, config, observe=pilots)
    assert found.max() < -6  # zeros in the other half would give -3 dB


def test_clean_heads_change_what_a_head_learns_from_but_not_the_test():
    task = Estimation({"_target_": Decoder, "start": 0.5}, 0.05, 100)
    config = replace(CONFIG, estimation=task, controls=[], snr_db=[0], clean_heads=True)
    assert scores(Power(), DATA, config).item() == pytest.approx(0, abs=0.2)  # all of the noise
