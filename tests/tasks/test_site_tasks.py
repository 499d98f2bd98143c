"""The tasks ``position`` and ``line_of_sight``, and the scores of beams under an observation."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import brcl
from brcl import BRCLError
from brcl._core.seeding import stream
from brcl.data import DataConfig, load_splits, open_csi
from brcl.tasks import BeamSelection, EvalConfig, LineOfSight, Position
from brcl.tasks.line_of_sight import has_direct_path
from tests.samples import SMALL_DATA, SMALL_SYSTEM, channels

SITE = DataConfig(("bundled/site",), (), system=SMALL_SYSTEM, max_train=300, max_test=100)


class Blind(nn.Module):
    def forward(self, csi):
        return torch.ones(len(csi), 2)


def test_the_direct_paths_of_the_site_are_its_flags():
    site = open_csi("bundled/site")
    found = has_direct_path(torch.from_numpy(site.paths(np.arange(len(site)))))
    assert 0.5 < found.float().mean() < 0.9
    assert np.array_equal(found, site.labels[:, 3] == 1)


def test_a_flag_goes_before_the_paths_which_serve_where_there_is_none():
    site = open_csi("bundled/site")
    truth, site.labels = site.labels[:, 3] == 1, np.array(site.labels)
    site.labels[:100, 3], site.labels[100:, 3] = ~truth[:100], np.nan
    found = LineOfSight().labels_of(site, "cpu").numpy()
    assert np.array_equal(found, np.r_[~truth[:100], truth[100:]])


def test_the_scores_of_cases_worked_by_hand():
    truth, said = torch.tensor([1, 1, 1, 0, 0]), torch.tensor([1, 1, 0, 1, 0])
    scores = LineOfSight().scores(torch.eye(2)[said, None], {"label": truth, "class": truth})
    assert {s.metric: s.value for s in scores} == pytest.approx({"accuracy": 0.6, "f1": 2 / 3})
    ratios = torch.tensor([[1.0, 0.5], [0.1, 1.0]])
    scores = BeamSelection().observed_scores(torch.eye(2)[[0, 0], None], {"ratios": ratios})
    expected = {"gain_ratio": 0.55, "top1_accuracy": 0.5, "loss_db": 5.0}
    assert {s.metric: s.value for s in scores} == pytest.approx(expected)


def test_the_handcrafted_controls_come_by_default_and_beat_a_blind_encoder():
    config = EvalConfig(tasks=["position", "line_of_sight"], label_fractions=[1.0])
    rows = brcl.evaluate(Blind(), SITE, config).set_index(["metric", "method"]).value
    errors = rows["mean_error"]
    assert {"untrained", "constant", "profiles", "angle_delay", "chart_coordinates"} < {
        *errors.index
    }
    assert errors["Blind"] == pytest.approx(errors["constant"], rel=0.1)
    assert max(errors["profiles"], errors["chart_coordinates"]) < 0.6 * errors["Blind"]
    assert rows["accuracy", "profiles"] > rows["accuracy", "constant"] + 0.1


def test_positions_are_those_of_held_out_users_of_one_station():
    splits = load_splits(SITE)
    (site,), (test,) = splits.train.parts, splits.test
    longer = type(test)("site", [site], np.r_[np.arange(len(site)), 0])
    twice = [site, longer]  # as two sources, whose stations differ
    train = type(test)("train", twice, np.r_[np.arange(30), len(site) + np.arange(100)])
    test = type(test)("test", twice, np.r_[np.arange(200, 250), len(site) + np.arange(200, 210)])
    with pytest.warns(UserWarning, match="100 of the 130"):
        Position().check(train, [test])
    training = Position().training_examples(train, stream(0), "cpu")
    held_out = Position().test_examples(test, 1.0, training, stream(0), "cpu")
    for examples, rows in ((training, slice(100)), (held_out, slice(200, 210))):
        assert np.array_equal(examples.labels["value"], site.labels[rows, :3])
        assert torch.equal(examples.inputs[:], site[rows])


@pytest.mark.parametrize(
    ("task", "data", "remedy"),
    [
        ("position", SMALL_DATA, r"data\.test=\[\]"),
        ("position", replace(SITE, test=("bundled/florence",)), "across cities"),
        ("position", replace(SMALL_DATA, test=()), "brcl fit"),
        ("position", channels(30, 2, 1, 4), "brcl fit"),
        ("line_of_sight", channels(30, 2, 1, 4), "brcl fit"),
    ],
)
def test_data_without_the_labels_is_refused(task, data, remedy):
    with pytest.raises(BRCLError, match=remedy):
        brcl.evaluate(Blind(), data, EvalConfig(tasks=[task]))
