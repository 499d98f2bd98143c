"""``pretrain``: from settings to a finished run folder."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning_fabric import Fabric

from brcl._core.devices import describe_device
from brcl._core.errors import warn
from brcl._core.files import fingerprint, folder_from
from brcl._core.locks import claim
from brcl._core.precision import default_torch_mode
from brcl.augment import Augment
from brcl.data import DataConfig, Splits, load_splits
from brcl.data.channel.selection import Selection
from brcl.data.findings import warn_of_faults, warn_of_idle_beams
from brcl.data.sources import AnySource
from brcl.descriptors import GainStats
from brcl.methods import Method
from brcl.models import ModelConfig
from brcl.parts import PartSpec, State, Trust
from brcl.parts.importing import packages_in
from brcl.runs.checkpoint import load_checkpoint
from brcl.runs.folder import ENCODER, HISTORY, MANIFEST, Run, open_run
from brcl.runs.resuming import (
    check_code,
    check_folder,
    describe_code,
    describe_run,
    finish_run,
    recorded_precision,
    recorded_replay,
    start_run,
)
from brcl.training import checks
from brcl.training.batches import Batches
from brcl.training.config import TrainConfig
from brcl.training.launching import as_launched, launched, make_fabric
from brcl.training.loop import Trainer
from brcl.training.monitor import loggers_of
from brcl.training.recipe import Recipe, build_batches, build_method, default_config, with_warmup
from brcl.training.replay import cannot_replay_from, replay
from brcl.training.verdict import Verdict, judge, validation_score

logger = logging.getLogger(__name__)


@default_torch_mode()
def pretrain(
    out: str | Path,
    method: PartSpec = "brcl",
    *,
    settings: Mapping[str, Any] | None = None,
    data: DataConfig | AnySource | None = None,
    augment: Augment | Mapping[str, Any] | None = None,
    model: ModelConfig | Mapping[str, Any] | None = None,
    distance: PartSpec = "beam_response",
    observe: PartSpec = None,
    train: TrainConfig | Mapping[str, Any] | None = None,
    seed: int = 0,
    name: str | None = None,
    variant: str = "",
    init: str | Path | Run | None = None,
    trust: Trust = None,
    leave_out: Sequence[int] | np.ndarray = (),
    progress: bool = False,
    check: bool = True,
) -> Run:
    """Train an encoder into the folder ``out``, or go on with the run that is there.

    A part is a built-in name, an import path, a mapping with ``_target_`` and its settings, or the
    class, the function or the object itself. A distance or an observation may bring the settings
    that suit it. They fill in what ``settings`` and the dictionaries ``augment`` and ``model``
    leave out, while an ``Augment`` or a ``ModelConfig`` is taken as it is.

    Args:
        out: the run folder.
        method: a part: the objective, a subclass of :class:`brcl.methods.Method`.
        settings: the method's own settings, such as ``{"alpha": 0.5}``.
        data: the settings, or one source of :func:`brcl.data.open_csi`, such as a complex tensor
            ``(samples, subcarriers, rx, tx)`` in any unit.
        augment: how views are drawn. Like ``model`` and ``train``, it may be a dictionary.
        model: the encoder's network, input and output.
        distance: a part that maps ``(csi, other)`` to ``(N, M)``. It chooses the neighbours.
        observe: a part that maps ``(csi, generator)`` to what the encoder reads. None is all of it.
        train: the optimiser, the devices and the logs.
        seed: draws the split, the weights, the order of samples and the views.
        name: what results call this method.
        variant: what results call this run among those of a sweep.
        init: a run, an encoder file or a shipped name, whose encoder this one starts as.
        trust: modules or classes that ``init`` may name, beyond the parts of this call.
        leave_out: usable samples of the training sources, counted through, that are not seen.
        progress: show the bar even where the output is no terminal, as in a notebook.
        check: warn of faults in the data that would spoil the run, such as dead antennas, and of
            what the verdict finds. The run's ``verdict`` has those findings either way.

    Returns:
        The finished run. It trusts the parts that this call has named.
    """
    # Whatever can be refused is refused before other processes start and before a file is written.
    folder = folder_from(out)
    predates_warmup = (folder / MANIFEST).is_file() and open_run(folder).predates_warmup
    if predates_warmup:  # it goes on, or comes back, as it was trained
        settings = with_warmup(method, settings or {}, 0.0)
    groups = data, augment, model, distance, observe, train
    recipe = Recipe.of(method, settings, name, *groups, seed, init, trust)
    warm = recipe.warm_start
    recipe = replace(recipe, train=as_launched(recipe.train, recorded_precision(folder)))
    loggers_of(recipe.train)
    fabric = make_fabric(recipe.train)

    splits = _without(load_splits(recipe.data, seed, one_shape=not recipe.any_shape), leave_out)
    if check and fabric.is_global_zero:
        for store in splits.train_stores:
            warn_of_faults(store.data)
            warn_of_idle_beams(store.data)

    config = recipe.config() | {"variant": variant}
    if warm:
        config["init"] = warm.digest
    if len(leave_out):
        config["leave_out"] = fingerprint(np.unique(leave_out).tolist())
    manifest = describe_run(config, recipe.defaults(), splits, warm.history if warm else [])
    check_folder(folder, manifest, default_config())
    manifest["predates_warmup"] = predates_warmup

    if (folder / ENCODER).is_file():
        replayed = replay(recipe, splits, fabric.device) if packages_in(config) else None
        check_code(folder, manifest | {"code": describe_code(config, replayed)})
        logger.info("%s has already finished.", folder)
    else:
        _train(recipe, splits, fabric, folder, manifest, progress)
    run = open_run(folder, [trust, recipe.trust])
    if run.verdict and fabric.is_global_zero:
        logger.info("%s", Verdict(**run.verdict))
        for warning in run.verdict["warnings"] if check else ():
            warn(warning)
    return run


def _train(
    recipe: Recipe,
    splits: Splits,
    fabric: Fabric,
    folder: Path,
    manifest: dict[str, Any],
    progress: bool,
) -> None:
    """Build the parts, bring them to the last checkpoint, and train to the last step."""
    saved = load_checkpoint(folder) or {}
    batches = build_batches(recipe, splits)
    checks.warn_of_turned_arrays(batches.distance, batches.augment, splits.train)
    batches.distance.fit(splits.train, saved.get("distance"), fabric.device)
    replayed = None
    if cannot_replay_from(recipe, saved):
        replayed = recorded_replay(folder)
    elif packages_in(manifest["config"]):
        replayed = replay(recipe, splits, fabric.device, batches)
    manifest = manifest | {"code": describe_code(manifest["config"], replayed)}

    stats = _gain_stats(recipe, splits, saved, fabric.device)
    part, model = recipe.method, recipe.model
    method = build_method(part, {}, splits, model, stats, recipe.seed, batches.observation)
    checks.require_reloadable(method, splits.train, recipe.trust)
    untrained = validation_score(method.encoder, splits, torch.device("cpu"))
    if recipe.gain_warmup is not None:
        method.gain_warmup = recipe.gain_warmup
    if recipe.warm_start:
        recipe.warm_start.fill(method.encoder, recipe.backbone)

    states = _states(method, batches)
    for key in states.keys() & saved.keys():
        states[key].load_state_dict(saved[key], fabric.device)

    with launched(fabric, recipe.train), ExitStack() as stack:
        if fabric.is_global_zero:
            stack.enter_context(claim(folder))
            check_folder(folder, manifest, default_config())  # another run may have come meanwhile
            start_run(folder, manifest)
        trainer = Trainer(fabric, method, batches, recipe.train)
        for key in trainer.parts.keys() & saved.keys():
            trainer.parts[key].load_state_dict(saved[key])
        trainer.parts |= states | {"stats": stats, "distance": batches.distance.state}
        start, weights = saved.get("step", 0), checks.weights_hash(method.encoder)
        if fabric.is_global_zero:
            _announce(recipe, method, splits, fabric, start)
        trainer.fit(folder, splits, start, progress)
        if fabric.is_global_zero:
            steps, weighs_gain = recipe.train.steps, batches.distance.weighs_gain
            verdict = judge(method, splits, untrained, steps, weighs_gain, fabric.device)
            finish_run(folder, manifest, asdict(verdict))
            history = json.dumps(open_run(folder).history)
            method.encoder.save(folder / ENCODER, metadata={HISTORY: history})
            if start < recipe.train.steps:
                checks.warn_of_idle_parts(method, weights, batches)
    fabric.barrier()


def _gain_stats(
    recipe: Recipe, splits: Splits, saved: dict[str, Any], device: torch.device
) -> GainStats:
    if recipe.any_shape:  # it does not see the gain, and its samples may have any subcarriers
        return GainStats(torch.zeros(1), torch.zeros(1), torch.zeros(()))
    return GainStats(**saved["stats"]) if saved else splits.gain_stats(device)


def _states(method: Method, batches: Batches) -> dict[str, State]:
    """What changes from step to step and may be in no ``state_dict``, by its checkpoint key."""
    states = {"method attributes": State(method)}
    for i, step in enumerate(batches.augment.extra_steps):
        states[f"augment.extra.{i}"] = State(step)
    if batches.observation:
        states["observe"] = batches.observation.state
    return states


def _without(splits: Splits, rows: Sequence[int] | np.ndarray) -> Splits:
    """``splits``, less these rows of the training sources. The test sets stay."""

    def rest(data: Selection) -> Selection:
        return Selection(data.name, data.parts, np.setdiff1d(data.rows, rows))

    if not len(rows):
        return splits
    return replace(splits, train=rest(splits.train), validation=rest(splits.validation))


def _announce(recipe: Recipe, method: Method, splits: Splits, fabric: Fabric, start: int) -> None:
    size = sum(p.numel() for p in method.encoder.parameters())
    logger.info("Device: %s", describe_device(fabric.device))
    logger.info(
        f"Training {recipe.name} ({size / 1e6:.2f} M encoder parameters) on {len(splits.train):,} "
        f"samples, on {fabric.world_size} x {fabric.device.type}, from step {start}."
    )
