"""The head of every predictor: kernel ridge regression, on values or on one-hot classes.

It is computed in float64, since its weights are large and cancel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.seeding import stream

MAX_ANCHORS = 1024  # with more labels, the kernel is approximated at this many (Nystrom)
_CHUNK = 4096
_WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # the standardised features have a total variance of 1
_GAIN_WEIGHTS = (0.0, 0.3, 1.0, 3.0)
_PENALTIES = tuple(10.0 ** (power / 2) for power in range(-10, 3))


def _distances(a: Tensor, b: Tensor) -> Tensor:
    squared = (a * a).sum(1, keepdim=True) + (b * b).sum(1) - 2 * a @ b.T
    return squared.clamp_min(1e-12).sqrt()


def _kernel(distance: Tensor, width: Tensor | float) -> Tensor:
    """Matern 3/2: labels may change faster than a Gaussian kernel would let them."""
    scaled = distance * (math.sqrt(3) / width)
    return (1 + scaled) * torch.exp(-scaled)


class KernelHead(nn.Module):
    """Maps features ``(N, dim)``, the last of them the log gain, to outputs ``(N, outputs)``."""

    mean: Tensor
    scale: Tensor
    anchors: Tensor
    width: Tensor
    weights: Tensor
    offset: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name in ("mean", "scale", "anchors", "width", "weights", "offset"):
            self.register_buffer(name, tensors[name].contiguous())

    def forward(self, features: Tensor) -> Tensor:
        x = (features.double() - self.mean) * self.scale
        return _kernel(_distances(x, self.anchors), self.width) @ self.weights + self.offset

    def predict(self, features: Tensor) -> Tensor:
        """The same, a chunk at a time."""
        return torch.cat([self(chunk) for chunk in features.split(_CHUNK)])


def _standardisation(features: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature gets the same spread, but one that hardly varies is not blown up."""
    mean = sum(chunk.double().sum(0) for chunk in features.split(_CHUNK)) / len(features)
    assert isinstance(mean, Tensor)
    variance = sum((chunk - mean).square().sum(0) for chunk in features.split(_CHUNK))
    std = torch.as_tensor(variance / len(features)).sqrt()
    own, gain = std[:-1], std[-1:]
    varies = own.mean() > 1e-5 * mean[:-1].abs().mean()
    scale = 1 / own.clamp_min(0.1 * own.mean()) if varies else 0 * own
    scale = scale / (scale * own).norm().clamp_min(1e-30)
    return mean, torch.cat([scale, torch.where(gain > 1e-4, 1 / gain, 0)])


def _basis(distances: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the anchors' kernel, less those lost in rounding."""
    values, vectors = torch.linalg.eigh(_kernel(distances, width))
    kept = values > 1e-11 * values[-1]
    return values[kept], vectors[:, kept]


def _blocks(groups: np.ndarray) -> list[np.ndarray]:
    """The rows of each group, with groups of one size in one array."""
    if len(np.unique(groups)) < 2:
        groups = np.arange(len(groups))
    order = np.argsort(groups, kind="stable")
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]


def _left_out_errors(
    values: Tensor, vectors: Tensor, y: Tensor, blocks: list[np.ndarray]
) -> Iterator[Tensor]:
    """For each penalty, the error of each row when its group is left out, in closed form.

    The kernel matrix is ``vectors diag(values) vectors^T``.
    """
    projected = vectors.T @ y
    for penalty in _PENALTIES:
        shrink = values / (values + penalty)
        errors = y - vectors @ (shrink[:, None] * projected)
        for rows in blocks:
            own = vectors[rows] * shrink.sqrt()  # (groups, size, rank)
            if own.shape[1] <= own.shape[2]:
                errors[rows] = torch.linalg.solve(
                    torch.eye(own.shape[1], dtype=own.dtype) - own @ own.mT, errors[rows]
                )
            else:  # the same by Woodbury's identity, which is smaller for a large group
                inner = torch.eye(own.shape[2], dtype=own.dtype) - own.mT @ own
                errors[rows] += own @ torch.linalg.solve(inner, own.mT @ errors[rows])
        yield errors


class Choice(NamedTuple):
    """Settings of a head, ordered by their left-out error."""

    error: float
    width: float
    gain_weight: float
    penalty: float


def _weighted(x: Tensor, gain_weight: float) -> Tensor:
    return torch.cat([x[:, :-1], gain_weight * x[:, -1:]], 1)


def _choose(x: Tensor, y: Tensor, groups: np.ndarray, classes: bool) -> Choice:
    """Search the weight of the gain and the width in turn, with every penalty for each."""
    blocks, tried = _blocks(groups), {}
    by_features, by_gain = _distances(x[:, :-1], x[:, :-1]), x[:, -1:] - x[:, -1]

    def best(width: float, gain_weight: float) -> Choice:
        if (width, gain_weight) not in tried:
            distances = torch.hypot(by_features, gain_weight * by_gain)
            values, vectors = _basis(distances, width * math.hypot(1, gain_weight))
            errors = (
                e.norm(dim=1) ** (1 + classes) for e in _left_out_errors(values, vectors, y, blocks)
            )
            pairs = zip(errors, _PENALTIES, strict=True)
            tried[width, gain_weight] = min(
                Choice(e.mean().item(), width, gain_weight, p) for e, p in pairs
            )
        return tried[width, gain_weight]

    choice = min(best(2.0, weight) for weight in _GAIN_WEIGHTS)
    for direction in (-1, 1):
        while 0 <= (i := _WIDTHS.index(choice.width) + direction) < len(_WIDTHS):
            if (other := best(_WIDTHS[i], choice.gain_weight)) >= choice:
                break
            choice = other
    return choice


def fit_head(
    features: Tensor, y: Tensor, groups: np.ndarray, classes: bool, seed: int
) -> KernelHead:
    """Fit a head. Every setting is chosen on these rows, by leaving out one group at a time.

    Above ``MAX_ANCHORS`` rows, that many choose the settings and all are fitted, so time and
    memory are linear in the number of rows.

    Args:
        features: ``(labels, dim)``, with the log gain last.
        y: ``(labels, outputs)``, float64.
        groups: a number for each row.
        classes: whether ``y`` is one-hot. Squared errors then choose the settings, else distances.
        seed: draws the anchors.
    """
    (mean, scale), offset = _standardisation(features), y.mean(0)
    some = torch.randperm(len(y), generator=stream(seed, "anchors"))[:MAX_ANCHORS]
    x = (features[some] - mean) * scale
    choice = _choose(x, y[some] - offset, groups[some.numpy()], classes)
    scale = _weighted(scale[None], choice.gain_weight)[0]
    anchors = _weighted(x, choice.gain_weight)
    width = choice.width * math.hypot(1, choice.gain_weight)

    values, vectors = _basis(_distances(anchors, anchors), width)
    whiten = vectors / values.sqrt()
    moments = choice.penalty * torch.eye(len(values), dtype=torch.float64)
    sums = y.new_zeros(len(values), y.shape[1])
    for chunk, own in zip(features.split(_CHUNK), y.split(_CHUNK), strict=True):
        mapped = _kernel(_distances((chunk - mean) * scale, anchors), width) @ whiten
        moments.addmm_(mapped.T, mapped)
        sums.addmm_(mapped.T, own - offset)
    weights = whiten @ torch.linalg.solve(moments, sums)
    return KernelHead(
        mean=mean,
        scale=scale,
        anchors=anchors,
        width=y.new_tensor(width),
        weights=weights,
        offset=offset,
    )
