"""Compare recipes for the shipped encoder on validation links of the bundled training cities.

Every recipe sees 19,200 samples. Its score is the beam gain ratio with 1% of the training labels,
averaged over five draws of the labels. The test city is never scored.
"""

from pathlib import Path

import pandas as pd

import brcl
from brcl.augment import Augment
from brcl.data import DataConfig, load_splits
from brcl.evaluation.benchmark import Benchmark
from brcl.evaluation.probes import Representations, probe
from brcl.experiments.plan import run_name
from brcl.tasks import EvalConfig
from brcl.training import TrainConfig

RECIPES = [  # symmetric, lambda_g, tau_p, batch size
    (False, 0.5, 0.05, 64),
    (True, 0.5, 0.05, 64),
    (True, 0.05, 0.05, 64),
    (True, 0.0, 0.05, 64),
    (True, 0.05, 0.2, 64),
    (True, 0.05, 0.05, 256),
]


def main() -> None:
    splits, config = load_splits(DataConfig()), EvalConfig(tasks=("beam",), split="validation")
    draws = [Benchmark(splits, config, seed) for seed in range(5)]
    rows = []
    for recipe in RECIPES:
        symmetric, lambda_g, tau_p, batch_size = recipe
        run = brcl.pretrain(
            Path("runs/recipe") / run_name("brcl", str(recipe), 0),
            settings={"lambda_g": lambda_g, "tau_p": tau_p, "gain_warmup": 0.0},
            augment=Augment(rx_unitary=symmetric, orientation=symmetric),
            train=TrainConfig(19_200 // batch_size, batch_size, 2e-3 * (batch_size / 256) ** 0.5),
        )
        device = draws[0].device
        features, scores = Representations(run.encoder().to(device), device), []
        for draw in draws:
            test = draw.examples(config.beam)[1]["validation"]
            predictor = probe(config.beam, features, draw.labelled(config.beam, 0.01), draw.seed)
            scores += [s.value for s in config.beam.scores(predictor.predict(test), test.labels)]
        rows.append((*recipe, pd.Series(scores).mean(), pd.Series(scores).std()))
        print(*rows[-1], flush=True)
    columns = ["symmetric", "lambda_g", "tau_p", "batch_size", "gain_ratio", "std"]
    print(pd.DataFrame(rows, columns=columns).to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
