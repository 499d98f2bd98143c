"""``model=spectrum``: its symmetries, its grid of angles, and the parts that it works with."""

import json
from dataclasses import replace

import pytest
import safetensors
import torch
from torch.testing import assert_close

import brcl
from brcl._core.seeding import seeded, stream
from brcl.augment import rotate_rx
from brcl.data import Panel, load_splits
from brcl.descriptors import GainStats
from brcl.models import Encoder, ModelConfig
from brcl.tasks import BeamSelection
from tests.samples import SMALL_DATA, SMALL_EVAL, SMALL_TRAIN, random_csi

SPECTRUM = ModelConfig(backbone="spectrum")
LINE, DUAL = Panel(1, 16), Panel(2, 4, 2)
each_array = pytest.mark.parametrize("panel", [LINE, DUAL], ids=["line", "dual-polarised"])


def built(panel, subcarriers=8, rx=3, config=SPECTRUM):
    csi = 1e-6 * random_csi(6, subcarriers, rx, panel.num_tx)
    with seeded("spectrum"):
        encoder = Encoder(csi.shape[1:], config, panel=panel)
    encoder.transform.fit(GainStats.fit(csi))
    return encoder.eval(), csi


@each_array
def test_a_common_phase_and_a_unitary_mixing_of_rx_change_nothing(panel):
    encoder, csi = built(panel)
    encoder, csi = encoder.double(), csi.to(torch.complex128)
    turns = torch.exp(1j * torch.arange(1, 7).double())[:, None, None, None]
    u = encoder(csi)
    assert_close(encoder(csi * turns), u, rtol=0, atol=1e-12)
    assert_close(encoder(rotate_rx(csi, stream(0))), u, rtol=0, atol=1e-12)
    not_unitary = csi * torch.tensor([1, 0.5, 1.3])[:, None]
    assert (encoder(not_unitary) - u).norm() > 1e-3 * u.norm()


@each_array
def test_it_keeps_the_gain_and_the_delay(panel):
    encoder, csi = built(panel)
    later = csi * torch.exp(-2j * torch.pi * torch.arange(8) / 8)[:, None, None]
    u = encoder(csi)
    for other in (2 * csi, later):
        assert (encoder(other) - u).norm() > 0.01 * u.norm()


@each_array
def test_steering_a_sample_rolls_its_output_over_the_angle_grid(panel):
    encoder, csi = built(panel)
    rows, columns, channels = encoder.angle_grid
    assert (rows, columns) == ((1, 32) if panel.is_line else (4, 8))
    assert encoder.num_angles == (32 if panel.is_line else None)
    turns = torch.arange(panel.rows)[:, None] / rows + 3 * torch.arange(panel.columns) / columns
    steered = (csi.unflatten(3, panel.shape) * torch.exp(2j * torch.pi * turns)).flatten(3)
    u, moved = (encoder(h).view(-1, rows, columns, channels) for h in (csi, steered))
    assert_close(moved, u.roll((1, 3), (1, 2)), rtol=1e-3, atol=1e-4)


def test_the_front_end_is_the_power_by_delay_and_angle():
    encoder, csi = built(DUAL)
    h = csi.to(torch.complex128)
    h = (h / h.abs().square().mean((1, 2, 3), True).sqrt()).unflatten(3, DUAL.shape)
    cells = torch.fft.fft2(torch.fft.ifft(h, dim=1), (4, 8)).abs().square().mean((2, 3)) / 8
    expected = torch.cat([cells.sum(1, True), cells.amax(1, True), cells[:, :6]], 1)
    assert_close(encoder.transform(csi)[0].square(), expected.float(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("panel", "subcarriers", "dim", "grid"),
    [
        (Panel(1, 1), 1, 256, (1, 1, 256)),
        (Panel(1, 2), 3, 256, (1, 4, 64)),
        (Panel(1, 13), 1, 256, (1, 32, 8)),
        (Panel(1, 200), 2, 256, (1, 128, 2)),
        (Panel(4, 1), 2, 256, (8, 1, 32)),
        (Panel(8, 8, 2), 2, 256, (8, 16, 2)),
        (Panel(1, 8), 2, 20, (1, 4, 5)),
        (Panel(1, 8), 2, 1, (1, 1, 1)),
    ],
)
def test_any_panel_and_dim_get_a_grid(panel, subcarriers, dim, grid):
    encoder, csi = built(panel, subcarriers, 1, replace(SPECTRUM, dim=dim))
    csi[0] = 0
    assert encoder.angle_grid == grid
    assert encoder(csi).shape == (6, dim)
    assert encoder(csi).isfinite().all()
    assert encoder(csi[:0]).shape == (0, dim)


def test_its_file_has_the_version_that_earlier_releases_refuse(tmp_path):
    encoder, csi = built(LINE)
    encoder.save(path := tmp_path / "encoder.safetensors")
    with safetensors.safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["brcl"])["format_version"] == 3
    assert torch.equal(brcl.load_encoder(path)(csi), encoder(csi))


@pytest.mark.parametrize(
    "parts",
    [
        *({"method": name} for name in ("ae_brcl", "ae", "simclr", "gramcc", "dbrcc")),
        {"observe": {"_target_": "pilots", "subcarriers": 2, "antennas": 4}},
        {"observe": {"_target_": "sweep", "beams": 4}},
    ],
    ids=str,
)
def test_it_trains_with_each_method_and_observation(tmp_path, recwarn, parts):
    model = {"backbone": "spectrum"}
    run = brcl.pretrain(tmp_path, data=SMALL_DATA, train=SMALL_TRAIN, model=model, **parts)
    assert run.encoder().architecture == "spectrum"
    assert not recwarn.list


@pytest.mark.filterwarnings("ignore:The control")
def test_the_angular_head_reads_it_from_a_few_labels(tmp_path):
    run = brcl.pretrain(tmp_path, data=SMALL_DATA, train=SMALL_TRAIN, model=SPECTRUM)
    angular = BeamSelection(head="angular")
    config = replace(SMALL_EVAL, tasks=["beam"], label_fractions=[0.05], controls=[], beam=angular)
    assert brcl.evaluate(run, config=config).value.item() > 0.9


def test_init_takes_its_network_and_a_predictor_with_it_has_a_new_version(tmp_path):
    first = brcl.pretrain(tmp_path / "a", data=SMALL_DATA, train=SMALL_TRAIN, model=SPECTRUM)
    run = brcl.pretrain(tmp_path / "b", data=SMALL_DATA, train={"steps": 1}, init=first)
    assert (run.encoder().architecture, run.config["train"]["batch_size"]) == ("spectrum", 128)
    csi = load_splits(SMALL_DATA).train[:30]
    fitted = brcl.fit(csi, csi.flatten(1).norm(dim=1).log(), encoder=run, features="encoder")
    fitted.save(path := tmp_path / "predictor.safetensors")
    with safetensors.safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["brcl_predictor"])["format_version"] == 4
    assert_close(brcl.load_predictor(path).scores(csi), fitted.scores(csi))


def test_the_antenna_domain_is_warned_of_on_whole_csi():
    with pytest.warns(UserWarning, match="model.domain=beam"):
        Encoder.for_data(random_csi(4, 2, 2, 8), replace(SPECTRUM, domain="antenna"))
