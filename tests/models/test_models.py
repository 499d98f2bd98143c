from itertools import product

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import brcl
from brcl._core.seeding import seeded
from brcl.descriptors import GainStats
from brcl.models import Encoder
from brcl.models.cnn import RowConvolution
from tests.samples import random_csi, same_weights

ARCHITECTURES = ["cnn", "transformer"]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_encoders_have_three_million_parameters_and_256_outputs(architecture):
    encoder = Encoder((32, 4, 32), architecture=architecture)
    assert 2.9e6 < sum(p.numel() for p in encoder.parameters()) < 3.2e6
    assert encoder(random_csi(2, 32, 4, 32)).shape == (2, 256)


def test_the_cnn_has_16_layers_and_every_weight_gets_gradient():
    csi = random_csi(48, 32, 4, 32)
    with seeded("cnn"):
        encoder = Encoder((32, 4, 32))
    encoder.transform.fit(GainStats.fit(csi))
    assert sum(isinstance(m, nn.Conv2d | nn.Linear) for m in encoder.modules()) == 16
    encoder(csi).square().sum().backward()
    assert all(p.grad.ne(0).all() for p in encoder.parameters())


@pytest.mark.parametrize("order", [torch.channels_last, torch.contiguous_format], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_row_convolution_is_a_convolution(dtype, order):
    for stride, length, count in product((1, 2), (2, 3, 5), (1, 2, 3000)):
        with seeded("row"):
            layer = RowConvolution(4, 6, (1, 3), stride, (0, 1), bias=False)
            layer.to(dtype=dtype, memory_format=order)
            x = torch.randn(count, 4, 1, length, dtype=dtype, requires_grad=True)
        outputs = layer(x), nn.Conv2d.forward(layer, x)
        assert_close(*outputs)
        assert_close(*(torch.autograd.grad(y.square().mean(), (x, layer.weight)) for y in outputs))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 32), (13, 3, 1), (50, 2, 37)])
def test_any_shape(architecture, shape):
    u = Encoder(shape, architecture=architecture)(random_csi(3, *shape))
    assert u.shape == (3, 256)
    assert u.isfinite().all()


def test_the_encoder_sees_the_gain_but_not_its_unit():
    csi, encoder = random_csi(5, 4, 2, 8), Encoder((4, 2, 8)).eval()
    encoder.transform.fit(GainStats.fit(csi))
    u = encoder(csi)
    assert not torch.allclose(encoder(3 * csi), u, atol=1e-4)
    encoder.transform.fit(GainStats.fit(1e-10 * csi))
    assert_close(encoder(1e-10 * csi), u, rtol=1e-3, atol=1e-5)


def test_a_loaded_encoder_is_the_same_alone_in_a_batch_and_twice(small_run):
    encoder, csi = brcl.load_encoder(small_run.folder), 1e-6 * random_csi(5, 4, 2, 8)
    assert not encoder.training
    assert torch.equal(encoder(csi), encoder(csi))
    assert_close(encoder(csi[3:4]), encoder(csi)[3:4], rtol=1e-4, atol=1e-5)
    assert same_weights(encoder, brcl.load_encoder(small_run.folder / "encoder.safetensors"))


def test_another_shape_is_refused_with_both_shapes(small_run):
    with pytest.raises(brcl.BRCLError, match=r"\(4, 2, 8\).*\(3, 2, 5\)"):
        small_run.encoder()(random_csi(7, 3, 2, 5))


def test_gradients_reach_the_csi_through_the_transform():
    csi = random_csi(2, 2, 2, 3, spread_db=0).to(torch.complex128).requires_grad_()
    transform = Encoder((2, 2, 3)).double().transform
    transform.gain_scale.fill_(0.01)
    assert torch.autograd.gradcheck(transform, csi)


def test_an_untrained_transformer_gives_the_same_without_its_idle_layers():
    csi, encoder = random_csi(3, 4, 2, 8), Encoder((4, 2, 8), architecture="transformer").eval()
    nn.init.normal_(encoder.backbone.layers[2].linear2.weight, std=0.1)
    expected = encoder(csi)
    encoder.backbone.skip_idle_layers()
    assert sum(isinstance(m, nn.TransformerEncoderLayer) for m in encoder.modules()) == 1
    assert_close(encoder(csi), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_layer_of_the_transformer_is_that_of_torch(dtype):
    with seeded("layer"):
        layer = Encoder((4, 2, 8), architecture="transformer").backbone.layers[0]
        for parameter in layer.parameters():
            nn.init.normal_(parameter, std=0.1)
        x = torch.randn(9, 16, 192, requires_grad=True)
    expected = nn.TransformerEncoderLayer.forward(layer, x)
    with torch.autocast("cpu", enabled=dtype == torch.bfloat16):
        found = layer(x)
    gradients = [torch.autograd.grad(y.square().sum(), x)[0] for y in (found, expected)]
    tolerance = 1e-5 if dtype == torch.float32 else 1e-2
    for one, other in ((found, expected), gradients):
        assert (one - other).norm() < tolerance * other.norm()


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_an_empty_batch_has_no_representations(architecture):
    encoder = Encoder((4, 2, 32), architecture=architecture).eval()
    assert encoder(random_csi(1, 4, 2, 32)[:0]).shape == (0, 256)
