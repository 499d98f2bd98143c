from dataclasses import replace

import pytest
import torch
from lightning_fabric import Fabric
from torch.testing import assert_close

from brcl._core.seeding import seeded, stream
from brcl.augment import Augment, add_noise
from brcl.data import load_splits
from brcl.descriptors import GainStats
from brcl.methods import METHODS, Batch
from brcl.models import ModelConfig
from brcl.training.batches import Batches
from brcl.training.loop import Trainer, make_optimizer
from brcl.training.pretraining import build_method
from tests import reference
from tests.samples import SMALL_DATA, SMALL_TRAIN

each_method = pytest.mark.parametrize("name", METHODS)


@pytest.fixture(scope="module")
def splits():
    return load_splits(SMALL_DATA)


def build(name, splits, **settings):
    stats = GainStats.fit(splits.train[:30])
    return build_method(METHODS[name], settings, splits, ModelConfig(), stats, seed=0)


class Case:
    """A method on six samples, with the parts of its objective worked out apart from it."""

    def __init__(self, name, splits, **settings):
        self.method, self.csi = build(name, splits, **settings).eval(), splits.train[:6]
        with seeded("noise"), torch.no_grad():  # no layer is left at zero
            for weight in self.method.parameters():
                weight += 0.02 * torch.randn_like(weight)
        self.encoder, self.generator = self.method.encoder, stream(0)
        self.d_shape, self.d_br = reference.distances(self.csi, splits.train[:30], 0.5)
        self.loss = self.method(Batch(self.csi, stream(0), Augment()))["loss"]

    def check(self, expected):
        assert_close(self.loss, expected, check_dtype=False, rtol=2e-4, atol=0)

    def contrastive(self):
        views = Augment().views(self.csi, self.generator, 2)
        z = [self.method.head(self.encoder(view)) for view in (views[:6], views[6:])]
        return reference.losses(*z, reference.targets(self.d_br, 16, 0.05), 0.2)

    def reconstruction(self):
        parts = self.method.decoder(self.encoder(self.csi)).unflatten(1, (2, 2))
        beams = torch.complex(parts[:, :, 0], parts[:, :, 1]).transpose(1, 2) / 64**0.5
        estimate = torch.fft.ifft(beams, norm="ortho")
        errors = [(e - x / x.norm()).norm() ** 2 for e, x in zip(estimate, self.csi, strict=True)]
        return sum(errors) / 6

    def masked(self, csi, jitter=0):
        """The patches are 1 subcarrier by 2 beams: 16 in all, of which 4 are visible."""
        gain = self.encoder.transform(csi)[1]
        if jitter:
            gain = gain + jitter * torch.randn(6, 1, generator=self.generator)
        order = torch.rand(6, 16, generator=self.generator).argsort(1)
        beams = torch.fft.fft(csi, norm="ortho")
        beams = beams / beams.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
        patches = torch.view_as_real(beams.transpose(2, 3).contiguous()).reshape(6, 16, 8)
        hidden = torch.stack([patches[i, order[i, 4:]] for i in range(6)])
        blanked = patches.scatter(1, order[:, 4:, None].expand(-1, -1, 8), 0)  # they cannot leak
        tokens = self.encoder.backbone.tokens(blanked, gain, order[:, :4])
        error = self.method.decoder(tokens, order[:, :4], order[:, 4:]) - hidden
        return error.square().sum() / (6 * 12 * 4), tokens


def test_brcl_objective(splits):
    case = Case("brcl", splits)
    instance, relational = case.contrastive()
    case.check(0.1 * instance + 0.9 * relational)


def test_ae_brcl_objective(splits):
    case = Case("ae_brcl", splits)
    instance, relational = case.contrastive()
    case.check(0.1 * instance + 0.9 * relational + 0.5 * case.reconstruction())


def test_simclr_objective(splits):
    case = Case("simclr", splits)
    case.check(case.contrastive()[0])


def test_ae_objective(splits):
    case = Case("ae", splits)
    case.check(case.reconstruction())


def test_mae_objective(splits):
    case = Case("mae", splits)
    case.check(case.masked(case.csi)[0])


def test_contrawimae_objective(splits):
    case = Case("contrawimae", splits)
    reconstruction, clean = case.masked(case.csi)
    noisy = case.masked(add_noise(case.csi, (5, 40), case.generator), jitter=1)[1]
    z = [case.method.head(tokens.mean(1)) for tokens in (clean, noisy)]
    case.check(0.9 * reconstruction + 0.1 * reference.nt_xent(*z, 0.2))


def test_gramcc_objective(splits):
    case = Case("gramcc", splits)
    case.check(reference.charting(case.encoder(case.csi), case.d_shape.sqrt()))


def test_dbrcc_objective(splits):
    case = Case("dbrcc", splits)
    case.check(reference.charting(case.encoder(case.csi), case.d_br.sqrt()))


def trained_loss(name, splits, blind):
    """The loss on new samples after a short run. A blind encoder reads noise in their place."""
    method, unseen = build(name, splits), splits.test[0][:128]
    generator = stream("blind")

    def noise(_, inputs):
        return tuple(torch.randn(x.shape, generator=generator) for x in inputs)

    if blind:
        backbone = method.encoder.backbone
        (
            backbone.embed if method.architecture == "transformer" else backbone
        ).register_forward_pre_hook(noise)
    steps = 150 if method.architecture == "transformer" else 60
    train = replace(SMALL_TRAIN, steps=steps, learning_rate=1e-3)
    batches = Batches(splits, SMALL_DATA, Augment(), 32, seed=0)
    trainer = Trainer(Fabric(accelerator="cpu"), method, batches, train)
    for step in range(steps):
        trainer.step(step)
    return method(Batch(unseen, stream(0), Augment()))["loss"].item()


@each_method
def test_it_learns_what_an_encoder_blind_to_its_input_cannot(name, splits):
    assert trained_loss(name, splits, blind=False) < 0.9 * trained_loss(name, splits, blind=True)


def test_the_gain_alone_does_not_find_the_positive_of_contrawimae(splits):
    def found(**settings):
        method, gains = build("contrawimae", splits, **settings), []
        method.network.embed.register_forward_pre_hook(lambda _, x: gains.append(x[0][:, 0, -1:]))
        method(Batch(splits.train[:64], stream(0), Augment()))
        return (torch.cdist(*gains).argmin(1) == torch.arange(64)).float().mean()

    assert found() < 0.15 < 0.5 < found(gain_jitter=0)


def one_step(name, splits, device, dtype=None):
    method = build(name, splits).to(device)
    batches = Batches(splits, SMALL_DATA, Augment(rx_unitary=True, orientation=True), 8, seed=0)
    with torch.autocast("cuda" if device == "cuda" else "cpu", dtype, enabled=bool(dtype)):
        loss = method(batches.at(0, torch.device(device)))["loss"]
    loss.backward()
    make_optimizer(method, SMALL_TRAIN).step()
    assert {p.grad.device.type for p in method.parameters()} == {device}
    return loss


@each_method
def test_a_step_runs_on_the_meta_device(name, splits):
    assert one_step(name, splits, "meta").is_meta


@each_method
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_a_bf16_step_is_close_to_float32(name, splits, device):
    half = one_step(name, splits, device, torch.bfloat16)
    assert_close(half, one_step(name, splits, device), rtol=0.1, atol=0)
