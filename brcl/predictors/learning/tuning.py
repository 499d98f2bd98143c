"""Finding the settings of a member.

Those of a Gaussian process are the likeliest. Those of a control's head come from a search for the
least error on groups that are left out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brcl.charting.features import GAIN
from brcl.predictors.learning.head import Settings, group_rows, matern

_STEPS = 16
_PRIOR_SPREAD, _BOUND = 1.5, 7.0  # of the logarithm of each setting, around its usual value
_USUAL_WEIGHT, _USUAL_NOISE = 0.25, 0.01

_WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # the standardised features have a total variance of 1
_GAIN_WEIGHTS = (0.0, 0.3, 1.0, 3.0)
_PENALTIES = tuple(10.0 ** (power / 2) for power in range(-10, 3))


class Processes:
    """Gaussian processes with one Matern 3/2 kernel over weighted blocks of features.

    The kernel of two labelled samples is ``matern(sqrt(sum_b w_b d_b^2)) + shared [same group] +
    noise [same sample]``. Several processes, each over some of the blocks, are tuned side by side.

    Args:
        squared: ``(blocks, rows, rows)``, the squared distances within each block.
        y: ``(rows, outputs)``, centred.
        groups: a number for each row.
    """

    def __init__(self, squared: Tensor, y: Tensor, groups: np.ndarray) -> None:
        self.squared, self.y, self.groups = squared, y, groups
        self.same = torch.from_numpy(groups[:, None] == groups).double()

    def _inverse(self, settings: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of each kernel matrix, and the decay ``exp(-r)`` that its slope needs."""
        r = (3 * settings[:, :-2] @ self.squared.flatten(1)).sqrt_().view(-1, *self.same.shape)
        decay = r.neg().exp_()
        kernel = r.add_(1).mul_(decay).addcmul_(settings[:, -1, None, None], self.same)
        kernel.diagonal(dim1=1, dim2=2).add_(settings[:, -2, None])
        return torch.cholesky_inverse(torch.linalg.cholesky(kernel)), decay

    def slopes(self, settings: Tensor) -> Tensor:
        """The gradient of one output's negative log marginal likelihood in the log settings.

        The outputs share one amplitude, which takes its likeliest value.
        """
        inverse, decay = self._inverse(settings)
        alpha = inverse @ self.y
        fit = (alpha * self.y).sum((1, 2), keepdim=True).clamp_min(1e-300) / len(self.y)
        by_kernel = torch.baddbmm(inverse, alpha / fit, alpha.mT, beta=0.5, alpha=-0.5)
        by_weights = -1.5 * decay.mul_(by_kernel).flatten(1) @ self.squared.flatten(1).T
        by_noise = by_kernel.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        by_shared = by_kernel.flatten(1) @ self.same.view(-1, 1)
        return torch.cat([by_weights, by_noise, by_shared], 1) * settings

    def tune(self, uses: Tensor) -> Tensor:
        """The likeliest settings under a log-normal prior: each weight, the noise, the shared term.

        Args:
            uses: ``(processes, blocks)``, true where a process reads a block.
        """
        grouped = 1 < len(np.unique(self.groups)) < len(self.groups)
        noises = torch.tensor([_USUAL_NOISE, _USUAL_NOISE if grouped else 0.0]).expand(len(uses), 2)
        usual = torch.cat([_USUAL_WEIGHT * uses / uses.sum(1, keepdim=True), noises], 1).double()
        # Outputs that say the same, or nothing, are not further evidence.
        powers = torch.linalg.svdvals(self.y).square()
        outputs = (powers.sum() ** 2 / powers.square().sum()).nan_to_num(1).item()
        shift, last = torch.zeros_like(usual), torch.zeros_like(usual)
        step = torch.full_like(usual, 0.4)
        for _ in range(_STEPS):  # Rprop: a step grows while the slope keeps its sign
            slope = (outputs * self.slopes(usual * shift.exp()) + shift / _PRIOR_SPREAD**2).sign()
            turned = slope * last
            step = (step * torch.where(turned < 0, 0.5, 1 + 0.2 * turned)).clamp_max(1)
            last = slope.masked_fill(turned < 0, 0)
            shift = (shift - step * last).clamp(-_BOUND, _BOUND)
        return usual * shift.exp()

    def left_out(self, settings: Tensor) -> Tensor:
        """``(processes, rows, outputs)``: the error of each row when its group is left out."""
        inverse = self._inverse(settings)[0]
        errors = inverse @ self.y
        for rows in group_rows(self.groups):
            block = inverse[:, rows[:, :, None], rows[:, None]]
            errors[:, rows] = torch.linalg.solve(block, errors[:, rows])
        return errors


def _basis(apart: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the kernel, less those lost in rounding."""
    values, vectors = torch.linalg.eigh(matern(apart, width))
    kept = values > 1e-11 * values[-1]
    return values[kept], vectors[:, kept]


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
            scaled = vectors[rows] * shrink.sqrt()[:, None, None]  # (penalties, groups, size, rank)
            one = torch.eye(min(scaled.shape[2:]), dtype=scaled.dtype)
            if scaled.shape[2] <= scaled.shape[3]:
                errors[:, rows] = torch.linalg.solve(one - scaled @ scaled.mT, errors[:, rows])
            else:  # the same by Woodbury's identity, which is smaller for a large group
                inner = torch.linalg.solve(one - scaled.mT @ scaled, scaled.mT @ errors[:, rows])
                errors[:, rows] += scaled @ inner
        yield from errors


class _Choice(NamedTuple):
    loss: float
    width: float
    gain_weight: float
    penalty: float
    errors: Tensor


def _loss(errors: Tensor, classes: bool) -> Tensor:
    """The mean distance over ``(..., rows, outputs)``, squared for one-hot classes."""
    return errors.norm(dim=-1).pow(2 if classes else 1).mean(-1)


def search_settings(
    name: str, by_features: Tensor, by_gain: Tensor, y: Tensor, groups: np.ndarray, classes: bool
) -> tuple[Settings, Tensor]:
    """Search the weight of the gain and the width in turn, with every penalty for each.

    Args:
        name: of the block of features.
        by_features, by_gain: ``(rows, rows)``, the squared distances in it and in the log gain.
        y: ``(rows, outputs)``, centred.
        groups: a number for each row.
        classes: whether ``y`` is one-hot.

    Returns:
        The best settings, and the error of each row under them when its group is left out.
    """
    blocks = group_rows(groups)

    def best(width: float, gain_weight: float) -> _Choice:
        apart = (by_features + gain_weight**2 * by_gain).sqrt()
        values, vectors = _basis(apart, width * math.hypot(1, gain_weight))
        pairs = zip(_left_out_errors(values, vectors, y, blocks), _PENALTIES, strict=True)
        return min(_Choice(_loss(e, classes).item(), width, gain_weight, p, e) for e, p in pairs)

    gain_weights = _GAIN_WEIGHTS if by_gain.any() else (0.0,)
    choice = min(best(2.0, weight) for weight in gain_weights)
    for factor in (0.5, 2.0):
        while choice.width * factor in _WIDTHS:
            if (other := best(choice.width * factor, choice.gain_weight)) >= choice:
                break
            choice = other
        if choice.width != 2.0:
            break
    weight = 1 / (choice.width**2 * (1 + choice.gain_weight**2))
    weights = {name: weight, GAIN: weight * choice.gain_weight**2}
    return Settings(weights, choice.penalty), choice.errors
