"""``brcl pretrain``."""

from collections.abc import Iterable
from dataclasses import field
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from lightning_fabric.utilities.rank_zero import rank_zero_only

from brcl._core.settings import Natural, Text, settings
from brcl.augment import Augment
from brcl.cli.options import DEMO, Modules, only_typed, typed_in
from brcl.cli.own_parts import as_named
from brcl.cli.sweeps import in_a_sweep, job_folder, swept_overrides
from brcl.data import DataConfig
from brcl.models import ModelConfig
from brcl.parts import PartSpec
from brcl.parts.importing import modules_as_typed
from brcl.parts.part import split_name
from brcl.plots import plot_training, save_figure
from brcl.runs.folder import FREE_KEYS, Run, read_log, run_name
from brcl.training import TrainConfig
from brcl.training.pretraining import pretrain
from brcl.training.recipe import method_part


@settings
class Options:
    """The keys of the command.

    Attributes:
        out: the run folder. None is ``runs/demo`` if no key is changed, and otherwise a folder in
            ``runs`` that is named after the changes.
        seed: fixes the split of the data, the initial weights and every random draw.
        name: the label of its row in every table and figure. None is the method's.
        variant: a label for this run in tables of results. None lists the changed keys. In a
            sweep, the swept keys are added to it.
        method: the training objective. Your own is an import path, such as ``mine.Teacher``. Its
            settings are keys such as ``method.alpha``.
        data: the CSI to train on, and how it is split.
        augment: how the two disturbed copies of a sample are drawn.
        model: the network. ``model=spectrum`` trains in seconds, with its own steps, batch and
            learning rate. ``model=any_array`` reads CSI of every shape.
        distance: what makes two samples neighbours: ``beam_response``, which is the paper's,
            ``shape``, ``chart``, or your own, such as ``mine.Chordal``. Like ``observe``, it may
            bring settings that suit it, for the keys that you do not set.
        observe: what the receiver has of the CSI, and so the encoder reads: ``pilots``,
            ``sweep``, or your own, such as ``mine.FirstPorts``. None is all of it. Targets and
            labels come from the whole CSI.
        train: the optimiser, the devices and the logs.
        init: start from this encoder: a run folder, a file, or ``bundled/any_array``.
        trust: the modules whose code ``init`` may import, beyond those of this command's parts.
    """

    out: Text | None = None
    seed: Natural = 0
    name: Text | None = None
    variant: Text | None = None
    method: dict[str, Any] = field(default_factory=dict)
    data: DataConfig = DataConfig()
    augment: Augment = Augment()
    model: ModelConfig = ModelConfig()
    distance: PartSpec = "beam_response"
    observe: PartSpec = None
    train: TrainConfig = TrainConfig()
    init: Text | None = None
    trust: Modules = ()


def _outside(overrides: Iterable[str], *keys: str) -> list[str]:
    """The overrides less those of ``keys``, and less those that are no part of a variant."""
    ignored = {"out", "seed", "method", "variant", "trust", "train.logger", *keys}
    return [
        override
        for override in overrides
        if override.split("=")[0] not in ignored and not override.startswith("train.logger.")
    ]


def _variant_and_folder(options: Options, name: str) -> tuple[str, Path]:
    """The run's label in tables, and its folder.

    The label is ``variant``, or else the keys that were typed. In a sweep it has the swept ones.
    """
    typed = [as_named(override) for override in HydraConfig.get().overrides.task]
    swept = _outside(swept_overrides())
    if options.variant is None:
        variant = " ".join(sorted({*_outside(typed, *FREE_KEYS), *swept}))
    elif any(override.startswith("variant=") and "${" in override for override in typed):
        variant = options.variant  # the user has put the values in
    else:
        variant = " ".join([options.variant, *swept]).strip()
    if in_a_sweep():
        parent = Path(options.out or "runs").expanduser()
        return variant, job_folder(parent, name, variant, swept, options.seed)
    folder_name = run_name(name, variant, options.seed)
    default_out = DEMO if folder_name == "brcl-seed0" else f"runs/{folder_name}"
    return variant, Path(options.out or default_out)


@rank_zero_only
def _report(run: Run) -> None:
    if len(log := run.log()):
        save_figure(plot_training(log), run.folder / "loss.png")
    parts = [run.config["model"].get("backbone"), run.config.get("observe")]
    trust = f" trust={modules_as_typed(parts)}" if modules_as_typed(parts) else ""
    print(
        f"The encoder is in {run.folder}. Score it with linear_probe or evaluate "
        f"run={run.folder}{trust}"
    )


def execute(options: Options) -> float | None:
    """Train, or go on training. The last ``validation_gain_ratio`` goes to Hydra's sweeper."""
    name, method = split_name(options.method)
    method = only_typed(method, method_part(method).target.defaults(), "method")
    variant, out = _variant_and_folder(options, name)
    run = pretrain(
        out,
        method,
        data=options.data,
        augment=typed_in(options.augment, "augment"),
        model=typed_in(options.model, "model"),
        distance=options.distance,
        observe=options.observe,
        train=typed_in(options.train, "train"),
        seed=options.seed,
        name=options.name or name,
        variant=variant,
        init=options.init,
        trust=options.trust,
    )
    _report(run)
    scores = [record.get("validation_gain_ratio") for record in read_log(run.folder)]
    return scores[-1] if scores else None
