"""Cross-validation, nested around every choice that a head makes."""

import heapq
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from brcl._core.seeding import stream
from brcl.predictors.labels import Labels, Target
from brcl.predictors.learning.head import fit_head


def make_folds(labels: Labels, seed: int) -> list[np.ndarray]:
    """The rows that each fold scores: 10 folds up to 300 labels, else 5. No group is split.

    Classes are spread evenly where each sample is its own group.
    """
    _, groups, sizes = np.unique(labels.groups, return_inverse=True, return_counts=True)
    order = torch.randperm(len(sizes), generator=stream(seed, "folds")).numpy()
    if labels.target.classes:
        classes = np.empty(len(sizes), np.int64)
        classes[groups] = labels.y.argmax(1).numpy()
        order = order[np.argsort(classes[order], kind="stable")]
    order = order[np.argsort(-sizes[order], kind="stable")]
    count = min(len(sizes), 10 if len(labels) <= 300 else 5)
    emptiest, fold_of = [(0, fold) for fold in range(count)], np.empty(len(sizes), np.int64)
    for group in order:
        filled, fold_of[group] = emptiest[0]
        heapq.heapreplace(emptiest, (filled + sizes[group], emptiest[0][1]))
    return [np.flatnonzero(fold_of[groups] == fold) for fold in range(count)]


def held_out(
    features: Tensor | None,
    labels: Labels,
    folds: Sequence[np.ndarray],
    seed: int,
    most: int | None = None,
) -> Tensor:
    """The outputs for the rows of ``folds``, each by a head that was fitted without its fold.

    With no ``features``, that is the mean label. ``most`` caps the labels that a head gets.
    """
    order = torch.randperm(len(labels), generator=stream(seed, "fewer labels")).numpy()
    outputs = []
    for fold in folds:
        rest = order[~np.isin(order, fold)][:most]
        if features is None:
            outputs.append(labels.y[rest].mean(0).expand(len(fold), -1))
        else:
            classes = bool(labels.target.classes)
            head = fit_head(features[rest], labels.y[rest], labels.groups[rest], classes, seed)
            outputs.append(head.predict(features[fold]))
    return torch.cat(outputs)


def confusion(outputs: Tensor, y: Tensor) -> Tensor:
    """Counts of ``[true class, predicted class]``."""
    count = y.shape[1]
    return (y.argmax(1) * count + outputs.argmax(1)).bincount(minlength=count**2).view(count, count)


def scores(outputs: Tensor, y: Tensor, target: Target) -> dict[str, float]:
    """The metrics. The first decides who wins."""
    if target.classes:
        counts = confusion(outputs, y).double()
        f1 = 2 * counts.diagonal() / (counts.sum(0) + counts.sum(1))  # NaN for an absent class
        return {"macro_f1": f1.nanmean().item(), "accuracy": counts.trace().item() / len(y)}
    errors = target.errors(outputs, y).numpy()
    median, p90 = np.percentile(errors, [50, 90]).tolist()
    return {"mean_error": float(errors.mean()), "median_error": median, "p90_error": p90}
