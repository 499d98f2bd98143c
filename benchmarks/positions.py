"""The error of ``brcl.fit`` on an encoder alone, from 100 labels, under a distance.

Usage: python benchmarks/positions.py DATA_FOLDER OUT.csv chart|beam_response SET [SEED ...]

Each seed pretrains as ``fit`` does, and draws its own labels. Rows that OUT.csv has are kept, so it
resumes. ``label_sets.py`` names the sets and their test rows.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from label_sets import LabelSet, load_set
from own_labels import errors_of, fitted

from brcl.data import open_csi
from brcl.predictors.encoders import default_budget, pretrain_on

COLUMNS = ["set", "distance", "seed", "mean_error"]


def mean_error(data: LabelSet, distance: str, seed: int) -> float:
    csi = open_csi(data.csi)
    budget, charted = default_budget(csi), distance == "chart"
    encoder = pretrain_on(csi, data.draw(seed), None, budget, seed, values=charted)[0]
    return errors_of(fitted(data, seed, encoder=encoder)(data.test_csi), data).mean()


def main(folder: str, out: str, distance: str, name: str, *seeds: str) -> None:
    data = load_set(name, Path(folder))
    table = pd.read_csv(out) if Path(out).exists() else pd.DataFrame(columns=COLUMNS)
    for seed in map(int, seeds or (0, 1, 2)):
        rows = list(table.itertuples(index=False, name=None))
        if (name, distance, seed) not in [row[:3] for row in rows]:
            rows.append((name, distance, seed, mean_error(data, distance, seed)))
            table = pd.DataFrame(rows, columns=COLUMNS)
            table.to_csv(out, index=False, float_format="%.4g")
    print(table.groupby(["set", "distance"]).mean_error.agg(["mean", "std", "count"]))


if __name__ == "__main__":
    if len(sys.argv) < 5 or sys.argv[3] not in ("chart", "beam_response"):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")  # that a control wins, as the table may show
    main(*sys.argv[1:])
