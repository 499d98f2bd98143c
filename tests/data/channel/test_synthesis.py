import pytest
import torch
from torch.testing import assert_close

from brcl.data import System
from brcl.data.channel.synthesis import AMPLITUDE, DELAY_S, synthesize
from tests import reference
from tests.samples import SMALL_SYSTEM

FEW, MANY = [1, 20, 0, 2, 3, 1, 0], [20, 9, 0, 14]  # paths of each link


def random_paths(counts):
    """Paths in random slots out of 20, so that padding also lies between them."""
    generator = torch.Generator().manual_seed(0)
    paths = 0.1 + 3 * torch.rand(len(counts), 20, 8, generator=generator)
    paths[..., DELAY_S] *= 1e-6
    for link, count in zip(paths, counts, strict=True):
        link[torch.randperm(20, generator=generator)[count:], AMPLITUDE] = 0
    return paths


@pytest.mark.parametrize("counts", [FEW, MANY, [1], [0, 0]], ids=str)
@pytest.mark.parametrize("shape", [(32, 4, 32), (1, 1, 1), (1, 3, 1), (5, 1, 7)], ids=str)
def test_channels_equal_the_float64_sum(shape, counts):
    paths = random_paths(counts)
    csi = synthesize(paths, System(num_subcarriers=shape[0], num_rx=shape[1], num_tx=shape[2]))
    expected = torch.stack([reference.channel(link, *shape) for link in paths])
    assert csi.is_contiguous()
    assert_close(csi, expected.to(torch.complex64), rtol=0, atol=2e-5 * expected.abs().max().item())


def test_no_links_give_an_empty_batch():
    assert synthesize(random_paths([]), SMALL_SYSTEM).shape == (0, *SMALL_SYSTEM.shape)


def test_autocast_changes_nothing():
    for paths in map(random_paths, (FEW, MANY)):
        with torch.autocast("cpu", torch.bfloat16):
            csi = synthesize(paths, SMALL_SYSTEM)
        assert torch.equal(csi, synthesize(paths, SMALL_SYSTEM))


def test_gradients_reach_the_paths():
    ours, theirs = (random_paths(FEW).requires_grad_() for _ in range(2))
    synthesize(ours, SMALL_SYSTEM).real.sum().backward()
    sum(reference.channel(link, *SMALL_SYSTEM.shape).real.sum() for link in theirs).backward()
    scale = theirs.grad.abs().amax((0, 1)).clamp_min(1)  # the columns have different units
    assert_close(ours.grad / scale, theirs.grad / scale)


@pytest.mark.cuda
def test_cuda_gives_the_channels_of_the_cpu():
    paths = random_paths(FEW)
    on_gpu = synthesize(paths.cuda(), System()).cpu()
    assert_close(on_gpu, synthesize(paths, System()), rtol=0, atol=1e-4)
