"""Cross-validation, nested around every choice that reads a label."""

import heapq
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from brcl._core.progress import progress
from brcl._core.seeding import stream
from brcl._core.threads import side_by_side
from brcl.charting.features import Blocks, joined
from brcl.labels import Labels, Target
from brcl.predictors.learning.candidates import Candidates
from brcl.predictors.learning.head import Settings

SPREAD = "spread"
_FEWEST_GROUPS, _MOST_GROUPS, _COMMON_CLASS = 500, 2000, 10


def make_folds(labels: Labels, seed: int, count: int | None = None) -> list[np.ndarray]:
    """The rows that each fold scores: by default 10 folds up to 300 labels, else 5.

    No group is split. Classes are spread evenly where each sample is its own group.
    """
    _, groups, sizes = np.unique(labels.groups, return_inverse=True, return_counts=True)
    order = torch.randperm(len(sizes), generator=stream(seed, "folds")).numpy()
    if labels.target.classes:
        classes = np.empty(len(sizes), np.int64)
        classes[groups] = labels.y.argmax(1).numpy()
        order = order[np.argsort(classes[order], kind="stable")]
    order = order[np.argsort(-sizes[order], kind="stable")]
    count = min(len(sizes), count or (10 if len(labels) <= 300 else 5))
    emptiest, fold_of = [(0, fold) for fold in range(count)], np.empty(len(sizes), np.int64)
    for group in order:
        filled, fold_of[group] = emptiest[0]
        heapq.heapreplace(emptiest, (filled + sizes[group], emptiest[0][1]))
    return [np.flatnonzero(fold_of[groups] == fold) for fold in range(count)]


def few_folds(labels: Labels, tuning: np.ndarray, seed: int) -> list[np.ndarray] | None:
    """Folds of about a fifth of the labels, just enough for a sharp report. None if labels are few.

    They hold a third of the groups, from 500 up to 2,000, and every class of 10 labels or more.
    They hold no group of the rows ``tuning``, so the settings found on those serve all folds.
    """
    others = np.flatnonzero(~np.isin(labels.groups, labels.groups[tuning]))
    enough = np.clip(len(np.unique(labels.groups)) // 3, _FEWEST_GROUPS, _MOST_GROUPS)
    if len(np.unique(labels.groups[others])) < enough:
        return None
    count = math.ceil(5 * len(others) / len(labels))
    folds = [others[fold] for fold in make_folds(labels.take(others), seed, count)]
    common = labels.y.sum(0) >= _COMMON_CLASS
    for number in range(1, count + 1):
        rows = np.concatenate(folds[:number])
        has_classes = not labels.target.classes or labels.y[rows].any(0)[common].all()
        if has_classes and len(np.unique(labels.groups[rows])) >= enough:
            return folds[:number]
    return None


def held_out(
    stacks: dict[str, list[str]],
    like: Candidates,
    splits: Sequence[tuple[np.ndarray, np.ndarray]],
    settings: dict[str, Settings] | None = None,
) -> Blocks:
    """The outputs for each fold, by stacks that were made without it.

    Args:
        stacks: the members from which each stack may choose.
        like: gives the plan, the labels and their features, but nothing that it has fitted.
        splits: for each fold, the rows to learn from and the rows to score.
        settings: of the members, if they were tuned on rows that no fold scores.

    Returns:
        The outputs of each stack. For values, ``SPREAD`` has the spreads of the first.
    """

    def score(known: np.ndarray, fold: np.ndarray) -> Blocks:
        candidates = Candidates(like.plan, like.space, like.labels, known, settings)
        found: Blocks = {}
        for name, members in stacks.items():
            shares = candidates.choose(members)
            if not found and not candidates.classes:
                found[SPREAD] = candidates.spread(shares, fold)
            found[name] = candidates.predict(shares, fold)
            bar.update()
        return found

    total = len(splits) * len(stacks)
    with progress(title="cross-validating", total=total) as bar:
        return joined(side_by_side([partial(score, *split) for split in splits], "cpu"))


def confusion(outputs: Tensor, y: Tensor) -> Tensor:
    """Counts of ``[true class, predicted class]``."""
    count = y.shape[1]
    return (y.argmax(1) * count + outputs.argmax(1)).bincount(minlength=count**2).view(count, count)


def scores(outputs: Tensor, y: Tensor, target: Target) -> dict[str, float]:
    """The metrics of ``outputs`` against the labels ``y``. The verdict goes by the first."""
    if target.classes:
        counts = confusion(outputs, y).double()
        f1 = 2 * counts.diagonal() / (counts.sum(0) + counts.sum(1))  # NaN for an absent class
        return {"macro_f1": f1.nanmean().item(), "accuracy": counts.trace().item() / len(y)}
    errors = target.errors(outputs, y).numpy()
    median, p90 = np.percentile(errors, [50, 90]).tolist()
    return {"mean_error": float(errors.mean()), "median_error": median, "p90_error": p90}
