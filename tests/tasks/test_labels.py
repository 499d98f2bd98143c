"""Labels, heads and metrics against physics and hand calculations."""

import math

import numpy as np
import pytest
import scipy.stats
import torch
from torch import nn
from torch.testing import assert_close

from brcl import BRCLError
from brcl._core.seeding import seeded, stream
from brcl.beamforming import (
    dft_codebook,
    effective_channels,
    rate_ratio,
    rzf_sum_rate,
    user_correlations,
)
from brcl.data import load_splits, open_csi
from brcl.data.channel.mobility import Snapshots, random_velocities
from brcl.tasks import FutureBeam, UserSelection
from brcl.tasks.base import Examples
from brcl.tasks.heads.groups import SetHead
from brcl.tasks.heads.linear import fit_logistic
from brcl.tasks.metrics import auc, spearman, top_ratio, top_recall
from brcl.tasks.user_selection import draw_pools
from tests import reference
from tests.samples import SMALL_DATA, one_ray, random_csi, write_v4


@pytest.fixture(scope="module")
def data():
    return load_splits(SMALL_DATA).train


def sum_rate(csi):
    return rzf_sum_rate(user_correlations(effective_channels(csi)), 10).item()


def test_dft_beams_are_orthonormal():
    for rows in (1, 2):
        beams = dft_codebook(8, tx_rows=rows)
        assert_close(beams.mH @ beams, torch.eye(8, dtype=torch.complex64))
    assert_close(dft_codebook(8, 2)[:, ::2], dft_codebook(8))


@pytest.mark.parametrize("users", [2, 6, 10])
def test_orthogonal_users_are_free_of_interference_and_identical_users_are_not(users):
    beams = dft_codebook(16).T[:users, None, None]
    csi = 1e-9 * random_csi(users, 3, 2, 1, spread_db=60) * beams
    assert sum_rate(csi) == pytest.approx(users * math.log2(1 + 10 / users), rel=1e-5)
    power = 10 / users
    crowded = users * math.log2(1 + power / (1 + (users - 1) * power))
    assert sum_rate(csi[[0] * users]) == pytest.approx(crowded, rel=1e-3)


def test_the_combiner_is_the_dominant_one():
    csi = random_csi(5, 3, 2, 7)
    strongest = torch.linalg.svd(csi).Vh[:, :, 0]
    assert_close((effective_channels(csi) * strongest.conj()).sum(2).abs(), torch.ones(5, 3))


def test_selection_labels_equal_a_slow_rzf(data):
    task = UserSelection(group_sizes=(2, 4), train_pools=4)
    examples = task.training_examples(data, stream(0), "cpu")
    for i in (0, 399):
        channels = effective_channels(data[examples.members[i]])
        expected = [reference.rzf_sum_rate(channels[:size], 10).item() for size in (2, 4)]
        assert examples.labels["rate"][i].tolist() == pytest.approx(expected, rel=1e-3)
        overlap = (channels[0] * channels[1].conj()).sum(1).abs().square().mean()
        assert_close(task.follow("overlap", examples, "cpu")[i, 0, 0], -overlap)
    for rate, good in zip(examples.labels["rate"].T, examples.labels["good"].T, strict=True):
        # The best quarter, and what ties with its worst: among so few users, sets repeat.
        assert torch.equal(good, rate >= rate.topk(100).values[-1])


@pytest.mark.parametrize("snr_db", [-10, 30, 50, 60])
def test_the_rates_of_ten_users_are_right_up_to_60_db(data, snr_db):
    task = UserSelection(group_sizes=(10,), train_pools=1, snr_db=snr_db)
    examples = task.training_examples(data, stream(0), "cpu")
    rates = examples.labels["rate"][:, 0]
    for i in rates.argsort()[:5]:  # the sets whose users are most alike
        channels = effective_channels(data[examples.members[i]])
        expected = reference.rzf_sum_rate(channels, 10 ** (snr_db / 10)).item()
        assert rates[i].item() == pytest.approx(expected, rel=1e-3)
    assert rates.dtype == examples.labels["pair_overlap"].dtype == torch.float32


def test_correlations_that_rounding_left_indefinite_still_get_a_rate():
    correlations = torch.tensor([[[1, 1 + 1e-6], [1 + 1e-6, 1]]], dtype=torch.complex64)
    assert rzf_sum_rate(correlations, 80).isfinite()


def test_a_pool_holds_distinct_users_of_one_station(data):
    pools = draw_pools(data, 9, 6, stream(0))
    assert pools.shape == (9, 100, 6)
    assert all(len(np.unique(data.stations[pool.numpy()])) == 1 for pool in pools)
    assert (pools.sort(2).values.diff(dim=2) > 0).all()
    with pytest.raises(BRCLError, match="needs 200 users of one base station"):
        draw_pools(data, 1, 200, stream(0))


def test_the_set_head_ignores_order_and_users_outside_the_set():
    with seeded("head"):
        head, u = SetHead(7, (3, 5)), torch.randn(4, 5, 7)
    assert_close(head(u[:, [4, 2, 0, 3, 1]])[:, 1], head(u)[:, 1])
    other = torch.cat([u[:, [2, 0, 1]], 5 * u[:, 3:]], 1)
    assert_close(head(other)[:, 0], head(u)[:, 0])
    assert not torch.allclose(head(other)[:, 1], head(u)[:, 1])


def test_a_standing_user_has_equal_snapshots_and_holding_the_beam_is_perfect(data):
    task = FutureBeam(max_speed_kmh=0, train_trajectories=9)
    examples = task.training_examples(data, stream(0), "cpu")
    history = examples.inputs[examples.members[5]]
    assert all(torch.equal(snapshot, history[0]) for snapshot in history)
    scores = list(task.scores(task.follow("hold_last", examples, "cpu"), examples.labels))
    assert [score.setting for score in scores] == [1, 2, 4, 8, 16]
    assert [score.value for score in scores] == pytest.approx([1] * 5)
    assert examples.labels["ratios"].shape == (9, 5, 16)


@pytest.mark.parametrize("carrier_hz", [3.5e9, 28e9])
@pytest.mark.parametrize(("velocity", "sign"), [((0, 2, 0), 1), ((0, -2, 0), -1), ((2, 0, 0), 0)])
def test_moving_towards_a_path_raises_its_frequency(tmp_path, carrier_hz, velocity, sign):
    link = open_csi(write_v4(tmp_path, one_ray(aoa_az=90), carrier_hz))  # it arrives from +y
    moving = Snapshots(link, np.array([0]), torch.tensor([velocity]), torch.tensor([0, 1e-3]))[:]
    shift_hz = (moving[1] / moving[0]).angle().mean() / (2 * math.pi * 1e-3)
    assert shift_hz.item() == pytest.approx(sign * 2 * carrier_hz / 299_792_458, abs=1e-2)


def test_history_ends_now_and_labels_lie_ahead(data):
    task = FutureBeam(horizons=(16,), train_trajectories=3)
    examples = task.training_examples(data, stream(0), "cpu")
    generator = stream(0)
    links = torch.randperm(len(data), generator=generator)[:3].numpy()
    velocity = random_velocities(3, 10, generator)
    assert 0 < velocity.norm(dim=1).max() <= 10 / 3.6
    times_s = torch.tensor([-39e-3, -26e-3, -13e-3, 0, 208e-3])
    csi = Snapshots(data, links, velocity, times_s)[:].unflatten(0, (3, 5))
    assert_close(examples.inputs[:], csi[:, :4].flatten(0, 1), rtol=1e-3, atol=1e-11)
    gains = (csi[:, 4] @ dft_codebook(8, 2)).abs().square().sum((1, 2))
    assert_close(examples.labels["ratios"][:, 0], gains / gains.amax(1, True), rtol=1e-3, atol=1e-4)


def test_metrics_by_hand():
    assert rate_ratio(torch.tensor(0.3), 10).item() == pytest.approx(2 / math.log2(11))
    assert auc([1, 2, 2, 4], [False, True, False, True]) == 3.5 / 4
    a, b = [1, 5, 5, 2, 9], [3, 1, 4, 1, 5]
    assert spearman(a, b) == pytest.approx(scipy.stats.spearmanr(a, b).statistic)
    score, value = np.array([[4, 3, 2, 1], [1, 2, 3, 4]]), np.array([[6, 1, 8, 2], [1, 2, 3, 4]])
    assert top_ratio(score, value) == (6 / 8 + 1) / 2
    assert top_recall(score, value, 0.5) == 3 / 4


@pytest.mark.parametrize("task", [UserSelection(max_steps=900), FutureBeam(max_steps=900)])
@pytest.mark.parametrize(("count", "steps"), [(10, 100), (640, 600), (2000, 900)])
def test_a_head_gets_sixty_epochs_within_its_limits(task, count, steps, data, monkeypatch):
    calls = []

    def loss(self, head, u, labels):
        calls.append(len(u))
        return head(u).sum()

    monkeypatch.setattr(type(task), "loss", loss)
    labelled = Examples(data, torch.zeros(count, 1, dtype=torch.long), {})
    task.fit(nn.Linear(1, 1), torch.ones(1, 1), labelled, stream("order"))
    assert calls == [min(count, 64)] * steps


def test_the_linear_head_reaches_the_optimum():
    with seeded("probe"):
        x = torch.randn(200, 6) @ (torch.eye(6) + 2)
        y, layer = (x[:, :3] + torch.randn(200, 3)).argmax(1), nn.Linear(6, 3)
    fit_logistic(layer, x, y, l2=2.0, max_iterations=500)
    penalty = sum(p.square().sum() for p in layer.parameters())
    (nn.functional.cross_entropy(layer(x), y) + penalty / 200).backward()
    assert all(p.grad.abs().max() < 2e-3 for p in layer.parameters())
