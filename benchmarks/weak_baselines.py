"""Why a baseline of an experiment trails its untrained network: its objective, or our training?

Two stand-ins for a method are scored beside it, with 10% of the labels:

- ``solved``: the principal components of what the objective preserves. That is the best linear
  autoencoder for AE, and the classical scaling of the distance for GramCC and DBRCC. No network
  is trained, so a low score blames the objective.
- ``phase-free``: the trained encoder, averaged over four global phases of the sample. No label
  depends on that phase, so a gain shows how much the objective lets it disturb the embedding.

Usage: python benchmarks/weak_baselines.py OUT SEED METHOD...   (OUT holds those methods' runs)
"""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from brcl._core.seeding import seeded, stream
from brcl.data import load_splits
from brcl.descriptors import LAMBDA_G, GainStats, describe
from brcl.evaluation.contenders import of_encoder
from brcl.evaluation.scoring import Scorer
from brcl.experiments import Experiment
from brcl.experiments.plan import run_name
from brcl.experiments.record import read_manifest
from brcl.runs.folder import open_run

FITTED_SAMPLES = 4000


def entries(csi: Tensor) -> Tensor:
    """What a decoder is to give back."""
    return nn.functional.normalize(torch.view_as_real(csi).flatten(1), eps=0)


def chart(csi: Tensor, stats: GainStats, lambda_g: float) -> Tensor:
    """Vectors whose squared distances are D_BR, with four DCT terms over frequency."""
    shape, log_gain = describe(csi, terms=4)
    gain = stats.standardize(log_gain) * math.sqrt(lambda_g / log_gain.shape[1])
    return torch.cat([shape, gain], 1)


class PrincipalComponents(nn.Module):
    def __init__(self, features: Callable[[Tensor], Tensor], csi: Tensor, dim: int) -> None:
        super().__init__()
        self.features = features
        rows = torch.cat([features(part) for part in csi.split(256)])
        self.axes = torch.pca_lowrank(rows, dim + 32)[2][:, :dim]

    def forward(self, csi: Tensor) -> Tensor:
        return self.features(csi) @ self.axes


class PhaseFree(nn.Module):
    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder

    def forward(self, csi: Tensor) -> Tensor:
        return torch.stack([self.encoder(csi * 1j**turn) for turn in range(4)]).mean(0)


def main(out: Path, seed: int, methods: list[str]) -> None:
    experiment = Experiment(**read_manifest(out)["experiment"])
    config = replace(
        experiment.evaluation,
        tasks=("beam", "user_selection"),
        label_fractions=(0.1,),
        device="cpu",
    )
    splits = load_splits(experiment.data, seed)
    scorer = Scorer(splits, config, seed)
    csi = splits.train.drawn(FITTED_SAMPLES, stream(seed, "components"))[:]
    preserved: dict[str, Callable[[Tensor], Tensor]] = {
        "ae": entries,
        "gramcc": partial(chart, stats=scorer.stats, lambda_g=0),
        "dbrcc": partial(chart, stats=scorer.stats, lambda_g=LAMBDA_G),
    }

    def report(name: str, encoder: nn.Module) -> None:
        mean = scorer.score(of_encoder(scorer, encoder, name)).groupby("metric").value.mean()
        print(f"{name}: beams {mean['gain_ratio']:.3f}, users {mean['spearman']:.3f}", flush=True)

    for method in methods:
        if method in preserved:
            with seeded(seed, "components"):
                solved = PrincipalComponents(preserved[method], csi, experiment.model.dim)
            report(f"{method}, solved", solved)
        encoder = open_run(out / "runs" / run_name(method, "", seed)).encoder()
        report(f"{method}, phase-free", PhaseFree(encoder))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
