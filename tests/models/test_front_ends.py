"""Front ends of one's own, and encoders for one's own loop."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import brcl
from brcl.data import Panel, open_csi
from brcl.models import Encoder, FrontEnd, ModelConfig
from tests.samples import SMALL_DATA, SMALL_TRAIN, random_csi


class Magnitudes(FrontEnd):
    """It has a weight of its own."""

    def __init__(self, shape, beam_domain, panel):
        super().__init__(shape, beam_domain, panel)
        self.weight = nn.Parameter(torch.ones(shape.num_tx))

    def features(self, csi):
        return torch.fft.fft(csi * self.weight).abs().mean((1, 2))


class OnMagnitudes(nn.Module):
    input_transform = Magnitudes

    def __init__(self, shape, dim):
        super().__init__()
        self.layer = nn.Linear(shape.num_tx + 1, dim)

    def forward(self, magnitudes, gain):
        return self.layer(torch.cat([magnitudes, gain], 1))


def at_unit_power(csi):
    return csi / csi.abs().square().mean((1, 2, 3), True).sqrt()


def test_an_own_front_end_is_trained_saved_and_handed_on_by_init(tmp_path):
    keys = {"data": SMALL_DATA, "model": {"backbone": OnMagnitudes}}
    run = brcl.pretrain(tmp_path / "first", "simclr", train=SMALL_TRAIN, **keys)
    trained = run.encoder().transform
    assert trained.gain_scale > 0
    assert (trained.weight - 1).abs().max() > 1e-3
    still = {"steps": 1, "batch_size": 16, "learning_rate": 1e-9}
    second = brcl.pretrain(tmp_path / "second", init=run, train=still, **keys)
    assert_close(second.encoder().transform.weight, trained.weight)


@pytest.mark.parametrize("front_end", [nn.Flatten, nn.Flatten(), abs], ids=str)
def test_a_front_end_that_is_a_plain_module_is_told_its_base_class(tmp_path, front_end):
    backbone = type("Plain", (OnMagnitudes,), {"input_transform": front_end})
    with pytest.raises(brcl.BRCLError, match=r"subclass of brcl\.models\.FrontEnd"):
        brcl.pretrain(tmp_path, data=SMALL_DATA, train=SMALL_TRAIN, model={"backbone": backbone})


def test_the_base_class_hands_on_the_complex_csi():
    csi = random_csi(3, 4, 2, 8)
    found, gain = FrontEnd(csi.shape[1:], True, Panel(1, 8)).eval()(1e-20 * csi)
    assert_close(found, at_unit_power(csi))
    assert gain.shape == (3, 1)


@pytest.mark.parametrize("domain", ["beam", "antenna"])
@pytest.mark.parametrize("panel", [Panel(1, 8), Panel(2, 2, 2)], ids=str)
def test_one_call_gives_the_csi_of_an_image_back(panel, domain):
    csi = random_csi(3, 4, 3, 8)
    transform = Encoder(csi.shape[1:], ModelConfig(domain), panel=panel).eval().transform
    assert_close(transform.to_csi(transform(csi)[0]), at_unit_power(csi))


@pytest.mark.parametrize("backbone", ["cnn", "spectrum"])
def test_an_encoder_for_some_data_sees_its_gain_and_its_panel(recwarn, backbone):
    csi, config = 1e-7 * random_csi(8, 4, 2, 8), ModelConfig(backbone=backbone)
    encoder = Encoder.for_data(csi, config)
    encoder(csi).sum().backward()
    u = encoder.eval()(csi)
    assert (encoder(100 * csi) - u).norm() > 1e-3 * u.norm()
    assert not recwarn.list
    data = open_csi(csi, layout="sample,subcarrier,rx,tx_row:2*tx_column")
    assert Encoder.for_data(data, config).panel == Panel(2, 4)


def test_an_encoder_from_a_shape_alone_warns_once_until_it_has_a_scale(recwarn):
    csi = random_csi(8, 4, 2, 8)
    blind, loaded = Encoder(csi.shape[1:]), Encoder(csi.shape[1:])
    with pytest.warns(UserWarning, match=r"blind to the gain.*Encoder\.for_data"):
        blind(csi)
    blind(csi)
    loaded.load_state_dict(Encoder.for_data(csi).state_dict())
    loaded(csi)
    assert not recwarn.list
