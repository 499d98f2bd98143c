import math

import pytest
import torch
from torch.testing import assert_close

from brcl import BRCLError
from brcl.beamforming import transfer_regret
from brcl.descriptors import (
    GainStats,
    beam_response_distance,
    describe,
    descriptor_distance,
    gram_distance,
    gram_profile,
    shape_distance,
)
from tests import reference
from tests.samples import random_csi

SHAPES = [(7, 3, 2, 5), (6, 1, 1, 9), (5, 4, 3, 1), (5, 1, 1, 1), (6, 2, 2, 40)]


def d_br(csi, **kwargs):
    return beam_response_distance(csi, GainStats.fit(csi), **kwargs)


@pytest.mark.parametrize("scale", [1e-10, 1, 1e6])
@pytest.mark.parametrize("shape", SHAPES)
def test_distances_equal_the_equations_at_any_scale(shape, scale):
    data = random_csi(20, *shape[1:], spread_db=80)
    csi = data[: shape[0]]
    d_shape, expected = reference.distances(csi, data, 0.3)
    stats = GainStats.fit(data * scale)
    close = {"rtol": 1e-4, "atol": 1e-5, "check_dtype": False}
    assert_close(shape_distance(csi * scale), d_shape, **close)
    assert_close(beam_response_distance(csi * scale, stats, 0.3), expected, **close)
    assert_close(descriptor_distance(describe(csi * scale), stats, 0.3), expected, **close)


@pytest.mark.parametrize("count", [48, 49, 200, 400])
def test_batches_of_several_strips_and_groups_equal_the_equation(count):
    csi = random_csi(count, 29, 2, 3)  # from 200 samples on, the last group is a short one
    gram = gram_profile(csi.to(torch.complex128))
    unit = gram / gram.diagonal(dim1=2, dim2=3).sum(2)[..., None, None]
    flat = torch.view_as_real(unit).flatten(1)
    expected = torch.cdist(flat, flat).square() / 29
    assert_close(shape_distance(csi), expected.float(), rtol=1e-4, atol=1e-5)


def test_orthogonal_beams_and_two_gains_by_hand():
    csi = torch.tensor([[1, 0], [0, math.e]], dtype=torch.complex64)[:, None, None]
    stats = GainStats.fit(csi)  # log gains 0 and 2, which standardise to -1 and 1
    assert (stats.mean.item(), stats.std.item()) == pytest.approx((1, 1))
    assert beam_response_distance(csi, stats, 0.5)[0, 1].item() == pytest.approx(2 + 0.5 * 4)


def test_gram_profile_and_raw_gram_distance():
    csi = random_csi(5, 3, 2, 4)
    expected = torch.stack([torch.stack(sample) for sample in reference.grams(csi)])
    assert_close(gram_profile(csi), expected, check_dtype=False, rtol=1e-4, atol=1e-4)
    power = csi.abs().square().sum((2, 3)).mean()
    by_hand = ((expected[0] - expected[1]).abs().square().sum() / 3).sqrt() / power
    small = csi * 1e-10
    assert gram_distance(small, GainStats.fit(small))[0, 1].item() == pytest.approx(
        by_hand.item(), 1e-4
    )


def test_a_receive_side_unitary_changes_nothing():
    csi = random_csi(6, 3, 2, 5)
    unitary = torch.linalg.qr(random_csi(6, 3, 2, 2, seed=1)).Q
    assert_close(d_br(unitary @ csi), d_br(csi), rtol=1e-4, atol=1e-5)


def test_streamed_statistics_equal_those_of_one_tensor():
    csi = random_csi(23, 3, 2, 5)
    whole, streamed = GainStats.fit(csi), GainStats.fit(iter(csi.split(4)))
    assert_close(streamed.state_dict(), whole.state_dict())


@pytest.mark.parametrize("scale", [1e-10, 1e6])
def test_nulled_subcarriers_are_finite_at_any_scale(scale):
    csi = random_csi(7, 6, 2, 5, spread_db=80)
    csi[:, [0, 5]] = 0
    csi[2, 3] = 0
    assert d_br(csi).isfinite().all()
    assert_close(d_br(csi * scale), d_br(csi), rtol=1e-4, atol=1e-5)


def test_a_user_120_db_below_the_mean_is_exact():
    csi = random_csi(6, 3, 2, 5, spread_db=0)
    csi[0] *= 1e-6
    expected = reference.distances(csi, csi, 0.5)[1]
    assert_close(d_br(csi), expected, check_dtype=False, rtol=1e-4, atol=1e-5)


def test_data_at_unit_power_has_no_gain_term():
    csi = random_csi(7, 3, 2, 5)
    csi = csi / torch.linalg.vector_norm(csi, dim=(2, 3), keepdim=True)
    assert torch.equal(d_br(csi), shape_distance(csi))


@pytest.mark.parametrize("shape", [(3, 2, 5), (2, 1, 40)])
def test_near_duplicates_give_no_negative_distance(shape):
    csi = random_csi(1, *shape) + 1e-7 * random_csi(32, *shape, seed=1)
    d = d_br(csi)
    assert d.min() >= 0
    assert d.max() < 1e-5
    assert not d.diagonal().any()
    assert torch.equal(d, d.T)


def test_autocast_changes_nothing():
    csi = random_csi(7, 3, 2, 5)
    with torch.autocast("cpu", torch.bfloat16):
        inside = d_br(csi)
    assert torch.equal(inside, d_br(csi))


def test_dct_terms_approach_the_exact_distance_from_below():
    csi = random_csi(7, 6, 2, 5)
    stats = GainStats.fit(csi)
    two, six = (descriptor_distance(describe(csi, terms), stats) for terms in (2, 6))
    assert (two <= six + 1e-6).all()
    assert_close(six, d_br(csi))


def random_case(seed):
    generator = torch.Generator().manual_seed(seed)
    shape = torch.randint(1, 6, [3], generator=generator).tolist()
    csi = random_csi(2, *shape, seed=seed, dtype=torch.complex128)
    csi[1] = torch.lerp(csi[0], csi[1], 0.3 ** (seed % 5))  # near pairs test the bound hardest
    beams = torch.randn(shape[2], 7, generator=generator, dtype=torch.complex128)
    return csi, beams / beams.norm(dim=0)


def test_lemma_1_bounds_the_difference_of_beam_responses():
    for csi, _ in map(random_case, range(100)):
        first, second = gram_profile(csi, normalize=True)
        worst = torch.linalg.eigvalsh(first - second).abs().amax(1)  # over all unit beams
        d_shape = shape_distance(csi)[0, 1]
        assert worst.square().mean() <= d_shape + 1e-12 <= d_br(csi)[0, 1] + 2e-12


def test_theorem_1_bounds_the_regret():
    largest = 0
    for csi, beams in map(random_case, range(100)):
        regret = transfer_regret(csi[:1], csi[1:], beams)
        assert regret.min() >= 0
        assert regret.square().mean() <= 4 * shape_distance(csi)[0, 1] + 1e-12
        largest = max(largest, regret.max())
    assert largest > 0.1


def test_regret_by_hand():
    csi = torch.tensor([[1, 0], [3, 4]], dtype=torch.complex64)[:, None, None]
    assert transfer_regret(csi[:1], csi[1:], torch.eye(2)).item() == pytest.approx((16 - 9) / 25)


def test_bad_input_is_named():
    csi = random_csi(7, 3, 2, 5)
    stats = GainStats.fit(csi)
    with pytest.raises(BRCLError, match="must be complex"):
        beam_response_distance(csi.real, stats)
    with pytest.raises(BRCLError, match=r"2 subcarriers.*fitted on 3"):
        beam_response_distance(csi[:, :2], stats)
    csi[4, 0, 0, 0], csi[6, 1, 0, 0] = math.nan, math.inf
    with pytest.raises(BRCLError, match="Samples 4, 6 hold NaN"):
        GainStats.fit(csi.split(3))
