"""How fast this machine trains, and how long an experiment would take at that speed."""

import time

import torch

from brcl.augment import Augment
from brcl.data import DataConfig, load_splits
from brcl.experiments.config import Experiment
from brcl.experiments.plan import planned_runs
from brcl.training import TrainConfig
from brcl.training.batches import Batches
from brcl.training.launching import alone_on
from brcl.training.loop import Trainer
from brcl.training.recipe import build_method

_TASKS = 3


def training_speeds(
    experiment: Experiment, device: torch.device, batch_size: int, steps: int
) -> dict[str, float]:
    """Samples a second of each method on one device, in the experiment's system."""
    data = DataConfig(system=experiment.data.system, max_train=2 * batch_size)
    splits, train = load_splits(data), TrainConfig(precision=experiment.train.precision)
    stats, speeds = splits.gain_stats(device), {}
    for name, spec in experiment.named_methods.items():
        method = build_method(spec, {}, splits, experiment.model, stats, seed=0)
        batches = Batches(splits, data, Augment(), batch_size, seed=0)
        trainer = Trainer(alone_on(device, train), method, batches, train)
        trainer.step(0)["loss"].item()
        start = time.perf_counter()
        losses = [trainer.step(step)["loss"] for step in range(1, steps + 1)]
        losses[-1].item()  # waits for the device
        speeds[name] = steps * batch_size / (time.perf_counter() - start)
        batches.close()
    return speeds


def training_hours(experiment: Experiment, speeds: dict[str, float]) -> float:
    """Device-hours of all pretraining, and at most of the ``supervised`` control.

    Scoring frozen encoders is left out. A supervised sample costs as one of ``dbrcc`` does.
    """
    train, evaluation = experiment.train, experiment.evaluation
    seconds = sum(
        train.steps * train.batch_size / speeds[r.method] for r in planned_runs(experiment)
    )
    if "supervised" in evaluation.controls:
        fits = (
            len(experiment.seeds)
            * len(evaluation.tasks or range(_TASKS))
            * len(evaluation.label_fractions)
        )
        seconds += fits * evaluation.joint.max_steps * evaluation.joint.batch_size / speeds["dbrcc"]
    return seconds / 3600
