"""The labelled samples as points, and the distances between them.

Nothing here reads a label, so all folds of a cross-validation share one space.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from brcl._core.progress import progress
from brcl._core.seeding import stream
from brcl.charting.features import GAIN, Blocks
from brcl.descriptors import MIN_GAIN_STD

_COLUMNS, _NUMBERS = 512, 2**20  # what is held in float64 at once
_MOST_REMEMBERED = 1400  # samples: the anchors of the predictor, and those of each fold

# The features of some labelled samples, by their positions. Large ones are computed when asked for.
Reader = Callable[[np.ndarray], Tensor]


def _moments(read: Reader, count: int) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each feature."""
    first = read(np.arange(1))[0].double()  # sums around it do not cancel
    sums, squares = torch.zeros_like(first), torch.zeros_like(first)
    for rows in np.array_split(np.arange(count), min(count, count * len(first) // _NUMBERS + 1)):
        x = read(rows) - first
        sums += x.sum(0)
        squares += x.square_().sum(0)
    shift = sums / count
    return first + shift, (squares / count - shift**2).clamp_min(0).sqrt()


def _standard_scale(mean: Tensor, std: Tensor) -> Tensor:
    """What gives a block a total variance of 1.

    Each feature gets the same spread, but one that hardly varies is not blown up.
    """
    if std.mean() <= 1e-5 * mean.abs().mean():
        return torch.zeros_like(std)
    scale = 1 / std.clamp_min(0.1 * std.mean())
    return scale / (scale * std).norm()


class Space:
    """Gives distances over weighted blocks of features.

    Args:
        blocks: the features of the labelled samples, each ``(labels, dim)`` or a reader of them.
        plain: the blocks that have yet to be standardised. Feature sets and charts already are.
        seed: draws ``order``.

    Attributes:
        order: the rows in a random order. A model is tuned and anchored on the first of its own.
        mean, scale: what standardises each block.
    """

    def __init__(
        self, blocks: Mapping[str, Tensor | Reader], plain: Collection[str], seed: int
    ) -> None:
        self._read: dict[str, Reader] = {
            name: block.__getitem__ if isinstance(block, Tensor) else block
            for name, block in blocks.items()
        }
        count = len(blocks[GAIN])  # type: ignore[arg-type]
        self.order = torch.randperm(count, generator=stream(seed, "anchors")).numpy()
        self._place = np.argsort(self.order)
        self.mean: Blocks = {}
        self.scale: Blocks = {}
        for name, read in self._read.items():
            self.mean[name], std = _moments(read, count)
            if name == GAIN:
                self.scale[name] = torch.where(std >= MIN_GAIN_STD, 1 / std, 0)
            elif name in plain:
                self.scale[name] = _standard_scale(self.mean[name], std)
            else:
                self.scale[name] = torch.ones_like(std)

        # A control may have 100,000 features, so its distances are worth keeping.
        first = self.order[:_MOST_REMEMBERED]
        self._remembered: Blocks = {}
        for name in progress(plain, "measuring distances"):
            self._remembered[name] = self.squared({name: 1.0}, first, first)

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """``rows`` in the random order."""
        return rows[np.argsort(self._place[rows])]

    def _standard(self, name: str, x: Tensor, start: int) -> Tensor:
        columns = slice(start, start + _COLUMNS)
        return (x[:, columns] - self.mean[name][columns]).mul_(self.scale[name][columns])

    def squared(self, weights: dict[str, float], rows: np.ndarray, others: np.ndarray) -> Tensor:
        """``sum_b weights[b] d_b^2`` between each of ``rows`` and each of ``others``."""
        total = torch.zeros(len(rows), len(others), dtype=torch.float64)
        row_norms, other_norms = total.new_zeros(len(rows)), total.new_zeros(len(others))
        places, other_places = self._place[rows], self._place[others]
        remembered = max(places.max(), other_places.max()) < _MOST_REMEMBERED
        for name, weight in weights.items():
            if remembered and name in self._remembered:
                total.add_(self._remembered[name][places][:, other_places], alpha=weight)
                continue
            x = self._read[name](rows)
            other_x = x if others is rows else self._read[name](others)
            for start in range(0, x.shape[1], _COLUMNS):
                a = self._standard(name, x, start)
                b = a if others is rows else self._standard(name, other_x, start)
                total.addmm_(a, b.T, alpha=-2 * weight)
                row_norms.add_(a.square().sum(1), alpha=weight)
                other_norms.add_(b.square().sum(1), alpha=weight)
        return total.add_(row_norms[:, None]).add_(other_norms).clamp_min_(0)

    def points(self, weights: dict[str, float], rows: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """A mean and a scale that turn those distances into plain ones, and ``rows`` under them."""
        mean = torch.cat([self.mean[name] for name in weights])
        scale = torch.cat([self.scale[name] * weight**0.5 for name, weight in weights.items()])
        points = mean.new_empty(len(rows), len(mean))
        parts = points.split([len(self.mean[name]) for name in weights], 1)
        for name, part in zip(weights, parts, strict=True):
            part.copy_(self._read[name](rows))
        return mean, scale, points.sub_(mean).mul_(scale)
