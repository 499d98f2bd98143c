"""How long a user waits for the first step on 3 million links.

Usage: python benchmarks/waiting.py

It needs 4 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scale import write_scenario

BRCL = ("-u", "-c", "from brcl.cli import main; main()")


def seconds(scratch: Path, *arguments: str, until: str = "") -> float:
    """The time of a call of Python, or until it prints a line that starts with ``until``."""
    environment = os.environ | {"BRCL_HOME": str(scratch / "stores")}
    start, reached = time.perf_counter(), None
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=scratch,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        for line in process.stdout or ():
            if until and line.startswith(until):
                reached = reached or time.perf_counter()
    if process.returncode:
        sys.exit(f"{arguments} failed.")
    return (reached or time.perf_counter()) - start


def starting(scratch: Path) -> None:
    write_scenario(scratch / "tiled", stations=100)
    data = ["data.train=[tiled]", "data.test=[bundled/san_francisco]", "train.steps=1"]
    for seed, name in enumerate(("the first run", "a later run, with another seed")):
        took = seconds(scratch, *BRCL, "pretrain", *data, f"seed={seed}", until="Training")
        print(f"To the first step on 3 million links, {name}: {took:.1f} s", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        starting(Path(folder))
