"""The mathematics of the feature sets, the charts, the processes and the choice of members."""

import numpy as np
import pytest
import torch
from scipy.stats import spearmanr
from torch.testing import assert_close

from brcl._core.csi import Shape, as_real
from brcl.charting.charts import PATH_DIMS, fit_chart
from brcl.charting.feature_sets import FEATURE_SETS, Spectra, sets_of
from brcl.labels import Target
from brcl.predictors.learning import head
from brcl.predictors.learning.calibration import Calibration
from brcl.predictors.learning.candidates import choose, mixture
from brcl.predictors.learning.tuning import Processes
from tests.predictors.test_head import rand
from tests.samples import random_csi

GROUPS = np.repeat(range(6), [1, 1, 2, 2, 3, 5])
X, Y = rand(2, 14, 3), rand(14, 2) - rand(14, 2).mean(0)
SETTINGS = torch.tensor([[0.7, 0.2, 0.05, 0.3]], dtype=torch.float64)
PROCESSES = Processes(torch.cdist(X, X).square(), Y, GROUPS)


def kernel(settings):
    r = (3 * (settings[:2, None, None] * PROCESSES.squared).sum(0) + 1e-30).sqrt()
    same = torch.from_numpy(GROUPS[:, None] == GROUPS)
    return (1 + r) * (-r).exp() + settings[2] * torch.eye(14) + settings[3] * same


def feature_set(name, csi):
    return FEATURE_SETS[name][0](Spectra(as_real(csi)))


@pytest.mark.parametrize("name", sets_of(Shape(6, 2, 4)))
def test_no_feature_set_depends_on_the_unit_or_the_phase(name):
    csi = random_csi(3, 6, 2, 4)
    assert_close(
        feature_set(name, 1e-9 * np.exp(1j) * csi), feature_set(name, csi), rtol=1e-4, atol=1e-4
    )


def test_only_the_aligned_delays_ignore_the_offset_of_a_clock():
    csi = random_csi(3, 6, 2, 4)
    late = csi * torch.exp(-0.8j * torch.arange(6))[:, None, None]
    assert_close(feature_set("aligned_delays", late), feature_set("aligned_delays", csi))
    assert not torch.allclose(feature_set("delays", late), feature_set("delays", csi), atol=1e-2)


def test_a_chart_unrolls_a_spiral_also_for_new_samples():
    turn = 10 * rand(700).float()
    points = torch.stack([turn.cos(), turn.sin()], 1) * (1 + turn[:, None]) / 10
    paths, waves = fit_chart(points[:600])(points[600:])
    assert abs(spearmanr(paths[:, -1], turn[600:]).statistic) > 0.999
    assert abs(spearmanr(waves[:, 0], turn[600:]).statistic) > 0.99
    assert abs(spearmanr(points[600:, 0], turn[600:]).statistic) < 0.5


def test_a_graph_in_many_pieces_keeps_them_apart():
    piece = torch.arange(40).repeat_interleave(12)
    chart = fit_chart((rand(40, 5)[piece] + 1e-3 * rand(480, 5)).float())
    for coordinates in chart.coordinates.tensor_split([PATH_DIMS], 1):
        apart = torch.cdist(coordinates, coordinates)
        within = piece[:, None] == piece
        assert apart[within].max() < 0.2 * apart[~within].min()


def test_the_slopes_are_those_of_the_marginal_likelihood():
    logs = SETTINGS[0].log().requires_grad_()
    k = kernel(logs.exp())
    (0.5 * k.logdet() + 7 * (Y.T @ k.inverse() @ Y).trace().log()).backward()
    assert_close(PROCESSES.slopes(SETTINGS)[0], logs.grad)


def test_left_out_errors_equal_those_of_a_process_without_the_group():
    k, (errors,) = kernel(SETTINGS[0]), PROCESSES.left_out(SETTINGS)
    for out in (group == GROUPS for group in range(6)):
        assert_close(errors[out], Y[out] - k[out][:, ~out] @ k[~out][:, ~out].inverse() @ Y[~out])


def test_the_solved_head_is_the_mean_of_the_process_for_a_new_group():
    settings, k = head.Settings({}, 0.05, 0.3), kernel(SETTINGS[0])
    smooth = kernel(SETTINGS[0] * torch.tensor([1, 1, 0, 0]))
    weights, factor = head.solve_exactly(smooth, Y, GROUPS, settings)
    assert_close(weights, k.inverse() @ Y)
    assert_close(head.left_out_errors(weights, factor, GROUPS), PROCESSES.left_out(SETTINGS)[0])
    chunks = zip(smooth.split(4), Y.split(4), strict=True)
    found = head.solve_approximately(smooth, chunks, GROUPS, settings)
    assert_close(smooth @ found, smooth @ weights, rtol=1e-5, atol=1e-6)


def test_tuning_weights_the_block_that_the_labels_follow():
    x = rand(2, 60, 2)
    y = torch.sin(5 * x[1, :, :1])
    processes = Processes(torch.cdist(x, x).square(), y - y.mean(), np.arange(60))
    ((idle, useful, noise, shared),) = processes.tune(torch.ones(1, 2, dtype=torch.bool))
    assert useful > 50 * idle
    assert (noise < 0.01, shared) == (True, 0)


@pytest.mark.parametrize("classes", [False, True])
def test_members_whose_errors_cancel_are_averaged_and_a_poor_one_is_left_out(classes):
    errors = rand(3, 200, 2) - 0.5
    errors[1], errors[2] = -errors[0], 5 * errors[2]
    assert mixture(errors, np.arange(200), classes).tolist() == [0.5, 0.5, 0]


def test_a_gain_within_the_luck_of_the_groups_does_not_count():
    y, groups = torch.ones(100, 1).double(), np.arange(100)
    swing = 0.3 * (-1.0) ** torch.arange(100)[:, None]
    for control, other, expected in (
        (0.5 * y, 0.2 * y + 0.1 * swing, [0, 1, 0]),
        (0.5 * y, 0.49 * y + swing, [1, 0, 0]),
        (0.99 * y + swing, 2 * y, [0, 0, 1]),
    ):
        assert choose(torch.stack([control, other, y]), groups, False, [0]).tolist() == expected


def test_the_radius_is_the_conformal_quantile():
    errors = torch.arange(1.0, 20).double()[:, None]  # the 18th of 19 holds 9 in 10 new ones
    assert Calibration.of(errors, 2 + 0 * errors[:, 0], 0 * errors, Target(["x"])).factor == 9


def test_the_confidence_is_the_share_of_hits_at_that_lead():
    lead = torch.tensor([0.1, 0.9]).double().repeat_interleave(500)
    outputs, right = (
        torch.stack([lead, 0 * lead], 1),
        torch.arange(1000) % 10 < 5 + 4 * (lead > 0.5),
    )
    truth = torch.eye(2).double()[(~right).long()]
    found = Calibration.of(outputs, lead, truth, Target(["c"], [0, 1])).confidence(outputs)
    assert found[[0, -1]].tolist() == pytest.approx([0.5, 0.9], abs=0.01)
