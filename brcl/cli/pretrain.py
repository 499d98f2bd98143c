"""``brcl pretrain``."""

from dataclasses import field
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_class
from lightning_fabric.utilities.rank_zero import rank_zero_only

from brcl._core.errors import BRCLError
from brcl._core.settings import Natural, Text, settings
from brcl.augment import Augment
from brcl.cli.options import DEMO, defaults_of, parse
from brcl.data import DataConfig
from brcl.experiments.plan import run_name
from brcl.models import ModelConfig
from brcl.plots import plot_training, save_figure
from brcl.runs.folder import FREE_KEYS, Run
from brcl.training import TrainConfig
from brcl.training.pretraining import pretrain


@settings
class Options:
    """The keys of the command.

    Attributes:
        out: the run folder. None is ``runs/demo`` if no key is changed, and otherwise a folder in
            ``runs`` that is named after the changes.
        seed: fixes the split of the data, the initial weights and every random draw.
        variant: a label for this run in tables of results. None lists the changed keys.
        method: the training objective. Its own settings are keys such as ``method.alpha``.
        data: the CSI to train on, and how it is split.
        augment: how the two disturbed copies of a sample are drawn.
        model: the network. ``model=any_array`` is the one that reads CSI of every shape.
        train: the optimiser, the devices and the logs.
        init: start from this encoder: a run folder, a file, or ``bundled/any_array``.
    """

    out: Text | None = None
    seed: Natural = 0
    variant: Text | None = None
    method: dict[str, Any] = field(default_factory=dict)
    data: DataConfig = DataConfig()
    augment: Augment = Augment()
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    init: Text | None = None


DEFAULTS = defaults_of(Options, "method")


def _sweep_overrides() -> list[str]:
    """The overrides that change what is trained, less the method and the seed."""
    ignored = {"out", "seed", "method", *FREE_KEYS}
    overrides = (override.lstrip("+") for override in HydraConfig.get().overrides.task)
    return sorted(override for override in overrides if override.split("=")[0] not in ignored)


@rank_zero_only
def _report(run: Run) -> None:
    if len(log := run.log()):
        save_figure(plot_training(log), run.folder / "loss.png")
    print(
        f"The encoder is in {run.folder}. Score it with linear_probe or evaluate run={run.folder}"
    )


def execute(config: dict[str, Any]) -> None:
    """Train, or go on training, and draw the loss."""
    options = parse(Options, config)
    method = dict(options.method)
    target = method.pop("_target_", None)
    try:
        kind = get_class(target)
    except (ImportError, ValueError) as error:
        raise BRCLError(
            f"method._target_={target} cannot be imported ({str(error).splitlines()[0]}). Name a "
            "subclass of brcl.methods.Method in a module that is installed or on PYTHONPATH."
        ) from error
    name = str(method.pop("name", kind.__name__.lower()))
    variant = " ".join(_sweep_overrides()) if options.variant is None else options.variant
    own_name = run_name(name, variant, options.seed)
    if HydraConfig.get().mode.name == "MULTIRUN":  # type: ignore[union-attr]
        out = Path(options.out or "runs") / own_name
    else:
        out = Path(options.out or (DEMO if own_name == "brcl-seed0" else f"runs/{own_name}"))
    run = pretrain(
        out,
        kind,
        settings=method,
        data=options.data,
        augment=options.augment,
        model=options.model,
        train=options.train,
        seed=options.seed,
        name=name,
        variant=variant,
        init=options.init,
    )
    _report(run)
