"""Run folders: ``run.json``, the log, a checkpoint and, once finished, the encoder."""

import json
import platform
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from brcl._core.errors import BRCLError, reading
from brcl._core.files import fingerprint, read_versioned_json
from brcl._core.settings import flatten, to_dict
from brcl._core.tensor_files import read_tensors
from brcl._core.version import __version__
from brcl.data import DataConfig
from brcl.models import Encoder
from brcl.parts import Trust
from brcl.runs.whereabouts import find_data

FORMAT_VERSION = 1
MANIFEST, ENCODER, LOG = "run.json", "encoder.safetensors", "log.jsonl"
BUNDLED = "bundled"
HISTORY = "brcl_history"  # in the metadata of a run's encoder
SHIPPED = {BUNDLED: Path(__file__).parent / "weights"}
SHIPPED["bundled/any_array"] = SHIPPED[BUNDLED] / "any_array"

# For each run that has trained some weights: the ``hashes`` and ``digests`` of its sources, its
# ``seed``, and the share that it ``held_out`` of them.
History = list[dict[str, Any]]

# Settings that may change when a run goes on: what is trained does not depend on them.
FREE_KEYS = {
    "variant",
    "train.logger",
    "data.download",
    "data.store_dir",
    *(f"train.{key}" for key in ("accelerator", "devices", "num_nodes", "compile", "tensorboard")),
    *(f"train.{key}_every" for key in ("log", "validate", "checkpoint")),
}
LONGEST_SLUG = 80


def changed_data(config: DataConfig, changes: Mapping[str, Any]) -> DataConfig:
    """``config`` with some keys changed, which may have dots."""
    tree = to_dict(config)
    for key, value in flatten(dict(changes)).items():
        *groups, name = key.split(".")
        reduce(lambda node, group: node.setdefault(group, {}), groups, tree)[name] = value
    return DataConfig(**tree)


@dataclass(frozen=True)
class Run:
    """A run folder.

    Attributes:
        folder: where it is.
        manifest: its ``run.json``: the resolved ``config``, ``versions``, and the ``sources``.
        trust: the modules or classes that its encoder may need, as for :func:`load_encoder`.
    """

    folder: Path
    manifest: dict[str, Any]
    trust: Trust = field(default=None, compare=False, repr=False)

    @property
    def config(self) -> dict[str, Any]:
        """Every setting, nested as overrides name them."""
        return self.manifest["config"]

    @property
    def predates_warmup(self) -> bool:
        """Whether brcl 0.2 or earlier began it, which had no ``method.gain_warmup``."""
        return self.manifest.get("predates_warmup", "code" not in self.manifest)

    @property
    def verdict(self) -> dict[str, Any] | None:
        """What it has learnt, with any warnings. None until it has finished, or if it is older."""
        return self.manifest.get("verdict")

    @property
    def recorded_data(self) -> DataConfig:
        """The data as the run recorded it."""
        return DataConfig(**self.config["data"])

    @property
    def data(self) -> DataConfig:
        """The data of the run, where it is now: sources may have moved with the run."""
        return find_data(self.recorded_data, self.manifest, self.folder)

    def data_with(self, changes: Mapping[str, Any]) -> DataConfig:
        """Its data with some keys changed, as in ``{"max_test": 1000, "system.num_rx": 2}``."""
        has_sources = {"train", "test"} <= {*flatten(dict(changes))}
        return changed_data(self.recorded_data if has_sources else self.data, changes)

    @property
    def finished(self) -> bool:
        """Whether training has reached its last step."""
        return (self.folder / ENCODER).is_file()

    @property
    def history(self) -> History:
        """The data that its weights have been trained on, also before an ``init``."""
        sources, data = self.manifest["sources"], self.recorded_data
        hashes = [source.get("marks", source["identity"]) for source in sources]
        split = {
            "hashes": " ".join(hashes).split(),
            "digests": [source["digest"] for source in sources],
            "seed": self.config["seed"],
            "held_out": 0 if data.test_sources else data.test_fraction,
        }
        # Before version 0.3, a run recorded only the hashes of what its init had seen.
        unknown = {"hashes": self.manifest.get("inherited", "").split(), "held_out": 0}
        return [split, *self.manifest.get("history", [unknown])]

    def seen(self) -> set[str]:
        """The ``Store.data_hashes`` of all that data."""
        return {each for split in self.history for each in split["hashes"]}

    def __repr__(self) -> str:
        config, state = self.config, "finished" if self.finished else "unfinished"
        name = " ".join(filter(None, [config["method"]["name"], config["variant"]]))
        return f"<Run {self.folder}: {name}, seed {config['seed']}, {state}>"

    def encoder(self, trust: Trust = None) -> Encoder:
        """The trained encoder, on the CPU and in eval mode."""
        if not self.finished:
            raise BRCLError(
                f"{self.folder} has no {ENCODER}: its training has not finished. Run the same "
                "pretrain command again, and it goes on from its last checkpoint."
            )
        return Encoder.load(self.folder / ENCODER, [self.trust, trust])

    def log(self) -> pd.DataFrame:
        """The training log, with one row for each logged step."""
        return pd.DataFrame(read_log(self.folder))


def read_log(folder: Path) -> list[dict[str, float]]:
    """The records of a run's log, less a last line that a kill cut short."""
    path = folder / LOG
    with reading(path, "Delete it; the run goes on without it."):
        lines = path.read_text(encoding="utf-8").split("\n")[:-1] if path.is_file() else []
        return [json.loads(line) for line in lines]


def open_run(run: str | Path, trust: Trust = None) -> Run:
    """The run in a folder. The strings ``"bundled"`` and ``"bundled/any_array"`` are shipped."""
    folder = SHIPPED[run] if isinstance(run, str) and run in SHIPPED else Path(run).expanduser()
    if not (folder / MANIFEST).is_file():
        raise BRCLError(
            f"{folder} is not a run folder: it has no {MANIFEST}. Name the out folder of a "
            f"pretrain command, or a shipped encoder: {' or '.join(SHIPPED)}."
        )
    return Run(folder, read_versioned_json(folder / MANIFEST, FORMAT_VERSION), trust)


def load_encoder(run: str | Path | Run, trust: Trust = None) -> Encoder:
    """The encoder of a run, on the CPU and in eval mode.

    It maps complex CSI ``(N, subcarriers, rx, tx)``, in the unit of its training data, to
    ``(N, dim)``. If the run has an ``observe``, it reads what ``encoder.observation`` returns.

    Args:
        run: a run folder, a ``.safetensors`` file, or a shipped name. ``"bundled/any_array"``
            takes any linear array, and ``"bundled"`` the paper's system.
        trust: for a backbone or an observation that is not built in: the name of its module, or
            the class itself, or a list of those. A file alone never makes brcl import code.
    """
    if isinstance(run, Run):
        return run.encoder(trust)
    if run not in SHIPPED and (path := Path(run).expanduser()).is_file():
        return Encoder.load(path, trust)
    return open_run(run, trust).encoder()


def history_of(run: str | Path | Run) -> History:
    """What the encoder that :func:`load_encoder` opens was trained on. Empty if that is unknown."""
    if isinstance(run, Run):
        return run.history
    if run in SHIPPED or not (path := Path(run).expanduser()).is_file():
        return open_run(run).history
    if recorded := read_tensors(path)[1].get(HISTORY):
        return json.loads(recorded)
    in_a_run = path.name == ENCODER and path.with_name(MANIFEST).is_file()
    return open_run(path.parent).history if in_a_run else []


def package_versions() -> dict[str, str]:
    """The versions that results depend on."""
    versions = {"brcl": __version__, "python": platform.python_version()}
    # With its build, such as +cu130, which pip's name lacks.
    versions["torch"] = str(torch.__version__)
    return versions | {name: version(name) for name in ("numpy", "lightning-fabric")}


def slug_of(words: str, longest: int = LONGEST_SLUG) -> str:
    """``words`` as part of a file's name. What is cut off is replaced by a hash."""
    slug = re.sub(r"[^\w.-]+", "_", words).strip("_")  # with no "=", it can follow run= unquoted
    return slug if len(slug) <= longest else f"{slug[: longest - 16]}_{fingerprint(words)[:8]}"


def run_name(method: str, variant: str, seed: int) -> str:
    """A folder name such as ``ae_brcl-method.alpha_0.1-seed0``."""
    return "-".join(filter(None, [method, slug_of(variant), f"seed{seed}"]))
