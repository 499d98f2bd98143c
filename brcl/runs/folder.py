"""Run folders: ``run.json``, the log, a checkpoint and, once finished, the encoder."""

import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from brcl._core.errors import BRCLError, reading
from brcl._core.files import read_versioned_json, write_json
from brcl._core.settings import flatten, to_dict
from brcl._core.version import __version__
from brcl.data import DataConfig, Splits
from brcl.data.stores.store import Store
from brcl.models import Encoder
from brcl.runs.whereabouts import find_data

FORMAT_VERSION = 1
MANIFEST, ENCODER, LOG = "run.json", "encoder.safetensors", "log.jsonl"
BUNDLED = "bundled"
SHIPPED = {BUNDLED: Path(__file__).parent / "weights"}
SHIPPED["bundled/any_array"] = SHIPPED[BUNDLED] / "any_array"

# Settings that may change when a run goes on: what is trained does not depend on them.
FREE_KEYS = {
    "variant",
    "data.download",
    "data.store_dir",
    *(f"train.{key}" for key in ("accelerator", "devices", "num_nodes", "compile", "tensorboard")),
    *(f"train.{key}_every" for key in ("log", "validate", "checkpoint")),
}


@dataclass(frozen=True)
class Run:
    """A run folder.

    Attributes:
        folder: where it is.
        manifest: its ``run.json``: the resolved ``config``, ``versions``, and the ``sources``.
    """

    folder: Path
    manifest: dict[str, Any]

    @property
    def config(self) -> dict[str, Any]:
        """Every setting, nested as overrides name them."""
        return self.manifest["config"]

    @property
    def recorded_data(self) -> DataConfig:
        """The data as the run recorded it."""
        return DataConfig(**self.config["data"])

    @property
    def data(self) -> DataConfig:
        """The data of the run, where it is now: sources may have moved with the run."""
        return find_data(self.recorded_data, self.manifest, self.folder)

    @property
    def finished(self) -> bool:
        """Whether training has reached its last step."""
        return (self.folder / ENCODER).is_file()

    def seen(self) -> set[str]:
        """The marks of all the data that its weights have been trained on."""
        own = [source.get("marks", source["identity"]) for source in self.manifest["sources"]]
        return set(" ".join([*own, self.manifest.get("inherited", "")]).split())

    def encoder(self) -> Encoder:
        """The trained encoder, on the CPU and in eval mode."""
        if not self.finished:
            raise BRCLError(
                f"{self.folder} has no {ENCODER}: its training has not finished. Run the same "
                "pretrain command again, and it goes on from its last checkpoint."
            )
        return Encoder.load(self.folder / ENCODER)

    def log(self) -> pd.DataFrame:
        """The training log, with one row for each logged step."""
        return pd.DataFrame(read_log(self.folder))


def read_log(folder: Path) -> list[dict[str, float]]:
    """The records of a run's log, less a last line that a kill cut short."""
    path = folder / LOG
    with reading(path, "Delete it; the run goes on without it."):
        lines = path.read_text(encoding="utf-8").split("\n")[:-1] if path.is_file() else []
        return [json.loads(line) for line in lines]


def open_run(run: str | Path) -> Run:
    """The run in a folder. The strings ``"bundled"`` and ``"bundled/any_array"`` are shipped."""
    folder = SHIPPED[run] if isinstance(run, str) and run in SHIPPED else Path(run).expanduser()
    if not (folder / MANIFEST).is_file():
        raise BRCLError(
            f"{folder} is not a run folder: it has no {MANIFEST}. Name the out folder of a "
            f"pretrain command, or a shipped encoder: {' or '.join(SHIPPED)}."
        )
    return Run(folder, read_versioned_json(folder / MANIFEST, FORMAT_VERSION))


def load_encoder(run: str | Path) -> Encoder:
    """The encoder of a run folder, of a ``.safetensors`` file, or a shipped one.

    ``"bundled/any_array"`` takes any linear array, and ``"bundled"`` the paper's system.

    It is on the CPU and in eval mode, and maps raw CSI to ``(N, 256)``.
    """
    path = Path(run).expanduser()
    return Encoder.load(path) if run not in SHIPPED and path.is_file() else open_run(run).encoder()


def package_versions() -> dict[str, str]:
    """The versions that results depend on."""
    own = {"brcl": __version__, "python": platform.python_version()}
    own["torch"] = str(torch.__version__)  # with its build, such as +cu130, which pip's name lacks
    return own | {name: version(name) for name in ("numpy", "lightning-fabric")}


def changed_settings(stored: dict[str, Any], given: dict[str, Any], free: set[str]) -> str:
    """Each key outside ``free`` that differs between two configs, with both values."""
    old, new = flatten(stored), flatten(given)
    keys = sorted(key for key in {*old, *new} - free if old.get(key) != new.get(key))
    return "; ".join(f"{key}: {old.get(key)} there, {new.get(key)} now" for key in keys)


def describe_run(
    config: dict[str, Any], splits: Splits, inherited: Sequence[str]
) -> dict[str, Any]:
    """The ``run.json`` of a new run. ``inherited`` marks what its first weights had seen."""

    def facts(store: Store) -> dict[str, Any]:
        own = {key: store.manifest[key] for key in ("name", "digest", "identity")}
        return own | {"marks": " ".join(store.marks())}

    manifest = {
        "format_version": FORMAT_VERSION,
        "config": config,
        "versions": package_versions(),
        "sources": list(map(facts, splits.train_stores)),
        "test_sources": list(map(facts, splits.test_stores)),
        "inherited": " ".join(inherited),
        "num_train": len(splits.train),
    }
    return json.loads(json.dumps(manifest, default=repr))


def _comparable(config: dict[str, Any], kinds: Mapping[str, type]) -> dict[str, Any]:
    """With the defaults of keys that are newer than the run, and without the sources' places."""
    config = config | {key: to_dict(kind(**config[key])) for key, kind in kinds.items()}
    for role in ("train", "test"):
        for source in config["data"][role] or ():
            if Path(source["path"]).is_absolute():
                source["path"] = "on disk"
    return config


def check_folder(folder: Path, manifest: dict[str, Any], kinds: Mapping[str, type]) -> None:
    """Refuse a folder that holds another run, or this run's settings on data that has changed.

    ``kinds`` gives the settings class of each part of the config.
    """
    if folder.is_file():
        raise BRCLError(f"out={folder} is a file. Name a folder.")
    if not (folder / MANIFEST).is_file():
        if (folder / ENCODER).exists():
            raise BRCLError(f"{folder} holds an encoder but no {MANIFEST}. Choose another out.")
        return
    stored = open_run(folder).manifest
    # A run that overflowed may go on in another precision.
    free = FREE_KEYS | {"train.precision"}
    old, new = (_comparable(each["config"], kinds) for each in (stored, manifest))
    if (
        old["method"]["_target_"] == new["method"]["_target_"]
        and "gain_jitter" not in old["method"]
    ):
        free.add("method.gain_jitter")  # newer than the run
    if changes := changed_settings(old, new, free):
        raise BRCLError(
            f"{folder} holds a run with other settings ({changes}). Choose another out, or use "
            "its settings to go on with it."
        )
    for before, now in zip(stored["sources"], manifest["sources"], strict=True):
        if before["digest"] != now["digest"]:
            raise BRCLError(
                f"The source {now['name']} is not the data that the run in {folder} began with, "
                "or has changed since. Choose another out, or restore the data."
            )
    for before, now in zip(stored.get("test_sources", ()), manifest["test_sources"], strict=False):
        if before["digest"] != now["digest"] and before["name"] != now["name"]:
            raise BRCLError(
                f"{folder} holds a run with other settings (data.test: {before['name']} there, "
                f"{now['name']} now). Choose another out, or name the new test set in evaluate."
            )


def start_run(folder: Path, manifest: dict[str, Any], kinds: Mapping[str, type]) -> None:
    """Write ``run.json``, unless this run is already there."""
    check_folder(folder, manifest, kinds)
    if not (folder / MANIFEST).is_file():
        write_json(folder / MANIFEST, manifest)
