"""Choose each method's learning rate for ``experiment=study``, with one budget for all.

Each trial sees 12,800 samples. Its score is the beam gain ratio on validation links with 10% of
the labels. The test city is never scored. While the highest rate is the best, five times that rate
is tried too. Finished trials are kept, so the script resumes.

Usage: python benchmarks/learning_rates.py [METHOD...]
"""

import sys
from pathlib import Path

import brcl
from brcl.data import DataConfig, load_splits
from brcl.evaluation.contenders import Beside, of_control, of_encoder
from brcl.evaluation.scoring import Scorer
from brcl.experiments.plan import run_name
from brcl.methods import METHODS
from brcl.models import ModelConfig
from brcl.tasks import BeamSelection, EvalConfig
from brcl.training import TrainConfig
from brcl.training.recipe import with_warmup

RATES = (3e-4, 1.5e-3, 7.5e-3)
DATA = DataConfig(max_train=16_000, validation_fraction=0.1)
MODEL = ModelConfig("antenna")


def main(methods: list[str]) -> None:
    beam = BeamSelection(max_iterations=2000)
    config = EvalConfig(("beam",), (0.1,), split="validation", beam=beam)
    scorer = Scorer(load_splits(DATA), config, seed=0)
    for name in ("untrained", "untrained_transformer"):
        print(
            f"{name}: {scorer.score(of_control(scorer, name, Beside(MODEL))).value.item():.3f}",
            flush=True,
        )

    def trial(method: str, rate: float, **settings: float) -> float:
        out = Path("runs/learning_rates") / run_name(method, f"{rate} {settings}", 0)
        train = TrainConfig(100, 128, rate)
        as_in_study = with_warmup(method, settings, 0.0)
        run = brcl.pretrain(out, method, settings=as_in_study, data=DATA, model=MODEL, train=train)
        score = scorer.score(of_encoder(scorer, run.encoder(), method)).value.item()
        print(
            f"{method} {rate:g} {settings or ''}: {score:.3f}, loss {run.log().loss.iloc[-1]:.3f}",
            flush=True,
        )
        return score

    for method in methods:
        scores = {rate: trial(method, rate) for rate in RATES}
        while (best := max(scores, key=scores.__getitem__)) == max(scores):
            scores[5 * best] = trial(method, 5 * best)
        if method == "simclr":  # does it too find its positive by the gain?
            trial(method, best, gain_jitter=1.0)


if __name__ == "__main__":
    main(sys.argv[1:] or list(METHODS))
