import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from brcl import BRCLError
from brcl._core.seeding import stream
from brcl.augment import Augment, add_noise, random_mask, rotate_rx
from brcl.descriptors import gram_profile
from tests.samples import random_csi


def test_each_copy_has_its_own_snr_and_noise():
    csi = random_csi(200, 8, 4, 32, spread_db=60).to(torch.complex128)
    noise = (add_noise(csi, (0, 30), stream(0), 2).unflatten(0, (2, -1)) - csi).flatten(2)
    snr_db = 20 * (csi.flatten(1).norm(dim=1) / noise.norm(dim=2)).log10()
    assert stats.kstest(snr_db.flatten(), "uniform", (0, 30)).pvalue > 0.01
    assert snr_db.corrcoef()[0, 1].abs() < 0.25
    assert torch.linalg.vecdot(*noise / noise.norm(dim=2, keepdim=True)).abs().max() < 0.15


@pytest.mark.parametrize("snr_db", [None, (150, 150)])
def test_views_keep_the_order_of_the_batch_and_have_their_own_masks(snr_db):
    csi = random_csi(7, 16, 2, 16, spread_db=0)
    views = Augment(snr_db=snr_db).views(csi, stream(0), 2).unflatten(0, (2, 7))
    kept = views != 0
    assert_close(views, csi * kept, rtol=1e-4, atol=1e-5)
    assert (kept[0] != kept[1]).flatten(1).any(1).all()


def test_noise_has_the_snr_of_each_sample():
    csi = 1e-10 * random_csi(3, 32, 4, 64, spread_db=80)
    noise = add_noise(csi, (10, 10), stream(0)) - csi
    ratio = noise.abs().double().square().sum((1, 2, 3)) / csi.abs().double().square().sum(
        (1, 2, 3)
    )
    assert ratio.tolist() == pytest.approx([0.1] * 3, rel=0.05)


def test_masks_drop_their_share_but_never_everything():
    assert random_mask(random_csi(500, 32, 1, 32), 0.2, 0.1, stream(0)).mean() == pytest.approx(
        0.8 * 0.9, abs=0.01
    )
    assert random_mask(random_csi(50, 1, 2, 1), 0.9, 0.9, stream(0)).all()


def test_an_rx_unitary_changes_the_channel_but_not_its_gram_matrix():
    csi = random_csi(7, 3, 2, 5, spread_db=0)
    turned = rotate_rx(csi, stream(0))
    assert not torch.allclose(turned, csi, atol=0.1)
    assert_close(gram_profile(turned), gram_profile(csi), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("augment", [Augment(), Augment(snr_db=None)])
def test_a_view_leaves_its_sample_alone(augment):
    csi = random_csi(7, 3, 2, 5)
    assert not torch.equal(augment(csi, stream(0)), csi)
    assert torch.equal(csi, random_csi(7, 3, 2, 5))


def test_a_timing_shift_keeps_the_gram_matrix_and_meets_its_share():
    csi = random_csi(400, 6, 2, 5, spread_db=0)
    view = Augment(None, 0, 0, timing_shift=0.25)(csi, stream(0))
    assert (view != csi).flatten(1).any(1).float().mean() == pytest.approx(0.25, abs=0.06)
    assert_close(gram_profile(view), gram_profile(csi), rtol=1e-4, atol=1e-4)


def test_the_snr_of_a_whole_sample():
    csi = random_csi(3, 32, 4, 64)
    noise = Augment((30, 30), 0, 0, snr_of="sample")(csi, stream(0)) - csi
    ratio = csi.abs().square().sum((1, 2, 3)) / noise.abs().square().mean((1, 2, 3))
    assert ratio.tolist() == pytest.approx([1000] * 3, rel=0.05)


def test_one_sample_gets_the_view_that_it_would_get_as_a_batch():
    csi, augment = random_csi(1, 8, 2, 4), Augment(rx_unitary=True, timing_shift=1)
    assert torch.equal(augment(csi[0], stream(0)), augment(csi, stream(0))[0])
    assert torch.equal(augment.views(csi[0], stream(0), 2), augment.views(csi, stream(0), 2))
    assert augment(csi[0]).shape == (8, 2, 4)  # as the transform of a Dataset is called


@pytest.mark.parametrize("csi", [torch.ones(2, 8, 2, 4), torch.ones(8, 4) + 0j, [1j]])
def test_what_is_no_csi_is_refused(csi):
    with pytest.raises(BRCLError, match="CSI must be"):
        Augment()(csi, stream(0))
