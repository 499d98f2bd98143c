"""The shipped encoders and every control, by shape and by SNR, in cities that training never saw.

Heads learn on the three bundled training cities. They are scored on up to 2,000 links of San
Francisco and of each folder. To measure an installed wheel, run this from outside the checkout.

Usage: python benchmarks/any_array.py [SCENARIO_FOLDER...]
"""

import sys
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from timing import median_seconds

import brcl
from brcl.data import DataConfig, System, load_splits, open_csi
from brcl.evaluation.contenders import of_control, of_encoder
from brcl.evaluation.scoring import Scorer
from brcl.runs.folder import ENCODER, open_run
from brcl.tasks import BeamSelection, EvalConfig

ANY = "bundled/any_array"
SHAPES = [
    (32, 4, 32),
    (1, 1, 8),
    (12, 2, 16),
    (8, 2, 24),
    (64, 1, 64),
    (7, 3, 13),
    (5, 3, 37),
    (3, 1, 101),
]
CONTROLS = ["untrained_any_array", "beam_powers", "sweep", "delay_bin", "early_cell"]


def scored(
    cities: list[str], shape: tuple[int, int, int], labels: int, snr_db: tuple | None
) -> pd.DataFrame:
    system = System(num_subcarriers=shape[0], num_rx=shape[1], num_tx=shape[2])
    data = DataConfig(test=cities, system=system, max_train=labels, max_test=2000 * len(cities))  # type: ignore[arg-type]
    config = EvalConfig(("beam",), (1.0,), beam=BeamSelection(max_iterations=2000), snr_db=snr_db)
    scorer, fixed = Scorer(load_splits(data), config, seed=0), shape == SHAPES[0]
    encoders = [ANY] + ["bundled"] * fixed
    controls = CONTROLS + ["untrained", "untrained_transformer"] * fixed
    tables = [scorer.score(of_encoder(scorer, brcl.load_encoder(name), name)) for name in encoders]
    tables += [scorer.score(of_control(scorer, name)) for name in controls]
    return pd.concat(tables).query("test_set != 'all'").assign(shape=str(shape))


def show(title: str, table: pd.DataFrame, by: str) -> None:
    def grid(rows: pd.DataFrame, index: str, how: str = "mean") -> str:
        return rows.pivot_table("value", index, by, how, sort=False).round(3).to_string()

    print(f"\n{title}: the mean over cities\n{grid(table, 'method')}")
    print(f"{ANY} by city\n{grid(table[table['method'] == ANY], 'test_set')}", flush=True)


def main(folders: list[str]) -> None:
    print(f"brcl from {Path(brcl.__file__).parent}")
    encoders, city = (
        {name: brcl.load_encoder(name) for name in (ANY, "bundled")},
        open_csi("bundled/san_francisco"),
    )
    csi = city[::36]
    with torch.no_grad():
        u = encoders[ANY](csi)
        for name, factor in {"1e-9": 1e-9, "a phase": 0.6 + 0.8j}.items():
            change = (encoders[ANY](factor * csi) - u).norm(dim=1) / u.norm(dim=1)
            print(f"Times {name}, an embedding changes by at most {change.max():.1e} of its norm")
        calls = {name: partial(encoder, csi) for name, encoder in encoders.items()}
        calls |= {f"{name}, alone": partial(encoder, csi[:1]) for name, encoder in encoders.items()}
        times = median_seconds(calls, 21)
    for name, seconds in times.items():
        print(f"{name}: {1e6 * seconds / (1 if 'alone' in name else len(csi)):.0f} us a sample")
    print(f"Size: {(open_run(ANY).folder / ENCODER).stat().st_size / 1e6:.2f} MB")

    cities = ["bundled/san_francisco", *folders]
    show("300 labels", pd.concat(scored(cities, shape, 300, None) for shape in SHAPES), "shape")
    noisy = scored(cities, SHAPES[0], 3000, (None, -10, -15, -20, -25))
    show("3,000 labels", noisy.fillna({"snr_db": float("inf")}), "snr_db")


if __name__ == "__main__":
    main(sys.argv[1:])
