"""The head of every member of a stack: kernel ridge regression, on values or on one-hot classes.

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


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Between each row of ``a`` and each of ``b``."""
    squared = (a * a).sum(1, keepdim=True) + (b * b).sum(1) - 2 * a @ b.T
    return squared.clamp_min(1e-12).sqrt()


def matern(distance: Tensor, width: Tensor | float) -> Tensor:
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
        return matern(distances(x, self.anchors), self.width) @ self.weights + self.offset

    def _whitened(self, values: Tensor, noise: float) -> Tensor:
        kernel = matern(distances(self.anchors, self.anchors), self.width)
        kernel.diagonal().add_(noise)
        return torch.linalg.solve_triangular(torch.linalg.cholesky(kernel), values, upper=False)

    def variance(self, features: Tensor, noise: float) -> Tensor:
        """Of a Gaussian process with this kernel that has seen the anchors, at amplitude 1."""
        x = (features.double() - self.mean) * self.scale
        known = self._whitened(matern(distances(self.anchors, x), self.width), noise)
        return (1 - known.square().sum(0)).clamp_min(0) + noise

    def amplitude(self, y: Tensor, noise: float) -> float:
        """The likeliest amplitude of that process, from the labels of the anchors."""
        return self._whitened(y - self.offset, noise).square().sum().item() / len(y)


def standardisation(features: Tensor) -> tuple[Tensor, Tensor]:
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


def _basis(apart: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the anchors' kernel, less those lost in rounding."""
    values, vectors = torch.linalg.eigh(matern(apart, width))
    kept = values > 1e-11 * values[-1]
    return values[kept], vectors[:, kept]


def group_rows(groups: np.ndarray) -> list[np.ndarray]:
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
    projected, at_once = vectors.T @ y, max(1, 2**21 // (len(y) * max(len(values), y.shape[1])))
    for penalties in y.new_tensor(_PENALTIES).split(at_once):
        shrink = values / (values + penalties[:, None])
        errors = y - vectors @ (shrink[..., None] * projected)
        for rows in blocks:
            if rows.shape[1] == 1:
                errors[:, rows] /= 1 - (shrink @ vectors[rows[:, 0]].square().T)[..., None, None]
                continue
            own = vectors[rows] * shrink.sqrt()[:, None, None]  # (penalties, groups, size, rank)
            one = torch.eye(min(own.shape[2:]), dtype=own.dtype)
            if own.shape[2] <= own.shape[3]:
                errors[:, rows] = torch.linalg.solve(one - own @ own.mT, errors[:, rows])
            else:  # the same by Woodbury's identity, which is smaller for a large group
                inner = torch.linalg.solve(one - own.mT @ own, own.mT @ errors[:, rows])
                errors[:, rows] += own @ inner
        yield from errors


class Settings(NamedTuple):
    """Of a head.

    Attributes:
        mean, scale: standardise and weight the features.
        width: of the kernel.
        penalty: the variance of each label's own noise.
        shared: that of a noise which the labels of one group have in common.
    """

    mean: Tensor
    scale: Tensor
    width: float
    penalty: float
    shared: float = 0.0


class _Choice(NamedTuple):
    loss: float
    width: float
    gain_weight: float
    penalty: float
    errors: Tensor


def _loss(errors: Tensor, classes: bool) -> Tensor:
    """The mean distance over ``(..., rows, outputs)``, squared for one-hot classes."""
    return errors.norm(dim=-1).pow(1 + classes).mean(-1)


def anchor_rows(count: int, seed: int) -> np.ndarray:
    """The rows that choose a head's settings and anchor it."""
    return torch.randperm(count, generator=stream(seed, "anchors"))[:MAX_ANCHORS].numpy()


def _choose(x: Tensor, y: Tensor, groups: np.ndarray, classes: bool) -> _Choice:
    """Search the weight of the gain and the width in turn, with every penalty for each."""
    blocks = group_rows(groups)
    by_features, by_gain = distances(x[:, :-1], x[:, :-1]), x[:, -1:] - x[:, -1]

    def best(width: float, gain_weight: float) -> _Choice:
        apart = torch.hypot(by_features, gain_weight * by_gain)
        values, vectors = _basis(apart, width * math.hypot(1, gain_weight))
        pairs = zip(_left_out_errors(values, vectors, y, blocks), _PENALTIES, strict=True)
        return min(_Choice(_loss(e, classes).item(), width, gain_weight, p, e) for e, p in pairs)

    choice = min(best(2.0, weight) for weight in _GAIN_WEIGHTS[: None if by_gain.any() else 1])
    for factor in (0.5, 2.0):
        while choice.width * factor in _WIDTHS:
            if (other := best(choice.width * factor, choice.gain_weight)) >= choice:
                break
            choice = other
        if choice.width != 2.0:
            break
    return choice


def tune_head(
    features: Tensor, y: Tensor, groups: np.ndarray, classes: bool, some: np.ndarray
) -> tuple[Settings, Tensor]:
    """The settings that err least on the rows ``some`` when a group is left out, and those errors.

    Args:
        features: ``(labels, dim)``, with the log gain last.
        y: ``(labels, outputs)``, float64.
        groups: a number for each row.
        classes: whether ``y`` is one-hot.
        some: the anchors.
    """
    mean, scale = standardisation(features)
    choice = _choose((features[some] - mean) * scale, y[some] - y.mean(0), groups[some], classes)
    scale[-1] *= choice.gain_weight
    width = choice.width * math.hypot(1, choice.gain_weight)
    return Settings(mean, scale, width, choice.penalty), choice.errors


def solve_head(
    features: Tensor, y: Tensor, groups: np.ndarray, settings: Settings, some: np.ndarray
) -> KernelHead:
    """The head for all rows, anchored at ``some``. Time and memory are linear in the rows."""
    mean, scale, width, penalty, shared = settings
    anchors, offset = (features[some] - mean) * scale, y.mean(0)
    values, vectors = _basis(distances(anchors, anchors), width)
    whiten = vectors / values.sqrt()
    moments = penalty * torch.eye(len(values), dtype=torch.float64)
    sums = y.new_zeros(len(values), y.shape[1])
    _, group_of, sizes = map(torch.from_numpy, np.unique(groups, False, True, True))
    totals = y.new_zeros(len(sizes) if shared else 0, len(values) + y.shape[1])
    for chunk, own, group in zip(*(t.split(_CHUNK) for t in (features, y, group_of)), strict=True):
        mapped = matern(distances((chunk - mean) * scale, anchors), width) @ whiten
        moments.addmm_(mapped.T, mapped)
        sums.addmm_(mapped.T, own - offset)
        if shared:
            totals.index_add_(0, group, torch.cat([mapped, own - offset], 1))
    if shared:  # by Woodbury's identity, shared noise takes a part of each group's total away
        totals *= (shared / (penalty + shared * sizes.double())).sqrt()[:, None]
        mapped, own = totals.split([len(values), y.shape[1]], 1)
        moments.addmm_(mapped.T, mapped, alpha=-1)
        sums.addmm_(mapped.T, own, alpha=-1)
    weights = whiten @ torch.linalg.solve(moments, sums)
    tensors = {"anchors": anchors, "width": y.new_tensor(width), "weights": weights}
    return KernelHead(mean=mean, scale=scale, offset=offset, **tensors)
