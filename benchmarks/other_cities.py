"""The shipped encoder on other people's rays: 200 labels from one city, tested in each other.

Usage: python benchmarks/other_cities.py SCENARIO_FOLDER SCENARIO_FOLDER...
"""

import itertools
import sys

import pandas as pd
import torch

import brcl
from brcl._core.seeding import stream
from brcl.data import open_csi
from brcl.evaluation.probes import Representations, probe
from brcl.tasks import BeamSelection

LABELS, DRAWS = 200, 5


def main(sources: list[str]) -> None:
    task, cpu = BeamSelection(), torch.device("cpu")
    features = Representations(brcl.load_encoder("bundled"), cpu)
    cities = [task.training_examples(open_csi(source), stream(), cpu) for source in sources]
    rows = []
    for train, draw in itertools.product(cities, range(DRAWS)):
        labelled = train.take(torch.randperm(len(train), generator=stream(draw))[:LABELS])
        predictor = probe(task, features, labelled, draw)
        for test in (city for city in cities if city is not train):
            (score,) = task.scores(predictor.predict(test), test.labels)
            rows.append((train.inputs.name, test.inputs.name, score.value))
    table = pd.DataFrame(rows, columns=["labels from", "tested in", "gain_ratio"])
    grid = table.pivot_table("gain_ratio", "labels from", "tested in")
    print(grid.to_string(float_format="%.3f", na_rep=""))
    print(grid.stack().describe().to_string(float_format="%.3f"))


if __name__ == "__main__":
    main(sys.argv[1:])
