"""How well distances between representations follow distances between Gram matrices."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from brcl._core.seeding import stream
from brcl.descriptors import GainStats, beam_response_distance, gram_distance, shape_distance
from brcl.evaluation.contenders import Contender
from brcl.evaluation.kept import KeptTables
from brcl.evaluation.scoring import Scorer, Tables
from brcl.models.embedding import embed_rows
from brcl.tasks.metrics import pearson, spearman

_SHOWN_PAIRS = 3000


def random_pairs(samples: int, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """``count`` pairs of different samples."""
    generator = stream(seed, "pairs")
    first = torch.randint(samples, [count], generator=generator)
    return first, (first + torch.randint(1, samples, [count], generator=generator)) % samples


def reference_distances(csi: Tensor, stats: GainStats) -> dict[str, Tensor]:
    """The distances ``(N, N)`` that those between representations are set against.

    They are the l2 distance of trace-normalised Gram matrices (``gram``), that of raw ones
    (``raw_gram``), and D_BR at the default ``lambda_g``, whatever the encoder trained with.
    D_BR is mostly gain, so its two terms are references too: ``d_shape`` and ``gain``.
    """
    d_shape, d_br = shape_distance(csi), beam_response_distance(csi, stats)
    return {
        "gram": d_shape.sqrt(),
        "raw_gram": gram_distance(csi, stats),
        "d_br": d_br,
        "d_shape": d_shape,
        "gain": (d_br - d_shape).clamp_min(0),
    }


def aligned(references: dict[str, Tensor], u: Tensor, seed: int) -> dict[str, pd.DataFrame]:
    """The tables ``alignment``, over all pairs of samples, and ``pairs``, a few of them to draw."""
    embedding = torch.cdist(u.double(), u.double())
    i, j = torch.triu_indices(len(u), len(u), offset=1)
    e = embedding[i, j].numpy()
    rows = [(name, pearson(d[i, j], e), spearman(d[i, j], e)) for name, d in references.items()]
    shown = random_pairs(len(u), _SHOWN_PAIRS, seed)
    pairs = {"gram": references["gram"][shown], "embedding": embedding[shown]}
    scaled = {name: (d / d.max()).nan_to_num().numpy() for name, d in pairs.items()}  # if all are 0
    return {
        "alignment": pd.DataFrame(rows, columns=["reference", "pearson", "spearman"]),
        "pairs": pd.DataFrame(scaled).astype(float).round(5),
    }


class Alignment:
    """:func:`aligned` for the encoders of one seed, on ``count`` of its validation samples."""

    def __init__(self, scorer: Scorer, count: int) -> None:
        self.scorer, self.count = scorer, count
        self.samples = scorer.splits.validation.drawn(count, stream(scorer.seed, "analysis"))

    @cached_property
    def _references(self) -> dict[str, Tensor]:
        return reference_distances(self.samples[:], self.scorer.stats)

    def of(self, contender: Contender, kept: KeptTables) -> Tables:
        """The tables of an encoder. They are computed unless they are ``kept``."""
        encoder, device = contender.entries[0].encoder, self.scorer.device
        assert isinstance(encoder, nn.Module)

        def compute() -> Tables:
            inputs = contender.inputs(self.samples)
            u = embed_rows(encoder.to(device), inputs, np.arange(len(inputs)), device)
            return aligned(self._references, u, self.scorer.seed)

        return self.scorer.analysis(contender, kept, ["alignment", "pairs"], self.count, compute)
