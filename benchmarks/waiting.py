"""Whole commands, beside those of another checkout in the same run.

Usage: python benchmarks/waiting.py OTHER_CHECKOUT [evaluate] [probe] [start]

``start`` needs 4 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from scale import write_scenario

HERE = Path(__file__).parents[1].resolve()


def seconds(checkout: Path, scratch: Path, command: str, *overrides: str, until: str = "") -> float:
    """The time of a command, or until it prints a line that starts with ``until``."""
    environment = {"PYTHONPATH": str(checkout), "BRCL_HOME": str(scratch / "stores")}
    call = [sys.executable, "-u", str(checkout / f"scripts/{command}.py"), *overrides]
    start, reached = time.perf_counter(), None
    with subprocess.Popen(
        call, cwd=scratch, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout or ():
            if until and line.startswith(until):
                reached = reached or time.perf_counter()
    if process.returncode:
        sys.exit(f"{call} failed.")
    return (reached or time.perf_counter()) - start


def compare(other: Path, scratch: Path, command: str, run: str) -> None:
    times, tables = {}, {}
    for name, checkout in (("other", other), ("this", HERE)):
        times[name] = seconds(checkout, scratch, command, f"run={run}", f"out={command}-{name}")
        table = pd.read_csv(scratch / f"{command}-{name}/results.csv").fillna({"setting": 0})
        keys = ["task", "metric", "method", "label_fraction", "setting"]
        tables[name] = table.set_index(keys)["value"]
    print(
        f"{command} run={run}: {times['other']:.0f} s there, {times['this']:.0f} s here: "
        f"{times['other'] / times['this']:.2f}x"
    )
    rows = (tables["this"] - tables["other"]).dropna()
    printed = rows.groupby(level=[0, 1, 2, 3]).mean()
    for what, change in (("printed scores", printed), ("rows of results.csv", rows)):
        print(
            f"  {len(change)} {what} change by {change.min():+.4f} to {change.max():+.4f}, "
            f"{change.mean():+.4f} on average; {(change < -0.01).sum()} fall by over 0.01"
        )
    print(rows.groupby(level=[0, 1]).agg(["min", "mean", "max"]).round(4), flush=True)


def start_up(other: Path, scratch: Path) -> None:
    write_scenario(scratch / "tiled", stations=100)
    data = ["data.train=[tiled]", "data.test=[bundled/san_francisco]", "train.steps=1"]
    runs = {
        "there, preparing the store": (other, 0),
        "there, on that store": (other, 1),
        "here, first run on that store": (HERE, 2),
        "here, second run, with another seed": (HERE, 3),
    }
    for name, (checkout, seed) in runs.items():
        took = seconds(checkout, scratch, "pretrain", *data, f"seed={seed}", until="Training")
        print(f"To the first step on 3 million links, {name}: {took:.1f} s", flush=True)
    print(f"Stores of the scenario: {len(list(scratch.glob('stores/tiled-*')))}")


def main(other: Path, scratch: Path, parts: list[str]) -> None:
    for checkout in (other, HERE):  # the bundled stores, and warm imports
        seconds(checkout, scratch, "pretrain", "train.steps=1", "--cfg", "job")
        seconds(checkout, scratch, "prepare")
    if "evaluate" in parts:
        compare(other, scratch, "evaluate", "bundled")
    if "probe" in parts:
        short = ["train.steps=10", "train.batch_size=32"]  # its speed needs no more training
        seconds(other, scratch, "pretrain", "method=contrawimae", *short, "out=contrawimae")
        compare(other, scratch, "linear_probe", "contrawimae")
    if "start" in parts:
        start_up(other, scratch)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as name:
        main(
            Path(sys.argv[1]).resolve(), Path(name), sys.argv[2:] or ["evaluate", "probe", "start"]
        )
