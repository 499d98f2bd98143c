"""``pretrain``: from settings to a finished run folder."""

import inspect
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from lightning_fabric import Fabric
from lightning_fabric.plugins.environments import LightningEnvironment

from brcl._core.devices import pick_device
from brcl._core.errors import BRCLError
from brcl._core.seeding import seeded
from brcl._core.settings import to_dict
from brcl.augment import Augment
from brcl.data import DataConfig, Splits, load_splits
from brcl.data.sources import AnySource
from brcl.data.splits import as_config, pin_sources
from brcl.descriptors import GainStats
from brcl.methods import METHODS, Method
from brcl.models import ModelConfig
from brcl.models.encoder import new_encoder
from brcl.runs.checkpoint import load_checkpoint
from brcl.runs.folder import ENCODER, Run, check_folder, describe_run, open_run, start_run
from brcl.training.batches import Batches
from brcl.training.config import TrainConfig
from brcl.training.loop import Trainer
from brcl.training.monitor import require_tensorboard

logger = logging.getLogger(__name__)

_KINDS = {"data": DataConfig, "augment": Augment, "model": ModelConfig, "train": TrainConfig}


def _method_class(method: str | type[Method]) -> type[Method]:
    kind = METHODS.get(method) if isinstance(method, str) else method
    if not (inspect.isclass(kind) and issubclass(kind, Method)):
        raise BRCLError(
            f"{method!r} is not a method. Use one of {', '.join(METHODS)}, or a subclass of "
            "brcl.methods.Method."
        )
    return kind


def build_method(
    kind: type[Method],
    settings: Mapping[str, Any],
    splits: Splits,
    model: ModelConfig,
    stats: GainStats,
    seed: int,
) -> Method:
    """The method as it is before its first step."""
    with seeded(seed, "weights"):
        encoder = new_encoder(splits.train, model, kind.architecture, stats)
        try:
            return kind(encoder, stats, **settings)
        except TypeError as error:
            raise BRCLError(
                f"{kind.__name__} cannot be built with {dict(settings)} ({error}). Its settings "
                f"and their defaults are {kind.defaults()}."
            ) from error


def _make_fabric(train: TrainConfig) -> Fabric:
    accelerator = pick_device(train.accelerator).type
    if accelerator == "cuda":
        pick_device(f"cuda:{train.devices - 1}")
    alone = train.devices * train.num_nodes == 1
    try:
        fabric = Fabric(
            accelerator=accelerator,
            strategy="auto" if alone else "ddp",
            devices=train.devices,
            num_nodes=train.num_nodes,
            precision=train.precision,
            plugins=[LightningEnvironment()] if alone else None,  # whatever a SLURM job reserved
        )
        if cluster := getattr(fabric.strategy, "cluster_environment", None):
            cluster.validate_settings(train.devices, train.num_nodes)
    except (RuntimeError, ValueError) as error:
        raise BRCLError(
            f"Cannot start with devices={train.devices}, num_nodes={train.num_nodes}: {error}"
        ) from error
    return fabric


@contextmanager
def _launched(fabric: Fabric) -> Iterator[None]:
    """Start any further processes. Fabric shares the threads out among them, until the end."""
    threads = torch.get_num_threads()
    try:
        fabric.launch()
        yield
    finally:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


@contextmanager
def _claim(folder: Path, manifest: dict[str, Any]) -> Iterator[None]:
    """Be the only writer of ``folder``. The lock ends with the process, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise BRCLError(
            f"Another process trains in {folder}. Wait, or choose another out."
        ) from None
    with lock:
        start_run(folder, manifest, _KINDS)
        yield


def pretrain(
    out: str | Path,
    method: str | type[Method] = "brcl",
    *,
    settings: Mapping[str, Any] | None = None,
    data: DataConfig | AnySource | None = None,
    augment: Augment | None = None,
    model: ModelConfig | None = None,
    train: TrainConfig | None = None,
    seed: int = 0,
    name: str | None = None,
    variant: str = "",
) -> Run:
    """Train an encoder into the folder ``out``, or go on with the run that is there.

    Args:
        out: the run folder.
        method: the name of a method, or any subclass of :class:`brcl.methods.Method`.
        settings: the method's own settings, such as ``{"alpha": 0.5}``.
        data: the settings, or one source of :func:`brcl.data.open_csi`, such as a tensor.
        augment, model, train: by default those of ``scripts/pretrain.py``.
        seed: draws the split, the weights, the order of samples and the views.
        name, variant: what results call this method, and this run among those of a sweep.
    """
    folder, kind = Path(out).expanduser(), _method_class(method)
    data, augment = pin_sources(as_config(data)), augment or Augment()
    model, train = model or ModelConfig(), train or TrainConfig()
    settings = kind.defaults() | dict(settings or {})
    name = name or next((key for key in METHODS if METHODS[key] is kind), kind.__name__.lower())
    if train.tensorboard:
        require_tensorboard()

    # Whatever can be refused is refused before other processes start and before a file is written.
    fabric = _make_fabric(train)
    splits = load_splits(data, seed)
    parts = {"data": data, "augment": augment, "model": model, "train": train}
    config = {
        "method": {"name": name, "_target_": f"{kind.__module__}.{kind.__qualname__}", **settings},
        **{key: to_dict(value) for key, value in parts.items()},
        "seed": seed,
        "variant": variant,
    }
    manifest = describe_run(config, splits)
    check_folder(folder, manifest, _KINDS)
    if (folder / ENCODER).is_file():
        logger.info("%s has already finished.", folder)
        return open_run(folder)
    batches = Batches(
        splits, data, augment, train.batch_size, seed, train.devices * train.num_nodes
    )
    checkpoint = load_checkpoint(folder)
    stats = GainStats(**checkpoint["stats"]) if checkpoint else splits.gain_stats(fabric.device)
    module = build_method(kind, settings, splits, model, stats, seed)
    size = sum(p.numel() for p in module.encoder.parameters())

    with _launched(fabric), _claim(folder, manifest) if fabric.is_global_zero else nullcontext():
        trainer = Trainer(fabric, module, batches, train)
        trainer.parts["stats"] = stats
        for key, part in trainer.parts.items():
            if checkpoint and key in checkpoint:
                part.load_state_dict(checkpoint[key])
        start = checkpoint["step"] if checkpoint else 0
        if fabric.is_global_zero:
            logger.info(
                f"Training {name} ({size / 1e6:.2f} M encoder parameters) on {len(splits.train):,} "
                f"samples, on {fabric.world_size} x {fabric.device.type}, from step {start}."
            )
        trainer.fit(folder, splits, start)
        if fabric.is_global_zero:
            module.encoder.save(folder / ENCODER)
    fabric.barrier()
    return open_run(folder)
