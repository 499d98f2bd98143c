"""Whether the labels cover the whole site.

The report and the radius assume that a new sample is as near to the labels as a label is to the
other labels. The unlabelled samples show whether that holds. Nearness is counted in samples, which
means the same where they lie densely and where they lie sparsely.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brcl._core.errors import list_indices
from brcl.charting.subset import Subset

_MOST_LABELS, _FEWEST_UNLABELLED, _FEWEST_PLACES = 256, 20, 10
# For n random labels, the log of the ratio scatters by 1.3 / sqrt(n) on every set that we tried.
_LEAST_RATIO, _LEAST_EVIDENCE = 1.7, 4.0
_SUGGESTIONS = 5


class Gap(NamedTuple):
    """A part of the samples that has no labels.

    Attributes:
        share: of the unlabelled samples, those that lie further from the labels than 9 in 10
            labels lie from the others. It is 0.1 for random labels.
        label_next: the samples whose labels would help most, by their number in the source.
    """

    share: float
    label_next: list[int]

    def __str__(self) -> str:
        return (
            f"The labels cover only part of the site: {self.share:.0%} of the unlabelled samples "
            "lie far from every label, where random labels would leave 10%. The report, the radius "
            "and the confidence hold only near the labels, and errors elsewhere may be far larger. "
            f"Label more of the site, starting with the samples {list_indices(self.label_next)}."
        )


def _most_helpful(apart: Tensor, to_labels: Tensor) -> list[int]:
    """One by one, the samples whose labels would most shorten the others' distances to a label."""
    chosen: list[int] = []
    for _ in range(_SUGGESTIONS):
        gains = (to_labels[:, None] - apart).clamp_min(0).sum(0)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        to_labels = to_labels.minimum(apart[:, chosen[-1]])
    return chosen


def find_gap(subset: Subset, stored: Tensor, labelled: Tensor, order: np.ndarray) -> Gap | None:
    """The gap, if unlabelled samples lie further from the labels than chance explains.

    Args:
        subset: the samples that stand for the source. It has the groups.
        stored, labelled: the coordinates of those samples, and of the labelled ones.
        order: the positions of the labels that count, in a random order.
    """
    unlabelled = subset.groups < 0
    if unlabelled.sum() < _FEWEST_UNLABELLED:
        return None
    labelled, groups = labelled[order[:_MOST_LABELS]], subset.labelled_groups[order[:_MOST_LABELS]]
    if len(groups.unique()) >= _FEWEST_PLACES:  # a place is left out whole, as in the report
        same, same_stored = groups[:, None] == groups, groups[:, None] == subset.groups
        count = len(groups.unique())
    else:  # a few groups are days or tracks, and each may cover the same part
        same, same_stored = torch.eye(len(groups), dtype=torch.bool), torch.tensor(False)
        count = len(groups)

    to_others = torch.cdist(labelled, labelled).masked_fill(same, torch.inf).amin(1, keepdim=True)
    label_ranks = 1.0 + ((torch.cdist(labelled, stored) < to_others) & ~same_stored).sum(1)
    apart = torch.cdist(stored[unlabelled], stored)
    to_labels = torch.cdist(stored[unlabelled], labelled).amin(1, keepdim=True)
    ranks = 1.0 + (apart < to_labels).sum(1)

    ratio = (ranks.mean() / label_ranks.mean()).item()
    evidence = math.log(ratio) / math.sqrt(1 / count + 1 / len(ranks))
    if ratio < _LEAST_RATIO or evidence < _LEAST_EVIDENCE:
        return None
    share = (ranks > label_ranks.quantile(0.9)).float().mean().item()
    chosen = _most_helpful(apart[:, unlabelled], to_labels[:, 0])
    return Gap(share, subset.rows[unlabelled.numpy()][chosen].tolist())
