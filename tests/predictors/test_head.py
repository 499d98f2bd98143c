import numpy as np
import pytest
import torch
from torch.testing import assert_close

from brcl._core.seeding import stream
from brcl.predictors.labels import Labels, Target
from brcl.predictors.learning import head
from brcl.predictors.validation import make_folds, scores


def rand(*shape):
    return torch.rand(shape, generator=stream(*shape), dtype=torch.float64)


def fit_head(x, y):
    groups, some = np.arange(len(y)), head.anchor_rows(len(y), 0)
    return head.solve_head(x, y, groups, head.tune_head(x, y, groups, False, some)[0], some)


@pytest.mark.parametrize("sizes", [[1] * 12, [1, 2, 2, 7], [9, 3]])
@pytest.mark.parametrize("rank", [12, 4])
def test_left_out_errors_equal_those_of_fitting_again(sizes, rank):
    groups, y, mapped = np.repeat(range(len(sizes)), sizes)[::-1], rand(12, 2), rand(12, rank)
    vectors, values, _ = torch.linalg.svd(mapped, full_matrices=False)
    found = head._left_out_errors(values**2, vectors, y, head.group_rows(groups))
    for penalty, errors in zip(head._PENALTIES, found, strict=True):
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
