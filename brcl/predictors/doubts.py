"""What a fit finds amiss with its labels: wrong ones, and unlike scales.

A label is wrong beyond doubt, as with a slipped decimal point or a GPS row of zeros, by one of two
signs. Its value may lie far outside all others, though its CSI does not. Or it may lie among them,
but far from what the other labels predict for its CSI. Classes show neither.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brcl._core.errors import list_indices
from brcl.labels import Labels
from brcl.predictors.learning.candidates import Candidates, Shares
from brcl.predictors.learning.stack import average

_MOST_FAR_SHARE, _FEWEST_DISTINCT = 0.2, 5
_ABSURD = 30  # times the reach of the other labels: no CSI excuses that
_MOST_CONTRADICTED, _FEWEST_TO_JUDGE = 5, 20
# An error must exceed these multiples of the others' largest error, of their 90th percentile, of
# the model's own spread, and of the labels' spread.
_OVER_LARGEST, _OVER_USUAL, _OVER_SPREAD, _OVER_LABELS = 3.0, 8.0, 4.0, 0.5


def _far_values(y: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The rows beyond a wide gap around all other values, and which of them are absurdly far."""
    distinct, value_of = np.unique(y.numpy(), axis=0, return_inverse=True)
    radii = np.linalg.norm(distinct - np.median(distinct, 0), axis=1)
    rising, count = np.sort(radii), len(radii)
    if count >= _FEWEST_DISTINCT:
        for inside in range(count - max(1, int(_MOST_FAR_SHARE * count)), count):
            # Few labels leave wide gaps by chance, and so do labels with a long tail.
            reach, middle = rising[inside - 1], rising[inside // 2]
            if rising[inside] > reach * max(2, reach / middle) * (1 + 20 / count):
                rows = np.flatnonzero(radii[value_of.ravel()] >= rising[inside])
                return rows, radii[value_of.ravel()][rows] > _ABSURD * reach
    return np.arange(0), np.zeros(0, bool)


def _nearest_other(points: Tensor, y: Tensor, rows: np.ndarray) -> tuple[Tensor, Tensor]:
    """For each of ``rows``, the distance and the row of the nearest sample with another value."""
    found = []
    for some in torch.from_numpy(rows).split(64):
        same = torch.cdist(y[some], y, p=1) == 0
        found.append(torch.cdist(points[some], points).masked_fill(same, torch.inf).min(1))
    distances, neighbours = zip(*found, strict=True)
    return torch.cat(distances), torch.cat(neighbours)


def far_labels(labels: Labels, points: Tensor, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the labels that lie far from all others: wrong ones, and doubtful ones.

    One is only doubtful if its CSI agrees that it is elsewhere, as in a second building, or if
    the labels are too few to tell it from a long tail.

    Args:
        labels: of any kind. Only values can be far.
        points: ``(labels, dim)``, coordinates of their CSI.
        order: their positions in a random order.
    """
    y, nothing = labels.y, np.arange(0)
    if labels.target.kind != "regression":
        return nothing, nothing
    far, absurd = _far_values(y)
    if not len(far):
        return nothing, nothing
    ordinary = order[~np.isin(order, far)]
    distance, neighbour = _nearest_other(points, y, far)
    isolated = (distance > 2 * _nearest_other(points, y, ordinary[:256])[0].max()).numpy()
    outside = (y[far] - y[ordinary].mean(0)).norm(dim=1)
    confirmed = ((y[far] - y[neighbour]).norm(dim=1) < 0.25 * outside).numpy()
    # Labels that confirm each other vouch for all that lie beside them.
    beside = (torch.cdist(y[far], y[far[confirmed][:256]]) < 0.25 * outside[:, None]).any(1).numpy()
    unproven = isolated | (len(y) < _FEWEST_TO_JUDGE)
    doubtful = confirmed | beside | (unproven & ~absurd)
    return far[~doubtful], far[doubtful]


def _left_out_errors(candidates: Candidates, shares: Shares) -> Tensor:
    errors = [candidates.errors(name) for name in shares]
    return average([*shares.values()], errors).norm(dim=1)


def contradicted_labels(candidates: Candidates, shares: Shares) -> np.ndarray:
    """The positions of the anchors whose labels the others contradict.

    A wrong label also spoils the predictions for its neighbours. So the worst ones are taken out
    one by one, and each is judged by a fit that has seen none of them.
    """
    plan, space, labels = candidates.plan, candidates.space, candidates.labels
    found: np.ndarray = np.arange(0)
    if candidates.classes or len(candidates.rows) < _FEWEST_TO_JUDGE:
        return found
    y, suspects, errors = labels.y, found, _left_out_errors(candidates, shares)
    least = _OVER_LABELS * (y[candidates.rows] - candidates.offset).norm(dim=1).mean()
    for _ in range(_MOST_CONTRADICTED):
        if errors.max() <= max(least, 3 * errors.quantile(0.9)):
            break  # nothing stands out, so a further fit is not worth its time
        worst = candidates.anchors[errors.argmax()]
        same = (y[candidates.anchors] == y[worst]).all(1).numpy()
        suspects, rest = np.r_[suspects, candidates.anchors[same]], candidates.anchors[~same]
        if len(suspects) > _MOST_FAR_SHARE * len(rest):
            break
        candidates = Candidates(plan, space, labels, rest, candidates.settings)
        errors = _left_out_errors(candidates, shares)
        misses = (candidates.predict(shares, suspects) - y[suspects]).norm(dim=1)
        if (misses <= _OVER_SPREAD * candidates.spread(shares, suspects))[-same.sum() :].all():
            break  # the model knows that it may miss this one, and the rest err less
        limit = max(least, _OVER_LARGEST * errors.max(), _OVER_USUAL * errors.quantile(0.9))
        if ((misses > limit) | (misses < errors.max())).all():  # none lies in the gap
            found = np.union1d(found, suspects[(misses > limit).numpy()])
    return found


class Outliers(NamedTuple):
    """What a fit found, by the numbers of the samples.

    Attributes:
        wrong: the samples whose labels are wrong beyond doubt.
        doubtful: those whose labels are far from the rest, but may be right. They are kept.
        dropped: whether the wrong ones were left out.
    """

    wrong: list[int]
    doubtful: list[int]
    dropped: bool

    def sentences(self) -> list[str]:
        """What was found, and what was done with it."""
        lines = []
        if self.wrong:
            done = "They were kept."
            if self.dropped:
                done = (
                    "They were left out of the predictor and of the report. Correct them, or set "
                    "outliers=keep if they are right."
                )
            lines.append(
                f"The labels of the samples {list_indices(self.wrong)} look wrong: they are far "
                f"from those of samples with similar CSI. {done}"
            )
        if self.doubtful:
            lines.append(
                f"The labels of the samples {list_indices(self.doubtful)} lie far from all others. "
                "They may be right, so they were kept. If they are wrong, they spoil the "
                "predictor: correct them or empty them."
            )
        return lines


def doubt_scales(labels: Labels) -> list[str]:
    """A sentence if some columns vary so little beside another that they hardly count.

    Heights in metres beside x and y do so harmlessly. Degrees beside an altitude do not.
    """
    if labels.target.kind != "regression":
        return []
    y = labels.y.numpy()
    rounding = np.finfo(np.float32 if labels.target.single else np.float64).eps * abs(y).max(0)
    varying = np.ptp(y, axis=0) > 4 * rounding
    spreads, names = y.std(0)[varying], np.array(labels.target.columns)[varying]
    ratios = spreads.max(initial=0) / spreads
    if not len(ratios) or (2 * (ratios > 100).sum() < len(ratios) and ratios.max() < 1e4):
        return []
    shown = sorted({*range(min(len(ratios), 6)), int(ratios.argmin()), int(ratios.argmax())})
    scales = ", ".join(f"{names[i]} by {spreads[i]:.2g}" for i in shown)
    return [
        f"The columns of the labels vary on very different scales: {scales}. The fit, the report "
        f"and the radius follow {names[ratios.argmin()]}, so the smaller ones may not be learnt. "
        "Convert them to one unit, such as metres, or fit them apart with labels_key."
    ]
