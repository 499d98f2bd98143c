"""``compare`` on eight runs of one seed, against eight ``evaluate`` commands.

Usage: python benchmarks/comparing.py [KEY=VALUE ...]

The keys go to both commands, in place of the modest size below. Each command is a new process,
and is timed whole, with its figures, in CPU seconds.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

BRCL = (sys.executable, "-c", "from brcl.cli import main; main()")
SWEEP = ["method.alpha=0.3,0.5,0.7,0.9", "method.k=8,16", "train.steps=5", "train.batch_size=32"]
MODEST = [
    "data.max_train=2000",
    "data.max_test=500",
    "label_fractions=[0.1,1]",
    "user_selection.group_sizes=[4]",
    "user_selection.train_pools=10",
    "user_selection.test_pools=5",
    "user_selection.max_steps=200",
    "future_beam.train_trajectories=300",
    "future_beam.test_trajectories=100",
    "future_beam.max_steps=200",
]


def cpu_seconds(folder: Path, *arguments: str) -> float:
    before = os.times()
    subprocess.run([*BRCL, *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    after = os.times()
    user = after.children_user - before.children_user
    return user + after.children_system - before.children_system


def main() -> None:
    keys = sys.argv[1:] or MODEST
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        data = [key for key in keys if key.startswith("data.")]
        cpu_seconds(folder, "pretrain", "--multirun", *SWEEP, *data, "out=sweep")
        runs = sorted((folder / "sweep").iterdir())
        apart = sum(cpu_seconds(folder, "evaluate", f"run={run}", *keys) for run in runs)
        for run in runs:
            (run / "scores.json").unlink()  # or compare would find what evaluate has kept
        together, again = (
            cpu_seconds(folder, "compare", "runs=sweep", "out=table", *keys) for _ in range(2)
        )
        alone = pd.concat(pd.read_csv(run / "results.csv") for run in runs)
        shared = pd.read_csv(folder / "table/scores.csv")
    ours, theirs = (sorted(t.loc[t["method"] == "brcl", "value"]) for t in (shared, alone))
    gap = max(abs(a - b) for a, b in zip(ours, theirs, strict=True))
    print(f"{len(runs)} evaluate commands: {apart:.1f} s")
    print(f"compare: {together:.1f} s, which is {together / apart:.2f} of that")
    print(f"compare again: {again:.1f} s")
    print(f"The {len(ours)} scores of the encoders differ by at most {gap:.1e}")


if __name__ == "__main__":
    main()
