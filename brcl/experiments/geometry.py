"""What D_BR does before any training: its neighbours, its targets and its regret bound."""

import pandas as pd
import torch
from torch import Tensor

from brcl._core.csi import as_real, unit_norm
from brcl._core.precision import in_full_precision
from brcl._core.seeding import stream
from brcl.beamforming import dft_codebook, gain_ratios, neighbour_gain_ratio, transfer_regret
from brcl.data.channel.selection import Selection
from brcl.descriptors import GainStats, beam_response_distance, gram_distance, shape_distance
from brcl.evaluation.alignment import random_pairs
from brcl.losses import K, soft_targets

GEOMETRY_TABLES = ("transfer", "targets", "ranks", "regret")
_SHOWN_BATCH, _SHOWN_K, _BATCH, _REGRET_PAIRS = 32, 8, 256, 2000


@in_full_precision
def neighbour_transfer(csi: Tensor, stats: GainStats, codebook: Tensor) -> pd.DataFrame:
    """The gain ratio that a sample gets from its nearest neighbour's best beam, by similarity."""
    ratios = gain_ratios(csi, codebook)
    unit = unit_norm(csi, 1)[0].flatten(1)
    scaled = (csi / csi.abs().max()).flatten(1)
    raw, magnitude = as_real(scaled).flatten(1).double(), scaled.abs().double()
    distances = {
        "random": torch.rand(len(csi), len(csi), generator=stream("random neighbours")),
        "csi_magnitude": torch.cdist(magnitude, magnitude),
        "csi_l2": torch.cdist(raw, raw),
        "cosine": 1 - (unit @ unit.mH).abs(),
        "gram_l2": gram_distance(csi, stats),
        "d_shape": shape_distance(csi),
        "d_br": beam_response_distance(csi, stats),
    }
    rows = [(name, neighbour_gain_ratio(d, ratios).mean().item()) for name, d in distances.items()]
    return pd.DataFrame(rows, columns=["similarity", "gain_ratio"])


def shown_targets(distance: Tensor) -> pd.DataFrame:
    """The entries that are not 0 in the top-8 targets of a batch of 32."""
    q = soft_targets(distance[:_SHOWN_BATCH, :_SHOWN_BATCH], _SHOWN_K)
    anchor, neighbour = (index.numpy() for index in q.nonzero(as_tuple=True))
    return pd.DataFrame({"anchor": anchor, "neighbour": neighbour, "probability": q[q > 0].numpy()})


def ranked_targets(distance: Tensor) -> pd.DataFrame:
    """In a batch of 256: the mean target by rank, and the mean exponential of its entropy."""
    rows = []
    for k in (_SHOWN_K, K):
        q = soft_targets(distance[:_BATCH, :_BATCH], k)
        effective = torch.special.entr(q).sum(1).exp().mean().item()
        ranked = q.sort(1, descending=True).values[:, :k].mean(0).tolist()
        rows += [(k, rank, p, effective) for rank, p in enumerate(ranked, 1)]
    return pd.DataFrame(rows, columns=["k", "rank", "probability", "effective_neighbours"])


def regret_pairs(csi: Tensor, distance: Tensor, codebook: Tensor, seed: int) -> pd.DataFrame:
    """The mean squared regret and D_BR of random pairs, and of pairs of top-16 neighbours."""
    anchor, other = random_pairs(len(csi), _REGRET_PAIRS, seed)
    nearest = distance.clone().fill_diagonal_(torch.inf).argsort(1)
    rank = torch.randint(min(K, len(csi) - 1), [_REGRET_PAIRS], generator=stream(seed, "ranks"))
    tables = []
    for pairs, partner in (("global", other), ("top16", nearest[anchor, rank])):
        chunks = zip(anchor.split(256), partner.split(256), strict=True)
        regret = torch.cat([transfer_regret(csi[i], csi[j], codebook) for i, j in chunks])
        columns = {"d_br": distance[anchor, partner], "squared_regret": regret.square().mean(1)}
        tables.append(pd.DataFrame({"pairs": pairs} | {k: v.numpy() for k, v in columns.items()}))
    return pd.concat(tables, ignore_index=True)


def geometry(data: Selection, stats: GainStats, count: int, seed: int) -> dict[str, pd.DataFrame]:
    """The tables ``transfer``, ``targets``, ``ranks`` and ``regret``, on ``count`` samples."""
    csi = data.drawn(count, stream(seed, "analysis"))[:]
    codebook = dft_codebook(data.panel)
    distance = beam_response_distance(csi, stats)
    return {
        "transfer": neighbour_transfer(csi, stats, codebook),
        "targets": shown_targets(distance),
        "ranks": ranked_targets(distance),
        "regret": regret_pairs(csi, distance, codebook, seed),
    }
