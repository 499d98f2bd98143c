import math
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from brcl import BRCLError
from brcl.descriptors import GainStats, beam_response_distance
from brcl.losses import BRCLLoss, charting_loss, instance_loss, relational_loss, soft_targets
from tests import reference
from tests.samples import random_csi


def embeddings(n, dim=11):
    generator = torch.Generator().manual_seed(n)
    return [torch.randn(n, dim, generator=generator).requires_grad_() for _ in range(2)]


@pytest.mark.parametrize("scale", [1e-10, 1, 1e6])
def test_targets_losses_and_gradients_equal_the_equations(scale):
    csi, (z1, z2) = random_csi(9, 3, 2, 5, spread_db=6), embeddings(9)
    q = reference.targets(reference.distances(csi, csi, 0.4)[1], 4, 0.07)
    instance, relational = reference.losses(z1, z2, q, 0.3)
    expected = 0.2 * instance + 0.8 * relational

    stats = GainStats.fit(csi * scale)
    ours = soft_targets(beam_response_distance(csi * scale, stats, 0.4), 4, 0.07)
    loss = BRCLLoss(stats, alpha=0.8, lambda_g=0.4, k=4, tau_p=0.07, tau_z=0.3)(z1, z2, csi * scale)
    close = {"rtol": 1e-4, "atol": 5e-5, "check_dtype": False}
    assert_close(ours, q, **close)
    assert_close(instance_loss(z1, z2, 0.3), instance, **close)
    assert_close(relational_loss(z1, z2, ours, 0.3), relational, **close)
    assert_close(loss, expected, **close)
    assert_close(*(torch.autograd.grad(value, [z1, z2]) for value in (loss, expected)), **close)


def test_three_orthogonal_embeddings_by_hand():
    z = torch.eye(3)
    q = soft_targets(torch.tensor([[0, 1, 2], [1, 0, 1], [2, 1, 0.0]]), 2, 1 / math.log(3))
    assert_close(q, torch.tensor([[0, 0.75, 0.25], [0.5, 0, 0.5], [0.25, 0.75, 0]]))
    assert instance_loss(z, 5 * z, 0.5).item() == pytest.approx(math.log(1 + 2 / math.e**2))
    assert relational_loss(z, z, q, 0.5).item() == pytest.approx(math.log(2))


def test_the_order_of_samples_and_views_does_not_matter():
    csi, (z1, z2), order = random_csi(9, 3, 2, 5), embeddings(9), [3, 1, 4, 0, 5, 8, 2, 6, 7]
    loss = BRCLLoss(GainStats.fit(csi), k=3)
    assert_close(loss(z2[order], z1[order], csi[order]), loss(z1, z2, csi))


@pytest.mark.parametrize(
    "csi",
    [*(random_csi(n, 3, 2, 5) for n in (2, 3, 16, 17)), random_csi(1, 3, 2, 5).repeat(32, 1, 1, 1)],
    ids=["2", "3", "16", "17", "identical"],
)
def test_small_batches_and_duplicates(csi):
    n, stats, (z1, z2) = len(csi), GainStats.fit(csi), embeddings(len(csi))
    q = soft_targets(beam_response_distance(csi, stats), 16, tau_p=10)
    assert not q.diagonal().any()
    assert ((q > 0).sum(1) == min(16, n - 1)).all()
    assert_close(q.sum(1), torch.ones(n))
    loss = BRCLLoss(stats)(z1, z2, csi)
    assert all(value.isfinite().all() for value in (loss, *torch.autograd.grad(loss, [z1, z2])))


@pytest.mark.parametrize("far", [1e30, math.inf])
def test_huge_distances(far):
    q = soft_targets(torch.full((5, 5), far).fill_diagonal_(0))
    assert_close(q, (1 - torch.eye(5)) / 4)


def test_charting_has_finite_gradients_on_duplicates():
    u = torch.ones(4, 3, requires_grad=True)
    distance = torch.zeros(4, 4)
    distance[0, 1] = distance[1, 0] = 1
    assert torch.autograd.grad(charting_loss(u, distance), u)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_at_a_low_temperature(dtype):
    csi, (z1, z2) = random_csi(17, 3, 2, 5), embeddings(17)
    loss = BRCLLoss(GainStats.fit(csi), tau_z=0.01)
    with torch.autocast("cpu", dtype):
        half = loss(z1.to(dtype), z2.to(dtype), csi)
    assert_close(half, loss(z1, z2, csi), rtol=5e-3, atol=0)


@pytest.mark.parametrize("name", ["tau_p", "tau_z"])
@pytest.mark.parametrize("value", [0, -1, math.nan])
def test_a_temperature_must_be_positive(name, value):
    with pytest.raises(BRCLError, match=f"{name} must be above 0"):
        BRCLLoss(GainStats.fit(random_csi(2, 1, 1, 1)), **{name: value})


def test_a_batch_of_one_and_mismatched_batches_are_refused():
    csi = random_csi(4, 3, 2, 5)
    loss = BRCLLoss(GainStats.fit(csi))
    with pytest.raises(BRCLError, match="batches of 2 or more"):
        loss(*embeddings(1), csi[:1])
    with pytest.raises(BRCLError, match="from the same samples"):
        loss(*embeddings(3), csi)


def test_the_losses_import_only_torch():
    code = (
        "import sys, torch; before = set(sys.modules); import brcl, brcl.losses, brcl.descriptors;"
        "new = {name.split('.')[0] for name in set(sys.modules) - before};"
        "print(sorted(new - sys.stdlib_module_names - {'torch'}))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "['brcl']"
