"""The folder of an experiment: ``experiment.json``, and the finished parts under ``parts/``."""

import platform
import re
from pathlib import Path

import pandas as pd
import psutil
import torch

from brcl._core.errors import BRCLError
from brcl._core.files import atomic, read_versioned_json, write_json
from brcl._core.locks import lock_for
from brcl._core.settings import to_dict
from brcl.experiments.config import Experiment
from brcl.runs.folder import FREE_KEYS, changed_settings, package_versions

FORMAT_VERSION = 1
MANIFEST, PARTS = "experiment.json", "parts"

# An experiment may grow by methods, seeds, controls and contests, and may move to other devices.
_FREE = {
    "name",
    "methods",
    "seeds",
    "ablation_values",
    "ablation_seeds",
    "evaluation.controls",
    "evaluation.device",
}


def hardware() -> str:
    """The processor, and the GPU if there is one."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.is_file() else None
    cpu = f"{model[1] if model else platform.machine()}, {psutil.cpu_count()} cores"
    return f"{cpu}, {torch.cuda.get_device_name() if torch.cuda.is_available() else 'no GPU'}"


def read_manifest(out: Path) -> dict:
    """``experiment.json``: the settings, the hardware and the versions."""
    if not (out / MANIFEST).is_file():
        raise BRCLError(f"{out} has no {MANIFEST}. Name the out folder of a reproduce command.")
    return read_versioned_json(out / MANIFEST, FORMAT_VERSION)


def claim(out: Path, experiment: Experiment) -> None:
    """Record the experiment in ``out``, unless that holds one with another protocol."""
    config = to_dict(experiment)
    with lock_for(out / MANIFEST):
        if (out / MANIFEST).exists():
            stored = to_dict(Experiment(**read_manifest(out)["experiment"]))  # with newer keys
            free = _FREE | FREE_KEYS
            if stored["contests"] and config["contests"]:
                free = free - {"evaluation.controls"}  # a contest's one part holds its controls
                stored["contests"] = config["contests"] | stored["contests"]
                config["contests"] = stored["contests"] | config["contests"]
            if changes := changed_settings(stored, config, free):
                raise BRCLError(f"{out} holds another experiment ({changes}). Choose another out.")
        facts = {"experiment": config, "hardware": hardware(), "versions": package_versions()}
        write_json(out / MANIFEST, {"format_version": FORMAT_VERSION, **facts})


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a table with five significant digits."""
    table.to_csv(path, index=False, float_format="%.5g")


def write_part(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    """Write the tables of one piece of work, all or none."""
    with lock_for(folder):
        if not folder.exists():
            with atomic(folder) as scratch:
                scratch.mkdir()
                for name, table in tables.items():
                    write_table(scratch / f"{name}.csv", table)
