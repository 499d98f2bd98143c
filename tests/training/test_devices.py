"""What a GPU would meet, as far as a CPU can show it."""

import copy
import threading
from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch
from lightning_fabric import Fabric
from lightning_fabric.plugins import MixedPrecision
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import brcl
from brcl import BRCLError
from brcl._core.seeding import seeded, stream
from brcl.augment import Augment, rotate_rx
from brcl.beamforming import effective_channels
from brcl.data import load_splits
from brcl.data.observations.observation import Observation
from brcl.descriptors import GainStats, beam_response_distance
from brcl.methods import METHODS
from brcl.models import ModelConfig
from brcl.models.cnn import ResidualBlock, _pooled
from brcl.runs.checkpoint import load_checkpoint
from brcl.training.batches import Batches
from brcl.training.loop import Trainer
from brcl.training.pretraining import build_method
from tests.samples import SMALL_DATA, SMALL_TRAIN, random_csi
from tests.training.test_training import before_step, pretrain

OBSERVED = {
    "pilots": {"_target_": "pilots", "antennas": 4},
    "sweep": {"_target_": "sweep", "beams": 4},
}


def beside_a_twin():
    """Stands in for ``torch.distributed``, with a second process that has the same tensors."""

    def all_gather(parts, local):
        for part in parts:
            part.copy_(local)

    return Mock(all_gather=all_gather, get_world_size=lambda: 2, get_rank=lambda: 0)


@pytest.mark.parametrize("name", [*METHODS, "any_array", "cached", *OBSERVED])
def test_a_step_never_waits_for_the_device(gpu, monkeypatch, name):
    monkeypatch.setattr("brcl.distributed.dist", beside_a_twin())  # one device does less
    data = replace(
        SMALL_DATA, train=["bundled/site"], cache="exact" if name == "cached" else "none"
    )
    splits, any_array = load_splits(data), name == "any_array"
    observation = Observation.fitted(OBSERVED[name], splits.train) if name in OBSERVED else None
    method = build_method(
        METHODS.get(name, METHODS["brcl"]),
        {},
        splits,
        ModelConfig(any_array=any_array),
        splits.gain_stats(),
        0,
        observation,
    )
    augment = Augment(
        rx_unitary=True, orientation=name != "cached", timing_shift=0.5, random_system=any_array
    )
    batches = Batches(splits, data, augment, 8, 0, 1, any_array, observation=observation)
    stagers, stage = [], Batches._stage
    monkeypatch.setattr(
        Batches, "_stage", lambda *a: stagers.append(threading.get_ident()) or stage(*a)
    )
    trainer = Trainer(Fabric(accelerator="cuda", devices=1), method, batches, SMALL_TRAIN)
    gpu.waits.clear()
    losses = [trainer.step(step)["loss"] for step in range(2)]
    uploads = gpu.uploads
    losses.append(trainer.step(2)["loss"])
    assert name not in OBSERVED or gpu.uploads - uploads == 1  # the paths of the batch
    batches.close()
    assert gpu.waits == []
    assert all(loss.is_cuda for loss in losses)
    assert stagers.count(threading.get_ident()) == 1  # all later batches were gathered ahead


class Launches(TorchDispatchMode):
    """Counts the operations that are no views, and finds the largest result."""

    count = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view and isinstance(result, torch.Tensor):
            self.count, self.largest = self.count + 1, max(self.largest, result.nbytes)
        return result


@pytest.mark.parametrize(
    "shape",
    [
        (256, 32, 4, 32),
        (256, 256, 1, 32),
        (256, 1024, 1, 64),
        (256, 1024, 2, 64),
        (256, 32, 4, 256),
        (2048, 32, 1, 32),
        (2048, 32, 4, 32),
        (1024, 64, 1, 256),
    ],
    ids=str,
)
def test_the_distance_takes_under_100_launches_and_bounded_memory(shape):
    csi = torch.empty(shape, dtype=torch.complex64, device="meta")
    stats = GainStats(torch.ones(shape[1]), torch.ones(shape[1]), torch.ones(())).to("meta")
    with Launches() as launches:
        beam_response_distance(csi, stats)
    assert launches.count < 100
    assert launches.largest <= 2**29


@pytest.mark.parametrize("shape", [(3, 5, 1, 16), (9, 3, 2, 4)])
def test_the_distance_is_the_same_on_the_device(gpu, shape):
    csi = random_csi(*shape)
    stats = GainStats.fit(csi)
    assert_close(
        beam_response_distance(csi.cuda(), stats).cpu(), beam_response_distance(csi, stats)
    )


def test_eigh_gets_few_matrices_at_once_and_qr_is_not_used(monkeypatch):
    sizes, eigh, csi = [], torch.linalg.eigh, random_csi(1100, 32, 2, 3)
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda x: sizes.append(x[..., 0, 0].numel()) or eigh(x)
    )
    assert_close(effective_channels(csi)[-3:], effective_channels(csi[-3:]))
    assert max(sizes) < 32_000 < sum(sizes)

    q, r = torch.linalg.qr(torch.randn(5, 4, 4, dtype=torch.complex64, generator=stream(0)))
    monkeypatch.delattr(torch.linalg, "qr")
    turned = rotate_rx(torch.eye(4, dtype=torch.complex64).expand(5, 1, 4, 4), stream(0))
    assert_close(turned[:, 0], q * r.diagonal(dim1=1, dim2=2).sgn()[:, None])


@pytest.mark.parametrize("fault", [None, lambda v: v.mul_(1.1), lambda v: v.copy_(v.flip(-1))])
def test_a_wrong_eigh_on_the_device_is_caught_and_a_right_one_is_used(gpu, monkeypatch, fault):
    csi, eigh, on_device = random_csi(5, 2, 3, 4), torch.linalg.eigh, []
    expected = effective_channels(csi)

    def solver(matrices):
        result = eigh(matrices)
        on_device.append(matrices.is_cuda)
        if fault and matrices.is_cuda:
            fault(result.eigenvectors[3])
        return result

    monkeypatch.setattr(torch.linalg, "eigh", solver)
    assert_close(effective_channels(csi.cuda()).cpu(), expected)
    assert on_device == ([True, False] if fault else [True])


@pytest.mark.parametrize("size", [(1, 3), (3, 5), (4, 6), (2, 3)])
def test_pooling_is_that_of_the_stored_encoders(size):
    x, window = torch.randn(2, 3, *size), (min(2, size[0]), 2)
    assert_close(_pooled(x, window), torch.nn.functional.avg_pool2d(x, window, ceil_mode=True))


def test_compiled_gradients_equal_eager_ones_on_odd_and_even_maps():
    with seeded("blocks"):
        blocks = torch.nn.Sequential(
            *(ResidualBlock(4, 4, size, 2) for size in ((4, 12), (2, 6), (1, 3)))
        )
        x, weights = torch.randn(3, 4, 4, 12), torch.randn(3, 4, 1, 2)
    for block in blocks:
        block.body[-1].weight.data.zero_()  # leaves the shortcuts, where the fault lay
    gradients = []
    for module in (copy.deepcopy(blocks), torch.compile(blocks)):
        own = x.clone().requires_grad_()
        gradients += torch.autograd.grad((module.eval()(own) * weights).sum(), own)
    assert_close(*gradients)


@pytest.fixture
def float16(monkeypatch):
    """Fabric would use bfloat16 on a CPU, which needs no scaler."""

    def make(train):
        if train.precision != "16-mixed":
            return Fabric(accelerator="cpu")
        plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=16))
        return Fabric(accelerator="cpu", plugins=[plugin])

    monkeypatch.setattr("brcl.training.pretraining.make_fabric", make)
    monkeypatch.setattr("brcl.training.loop.PATIENCE", 3)
    return replace(SMALL_TRAIN, precision="16-mixed", batch_size=4, steps=6, checkpoint_every=2)


def overflow_at(monkeypatch, steps):
    at = Batches.at

    def overflowing(batches, step, *args):
        batch = at(batches, step, *args)
        batch.views = (
            (lambda count: torch.inf * batch.csi.repeat(count, 1, 1, 1))
            if step in steps
            else batch.views
        )
        return batch

    monkeypatch.setattr(Batches, "at", overflowing)


def test_one_overflow_is_skipped(tmp_path, monkeypatch, float16):
    overflow_at(monkeypatch, [1, 4])
    run = pretrain(tmp_path, train=float16)
    assert run.log().loss.notna().all()
    assert all(value.isfinite().all() for value in run.encoder().state_dict().values())
    assert load_checkpoint(tmp_path)["optimizer"]["state"][0]["step"] == 4


def test_a_lasting_nan_stops_the_run_which_goes_on_in_another_precision(
    tmp_path, monkeypatch, float16
):
    with monkeypatch.context() as patch, pytest.raises(BRCLError, match=r"NaN.*train\.precision"):
        overflow_at(patch, range(2, 6))
        pretrain(tmp_path, train=float16)
    before_step(monkeypatch, 0, lambda _: pytest.fail("started again"))
    run = pretrain(tmp_path, train=replace(float16, precision="32-true"))
    assert all(value.isfinite().all() for value in run.encoder().state_dict().values())
    assert run.config["train"]["precision"] == "32-true"


def test_loading_an_encoder_seeds_no_generator_of_the_caller(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda _: pytest.fail("the seed is replaced"))
    state = torch.get_rng_state()
    brcl.load_encoder("bundled")
    assert torch.equal(torch.get_rng_state(), state)
