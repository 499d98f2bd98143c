"""Rehearse ``reproduce experiment=paper`` on stand-ins for its 66 cities.

Usage: python benchmarks/rehearsal.py [SHARE]

The stand-ins have the real names and DeepMIMO's v4 layout, and 3.2 million links times SHARE,
which is 1 by default. Their rays are those of the bundled cities, turned and delayed, so the scores
mean nothing. One seed of BRCL, the untrained network and the rules are scored on all tasks and
label fractions, with only the numbers of steps cut. The commands may open 256 files, as under
macOS, and are killed once while they prepare and once while they score.

It prints the time, the peak memory beyond mapped files, and the longest silence of each stage. At
full size it needs 5 GB in the temporary folder. It runs on Linux only.
"""

import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import yaml

from brcl.cli.help import config_folder
from brcl.data.readers.bundled import TEST_CITY, TRAIN_CITIES, bundled_scenario
from brcl.data.readers.choice import Choice
from brcl.evaluation.results import read_results

MATRICES = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
STATIONS, OPEN_FILES = 3, 256
PAPER = yaml.safe_load((config_folder() / "experiment/paper.yaml").read_text())
CITIES = yaml.safe_load((config_folder() / "data/paper.yaml").read_text())


def write_city(folder: Path, rays: np.ndarray, links: int, draw: np.random.Generator) -> None:
    folder.mkdir(parents=True)
    users = max(12, math.ceil(links / STATIONS))  # a set has up to 10 users of one station
    for station in range(STATIONS):
        matrices = dict(zip(MATRICES, rays[draw.integers(len(rays), size=users)].T, strict=True))
        matrices["delay"] += draw.uniform(0, 1e-7)
        matrices["aod_az"] += draw.uniform(-180, 180)
        matrices["rx_pos"] = draw.uniform(0, 500, (3, users))
        for name, values in matrices.items():
            np.save(folder / f"{name}_t001_tx{station:03}_r000.npy", values.T.astype(np.float32))
    sets = {
        "users": {"id": 0, "is_tx": False, "is_rx": True, "num_points": users},
        "stations": {"id": 1, "is_tx": True, "is_rx": False, "num_points": STATIONS},
    }
    params = {"rt_params": {"frequency": 3.5e9}, "txrx_sets": sets}
    (folder / "params.json").write_text(json.dumps(params))


def write_cities(folder: Path, share: float) -> None:
    """The training cities get a twentieth more links than ``max_train``, for validation."""
    draw = np.random.default_rng(0)
    for role, sources, more in (("train", TRAIN_CITIES, 1.05), ("test", [TEST_CITY], 1)):
        blocks = [rays for name in sources for rays in bundled_scenario(name, Choice()).rays]
        paths = min(block.values.shape[1] for block in blocks)
        rays = np.concatenate([block.values[:, :paths] for block in blocks])
        links = math.ceil(share * more * CITIES[f"max_{role}"] / len(CITIES[role]))
        for name in CITIES[role]:
            write_city(folder / name.lower(), rays, links, draw)


def overrides(share: float) -> list[str]:
    keys: dict[str, object] = {"methods": "[brcl]", "seeds": "[0]", "ablation_values": "[]"}
    keys["evaluation.controls"] = "[untrained,hold_last,overlap]"
    keys["analysis_samples"] = max(32, round(share * PAPER["analysis_samples"]))
    for key in ("max_train", "max_test"):
        keys[f"data.{key}"] = math.ceil(share * CITIES[key])
    for task in ("user_selection", "future_beam"):
        for key, count in PAPER["evaluation"][task].items():
            keys[f"evaluation.{task}.{key}"] = math.ceil(share * count)
        keys[f"evaluation.{task}.max_steps"] = math.ceil(share * 100)
    keys["train.steps"] = keys["evaluation.beam.max_iterations"] = math.ceil(share * 10)
    return [f"experiment.{key}={value}" for key, value in keys.items()]


def stage(name: str, scratch: Path, *words: str, kill_at: str | None = None) -> None:
    """Run a command, or kill it once it prints a line that starts with ``kill_at``."""

    def limit_files() -> None:
        resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))

    process = subprocess.Popen(
        [sys.executable, "-u", "-c", "from brcl.cli import main; main()", *words],
        cwd=scratch,
        env=os.environ | {"BRCL_HOME": str(scratch / "stores")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=limit_files,
    )
    times, lines = [time.perf_counter()], []

    def listen() -> None:
        for line in process.stdout or ():
            times.append(time.perf_counter())
            lines.append(line)
            if kill_at and line.startswith(kill_at):
                process.kill()

    (listener := threading.Thread(target=listen)).start()
    peak, cpu_s, watched = 0, 0.0, psutil.Process(process.pid)
    while process.poll() is None:
        with suppress(psutil.Error):
            memory, cpu_s = watched.memory_info(), sum(watched.cpu_times()[:2])
            peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.02)
    listener.join()
    times.append(time.perf_counter())
    if process.returncode != (-9 if kill_at else 0):
        sys.exit(f"{name} ended with status {process.returncode}:\n{''.join(lines[-20:])}")
    silences = np.diff(times)
    before = ["the start", *lines][silences.argmax()].strip()[:40]
    print(
        f"{name}: {times[-1] - times[0]:.0f} s ({cpu_s:.0f} CPU s), {peak / 1e9:.2f} GB, "
        f"silent for at most {silences.max():.0f} s, after {before!r}",
        flush=True,
    )


def main(scratch: Path, share: float) -> None:
    write_cities(scratch / "deepmimo_scenarios", share)
    experiment = ["reproduce", "experiment=paper", "out=paper", *overrides(share)]
    halfway = CITIES["train"][len(CITIES["train"]) // 2]
    stage("preparing, killed", scratch, "prepare", "data=paper", kill_at=halfway)
    stage("preparing and pretraining", scratch, *experiment, "stage=pretrain")
    stage("scoring, killed", scratch, *experiment, kill_at="Scoring untrained")
    stage("scoring and collecting", scratch, *experiment)
    results = read_results(scratch / "paper")
    counts = results[["method", "task", "label_fraction", "test_set"]].nunique()
    print(f"{len(results):,} scores: " + ", ".join(f"{n} {key}s" for key, n in counts.items()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), float(sys.argv[1]) if sys.argv[1:] else 1.0)
