"""``pretrain``: from settings to a finished run folder."""

import inspect
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from brcl._core.devices import describe_device
from brcl._core.errors import BRCLError
from brcl._core.files import fingerprint
from brcl._core.locks import claim
from brcl._core.precision import usual_torch
from brcl._core.seeding import seeded
from brcl._core.settings import to_dict
from brcl.augment import Augment
from brcl.data import DataConfig, Splits, load_splits
from brcl.data.channel.selection import Selection
from brcl.data.findings import warn_of_faults
from brcl.data.sources import AnySource
from brcl.data.splits import as_config, pin_sources
from brcl.descriptors import GainStats
from brcl.methods import METHODS, Method
from brcl.models import Encoder, ModelConfig
from brcl.models.encoder import new_encoder
from brcl.runs.checkpoint import load_checkpoint
from brcl.runs.folder import ENCODER, Run, check_folder, describe_run, open_run, start_run
from brcl.training.batches import Batches
from brcl.training.config import TrainConfig
from brcl.training.launching import as_launched, launched, make_fabric
from brcl.training.loop import Trainer
from brcl.training.monitor import require_tensorboard
from brcl.training.warm_start import WarmStart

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


def _without(splits: Splits, rows: Sequence[int] | np.ndarray) -> Splits:
    def rest(data: Selection) -> Selection:
        return Selection(data.name, data.parts, np.setdiff1d(data.rows, rows, assume_unique=False))

    return (
        replace(splits, train=rest(splits.train), validation=rest(splits.validation))
        if len(rows)
        else splits
    )


def _check_any_array(
    kind: type[Method], settings: Mapping[str, Any], splits: Splits, model: ModelConfig
) -> None:
    if kind.reconstructs or kind.architecture != "cnn" or settings.get("normalize") is False:
        raise BRCLError(
            f"{kind.__name__} needs a network for one shape, or one that sees the gain. With "
            "model=any_array, use brcl, simclr, dbrcc, or gramcc on normalised matrices."
        )
    with seeded("check"):
        encoder = Encoder(splits.train.shape, model)
    for part in splits.train.parts:
        encoder.check_source(part)


@contextmanager
def _claim(folder: Path, manifest: dict[str, Any]) -> Iterator[None]:
    """Be the only writer of ``folder``."""
    with claim(folder):
        start_run(folder, manifest, _KINDS)
        yield


@usual_torch()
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
    init: str | Path | Run | None = None,
    leave_out: Sequence[int] | np.ndarray = (),
    progress: bool = False,
    check: bool = True,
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
        init: a run, an encoder file or a shipped name, whose encoder this one starts as.
        leave_out: usable samples of the training sources, counted through, that are not seen.
        progress: show the bar even where the output is no terminal, as in a notebook.
        check: warn of faults in the data that would spoil the run, such as dead antennas.
    """
    folder, kind = Path(out).expanduser(), _method_class(method)
    data, augment = pin_sources(as_config(data)), augment or Augment()
    model, train = model or ModelConfig(), as_launched(train or TrainConfig())
    warm = None if init is None else WarmStart(init)
    model = warm.model(model) if warm else model
    settings = kind.defaults() | dict(settings or {})
    name = name or next((key for key in METHODS if METHODS[key] is kind), kind.__name__.lower())
    if train.tensorboard:
        require_tensorboard()

    # Whatever can be refused is refused before other processes start and before a file is written.
    fabric = make_fabric(train)
    splits = _without(load_splits(data, seed, one_shape=not model.any_array), leave_out)
    if model.any_array:
        _check_any_array(kind, settings, splits, model)
    for store in splits.train_stores if check and fabric.is_global_zero else ():
        warn_of_faults(store.data)
    if warm:
        warm.check(splits.train, kind.architecture)
    parts = {"data": data, "augment": augment, "model": model, "train": train}
    config = {
        "method": {"name": name, "_target_": f"{kind.__module__}.{kind.__qualname__}", **settings},
        **{key: to_dict(value) for key, value in parts.items()},
        "seed": seed,
        "variant": variant,
    }
    if warm:
        config["init"] = warm.digest
    if len(leave_out):
        config["leave_out"] = fingerprint(np.unique(leave_out).tolist())
    manifest = describe_run(config, splits, warm.marks if warm else ())
    check_folder(folder, manifest, _KINDS)
    if (folder / ENCODER).is_file():
        logger.info("%s has already finished.", folder)
        return open_run(folder)
    batches = Batches(
        splits,
        data,
        augment,
        train.batch_size,
        seed,
        train.devices * train.num_nodes,
        model.any_array,
    )
    checkpoint = load_checkpoint(folder)
    if model.any_array:  # it does not see the gain, and its samples may have any subcarriers
        stats = GainStats(torch.zeros(1), torch.zeros(1), torch.zeros(()))
    elif checkpoint:
        stats = GainStats(**checkpoint["stats"])
    else:
        stats = splits.gain_stats(fabric.device)
    module = build_method(kind, settings, splits, model, stats, seed)
    if warm:
        warm.fill(module.encoder)
    size = sum(p.numel() for p in module.encoder.parameters())

    with (
        launched(fabric, train),
        _claim(folder, manifest) if fabric.is_global_zero else nullcontext(),
    ):
        trainer = Trainer(fabric, module, batches, train)
        trainer.parts["stats"] = stats
        for key, part in trainer.parts.items():
            if checkpoint and key in checkpoint:
                part.load_state_dict(checkpoint[key])
        start = checkpoint["step"] if checkpoint else 0
        if fabric.is_global_zero:
            logger.info("Device: %s", describe_device(fabric.device))
            logger.info(
                f"Training {name} ({size / 1e6:.2f} M encoder parameters) on {len(splits.train):,} "
                f"samples, on {fabric.world_size} x {fabric.device.type}, from step {start}."
            )
        trainer.fit(folder, splits, start, progress)
        if fabric.is_global_zero:
            module.encoder.save(folder / ENCODER)
    fabric.barrier()
    return open_run(folder)
