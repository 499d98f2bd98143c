"""The samples that stand for a whole source, when views and charts are fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from brcl._core.csi import as_real
from brcl._core.seeding import stream
from brcl.data import CSIData
from brcl.data.channel.selection import Selection
from brcl.predictors.labels import Labels
from brcl.predictors.labels.groups import fingerprints
from brcl.predictors.learning.views import Sides

MAX_STORED = 3500
_MOST_FOR_COMPONENTS, _MOST_ENTRIES = 2048, 2**24


@dataclass(frozen=True)
class Subset:
    """Up to ``MAX_STORED`` usable samples, none of them twice, in a random order.

    Attributes:
        data: those samples.
        kin, labelled_kin: a number for each of them, and for each labelled sample. Copies have
            the same, and so have labelled samples of one group.
    """

    data: CSIData
    kin: Tensor
    labelled_kin: Tensor

    @classmethod
    def of(cls, data: CSIData, labels: Labels, seed: int) -> "Subset":
        """That of ``data``. It reads the groups of ``labels``, and none of their values."""
        order = torch.randperm(len(data), generator=stream(seed, "stored")).numpy()
        own, hashes = fingerprints(data, labels.rows, warn=False), []
        for rows in np.array_split(order, math.ceil(len(order) / MAX_STORED))[:10]:
            hashes.append(fingerprints(data, rows, warn=False))
            if len(kept := pd.concat(hashes).drop_duplicates()) >= MAX_STORED:
                break
        kept = pd.concat([kept, own]).drop_duplicates().iloc[:MAX_STORED]
        group_of = dict(zip(own, labels.groups.tolist(), strict=True))
        kin = [group_of.get(mark, -1 - i) for i, mark in enumerate(kept)]
        return cls(
            Selection(data.name, [data], kept.index.to_numpy()),
            torch.tensor(kin),
            torch.tensor([group_of[mark] for mark in own]),
        )

    def sides(self) -> Iterator[Sides]:
        """All of it, a batch at a time."""
        return (Sides(as_real(csi), self.data.tx_rows) for csi in self.data.batches())

    def for_components(self) -> Iterator[Sides]:
        """As much of it as principal components need, and as fits in memory."""
        left = min(_MOST_FOR_COMPONENTS, max(16, _MOST_ENTRIES // math.prod(self.data.shape)))
        for sides in self.sides():
            yield sides
            if (left := left - len(sides.x)) <= 0:
                return
