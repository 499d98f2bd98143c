import numpy as np
import pytest
import torch
from torch.testing import assert_close

from brcl._core.seeding import stream
from brcl.charting.features import GAIN
from brcl.labels import Labels, Target
from brcl.predictors.learning import head
from brcl.predictors.learning.candidates import Candidates, Plan
from brcl.predictors.learning.space import Space
from brcl.predictors.learning.tuning import _PENALTIES, _left_out_errors
from brcl.predictors.validation import few_folds, make_folds, scores


def rand(*shape):
    return torch.rand(shape, generator=stream(*shape), dtype=torch.float64)


def blocks_of(x):
    return {"own": x[:, :-1], GAIN: x[:, -1:]}


def fit_head(x, y):
    rows = np.arange(len(y))
    space, labels = Space(blocks_of(x), ["own"], 0), Labels(Target(["y"]), rows, y, rows)
    return Candidates(Plan(["own"], {}), space, labels, rows).stack({"own": 1.0}).heads[0]


@pytest.mark.parametrize("sizes", [[1] * 12, [1, 2, 2, 7], [9, 3]])
@pytest.mark.parametrize("rank", [12, 4])
def test_left_out_errors_equal_those_of_fitting_again(sizes, rank):
    groups, y, mapped = np.repeat(range(len(sizes)), sizes)[::-1], rand(12, 2), rand(12, rank)
    vectors, values, _ = torch.linalg.svd(mapped, full_matrices=False)
    found = _left_out_errors(values**2, vectors, y, head.group_rows(groups))
    for penalty, errors in zip(_PENALTIES, found, strict=True):
        for out in (groups == group for group in range(len(sizes))):
            x = mapped[~out]
            weights = torch.linalg.solve(
                x.T @ x + penalty * torch.eye(rank).double(), x.T @ y[~out]
            )
            assert_close(errors[out], y[out] - mapped[out] @ weights, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("anchors", [1024, 60], ids=["exact", "approximate"])
def test_it_learns_a_curved_map_that_a_line_cannot(monkeypatch, anchors):
    monkeypatch.setattr(head, "MAX_ANCHORS", anchors)
    x = rand(400, 3).float()
    y = torch.sin(6 * x[:, :1]).double() * x[:, 1:2] + 5e6  # as large as map coordinates are
    fitted = fit_head(x[:300], y[:300])
    assert len(fitted.anchors) == min(anchors, 300)
    assert (fitted(x[300:]) - y[300:]).abs().mean() < 0.1 * y.std()


def test_the_gain_is_used_only_where_it_validates_better():
    x = rand(80, 3).float()
    weights = [fit_head(x, x[:, [i]].double()).scale[-1] for i in (0, 2)]
    assert weights[0] == 0 < weights[1]


@pytest.mark.parametrize("seed", range(5))
def test_a_group_is_never_split_and_each_row_is_scored_once(seed):
    groups = np.random.default_rng(seed).geometric(0.1 * (seed + 1), 90)
    folds = make_folds(Labels(Target(["y"]), np.arange(90), rand(90, 1), groups), seed)
    assert sorted(np.concatenate(folds)) == list(range(90))
    assert sum(len(set(groups[fold])) for fold in folds) == len(set(groups))
    assert len(folds) == min(10, len(set(groups)))


def test_scores_by_hand():
    classes = torch.eye(3).double()
    found = scores(classes[[0, 0, 1, 1]], classes[[0, 0, 0, 1]], Target(["y"], [0, 1, 2]))
    assert found == pytest.approx({"accuracy": 0.75, "macro_f1": (0.8 + 2 / 3) / 2})
    found = scores(torch.tensor([[3.0, 4], [0, 1], [0, 0]]), torch.zeros(3, 2), Target(["x", "y"]))
    assert found == pytest.approx({"mean_error": 2, "median_error": 1, "p90_error": 4.2})


@pytest.mark.parametrize("remembered", [1400, 10])
def test_a_space_gives_the_distances_between_its_points(monkeypatch, remembered):
    monkeypatch.setattr("brcl.predictors.learning.space._MOST_REMEMBERED", remembered)
    space, weights = Space(blocks_of(rand(30, 2500).float()), ["own"], 0), {"own": 0.5, GAIN: 3.0}
    points = space.points(weights, np.arange(30))[2]
    assert points.var(0, correction=0).sum() == pytest.approx(3.5)
    found = space.squared(weights, np.arange(20), np.arange(15, 30))
    assert_close(found, torch.cdist(points[:20], points[15:]).square())


@pytest.mark.parametrize("anchors", [1024, 40], ids=["exact", "approximate"])
def test_a_fold_is_scored_by_what_its_stack_would_give(monkeypatch, anchors):
    monkeypatch.setattr(head, "MAX_ANCHORS", anchors)
    monkeypatch.setattr("brcl.predictors.learning.candidates.MOST_TUNING_ROWS", 30)
    x, rows = rand(90, 3).float(), np.arange(90)
    labels = Labels(Target(["a", "b"]), rows, torch.sin(4 * x[:, :2]).double(), rows // 2)
    plan, space = Plan(["own"], {"process": ["own"]}), Space(blocks_of(x), ["own"], 0)
    candidates, shares = Candidates(plan, space, labels, rows[:70]), {"own": 0.3, "process": 0.7}
    stack = candidates.stack(shares)
    outputs, spreads = stack.with_spread(blocks_of(x[70:]), stack.factors())
    assert_close(outputs, stack(blocks_of(x[70:])))
    assert_close(candidates.predict(shares, rows[70:]), outputs, rtol=1e-5, atol=1e-5)
    assert_close(candidates.spread(shares, rows[70:]), spreads, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("count", "size", "expected"),
    [(700, 1, 0), (1000, 1, 3), (3000, 1, 2), (20_000, 1, 1), (3000, 30, 0), (3000, 2, 3)],
)
def test_few_folds_hold_enough_groups_and_none_that_tuned(count, size, expected):
    rows, tuning = np.arange(count), np.arange(0, 512, 2)
    labels = Labels(Target(["y"]), rows, rand(count, 1), rows // size)
    folds = few_folds(labels, tuning, 0) or []
    assert len(folds) == expected
    assert not any({*labels.groups[fold]} & {*labels.groups[tuning]} for fold in folds)


def test_no_common_class_goes_unscored():
    rows = np.arange(3000)
    y = torch.eye(2).double()[(rows < 10).astype(int)]
    labels = Labels(Target(["y"], [0, 1]), rows, y, rows)
    assert few_folds(labels, rows[:256], 0) is None
    assert min(map(min, few_folds(labels, rows[-256:], 0))) < 10
