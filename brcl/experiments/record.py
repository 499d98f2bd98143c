"""The folder of an experiment: ``experiment.json``, and the finished pieces under ``parts/``."""

import json
import platform
import re
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
import torch

from brcl._core.errors import BRCLError
from brcl._core.files import atomic, fingerprint, read_versioned_json, write_json
from brcl._core.locks import lock_for
from brcl._core.settings import to_dict
from brcl._core.tables import as_csv
from brcl.data import Splits
from brcl.evaluation.contenders import Contender
from brcl.evaluation.scoring import Scorer, own_packages, store_hash
from brcl.experiments.config import Experiment
from brcl.parts.source import library_hash, module_hashes
from brcl.runs.differences import changed_settings, flat_tree, without, without_code
from brcl.runs.folder import FREE_KEYS, Run, package_versions
from brcl.training.layers import layered, remembering, suited_settings, typed_keys, with_typed

FORMAT_VERSION = 1
MANIFEST, PARTS = "experiment.json", "parts"
_ORIGIN = "origin.json"
_LAYERED = ("augment", "model", "train")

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
    manifest = read_versioned_json(out / MANIFEST, FORMAT_VERSION)
    if "typed" not in manifest:  # version 0.2 began it, and had no warm-up
        manifest["experiment"].setdefault("gain_warmup", 0.0)
    manifest["experiment"]["evaluation"]["user_selection"].setdefault("whiten", False)
    return manifest


def _group_as_begun(key: str, experiment: Experiment, manifest: dict[str, Any]) -> Any:
    """``augment`` or ``model`` of an experiment that version 0.2 began, layered as it did.

    It stored what parts had brought to a command, and not to a call from Python.
    """
    group = getattr(experiment, key)
    brought = layered(group, suited_settings(experiment.distance, experiment.observe)[key])
    stored = without_code(manifest["experiment"][key])
    if stored.items() <= without_code(to_dict(brought)).items():
        group = brought
    usual = to_dict(type(group)())
    changed = {name for name, value in to_dict(group).items() if value != usual[name]}
    return remembering(group, changed if experiment.contests else set(usual))


def as_begun(out: Path, experiment: Experiment) -> Experiment:
    """``experiment``, with what it leaves open settled as for the one that is in ``out``."""
    if not (out / MANIFEST).is_file():
        return experiment
    manifest, train, evaluation = read_manifest(out), experiment.train, experiment.evaluation
    if evaluation.user_selection.whiten is None:
        whiten = manifest["experiment"]["evaluation"]["user_selection"]["whiten"]
        users = replace(evaluation.user_selection, whiten=whiten)
        experiment = replace(experiment, evaluation=replace(evaluation, user_selection=users))
    if train.precision == "auto":
        train = with_typed(train, {"precision": manifest["experiment"]["train"]["precision"]})
    if "typed" in manifest:
        return replace(experiment, train=train)
    if experiment.gain_warmup is None:
        experiment = replace(experiment, gain_warmup=manifest["experiment"]["gain_warmup"])
    groups = {key: _group_as_begun(key, experiment, manifest) for key in ("augment", "model")}
    return replace(experiment, train=train, **groups)


def _check_settings(out: Path, stored: dict[str, Any], config: dict[str, Any]) -> None:
    free = _FREE | FREE_KEYS
    if stored["contests"] and config["contests"]:
        free = free - {"evaluation.controls"}  # a contest's one folder holds its controls
        stored["contests"] = config["contests"] | stored["contests"]
        config["contests"] = stored["contests"] | config["contests"]
    there, now = (flat_tree(without_code(each)) for each in (stored, config))
    if changes := changed_settings(there, now, free):
        raise BRCLError(f"{out} holds another experiment ({changes}). Choose another out.")


def claim(out: Path, experiment: Experiment, contest: str, splits: Splits) -> None:
    """Record the experiment in ``out``, unless that holds one with other settings or data.

    Args:
        out: the experiment's folder.
        experiment: its settings.
        contest: the one whose data ``splits`` is. Empty for the experiment's own.
        splits: of any seed.
    """
    # A logger's settings may hold a key to a service.
    config = to_dict(replace(experiment, train=replace(experiment.train, logger=None)))
    data = fingerprint([store_hash(each) for each in (*splits.train_stores, *splits.test_stores)])
    manifest: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "experiment": config,
        "typed": {key: sorted(typed_keys(getattr(experiment, key))) for key in _LAYERED},
        "data": {contest: data},
        "hardware": hardware(),
        "versions": package_versions(),
    }
    with lock_for(out / MANIFEST):
        if (out / MANIFEST).exists():
            before = read_manifest(out)
            _check_settings(out, to_dict(Experiment(**before["experiment"])), config)
            has_work = any(out.glob(f"{PARTS}/[!.]*")) or any(out.glob("runs/[!.]*"))
            if has_work and before.get("data", {}).get(contest, data) != data:
                raise BRCLError(
                    f"The data of the experiment in {out} has changed since it began, and its "
                    "seeds would not compare. Choose another out, or restore the data."
                )
            manifest["data"] = before.get("data", {}) | manifest["data"]
            if "typed" not in before:
                del manifest["typed"]  # it goes on as version 0.2 began it
        write_json(out / MANIFEST, manifest)


class Piece:
    """The tables of one run, control or contest with one seed: a folder under ``parts/``.

    Its ``origin.json`` has hashes of the code and settings behind them, by what each is of.

    Attributes:
        runs: those that were trained for it, by name.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.runs: dict[str, Run] = {}
        self._origin = {"brcl": library_hash()}

    @property
    def is_of_earlier_release(self) -> bool:
        """Whether it is there, with no record of its origin."""
        return self.folder.exists() and not (self.folder / _ORIGIN).exists()

    def score(self, scorer: Scorer, contender: Contender, *arguments: Any) -> pd.DataFrame:
        """``scorer.score(contender, *arguments)``, whose origin is noted."""
        rows = scorer.score(contender, *arguments)
        label = self.folder.name.rpartition("-seed")[0]
        settings = contender.record
        if run := self.runs.get(contender.name):
            settings = without(flat_tree(run.config), "seed", "data", *FREE_KEYS)
            modules = run.manifest.get("code", {}).get("modules", {})
            self._origin |= {f"{name} in training": each for name, each in modules.items()}
        self._origin[f"the settings of {contender.name} in {label}"] = fingerprint(settings)
        packages = {each for task in scorer.tasks for each in own_packages(contender, task)}
        self._origin |= module_hashes(packages) if packages else {}
        return rows

    def write(self, tables: dict[str, pd.DataFrame]) -> None:
        """Write all tables or none. A folder that has these very tables stays as it is."""
        texts = {f"{name}.csv": as_csv(table) for name, table in tables.items()}
        origin = {"format_version": FORMAT_VERSION, "hashes": self._origin}
        texts[_ORIGIN] = json.dumps(origin, indent=2, sort_keys=True)
        with lock_for(self.folder):
            if texts != {path.name: path.read_text("utf-8") for path in self.folder.glob("*")}:
                with atomic(self.folder) as scratch:
                    scratch.mkdir()
                    for name, text in texts.items():
                        (scratch / name).write_text(text, "utf-8", newline="\n")
                    shutil.rmtree(self.folder, ignore_errors=True)


def mixed_origins(folders: list[Path]) -> list[str]:
    """The code and the settings that differ between the pieces in these folders."""
    hashes: dict[str, set[str]] = {}
    for path in (folder / _ORIGIN for folder in folders if (folder / _ORIGIN).is_file()):
        for name, each in read_versioned_json(path, FORMAT_VERSION)["hashes"].items():
            hashes.setdefault(name, set()).add(each)
    return [name for name, found in hashes.items() if len(found) > 1]
