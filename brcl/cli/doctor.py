"""``brcl doctor``."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from lightning_fabric import Fabric
from omegaconf import OmegaConf

from brcl._core.devices import describe_device
from brcl._core.errors import BRCLError
from brcl._core.precision import has_native_bf16
from brcl._core.settings import Count, settings
from brcl.cli.help import config_folder
from brcl.distributed import gather_batch
from brcl.doctor.checks import PRECISIONS, Check, physics_checks, training_checks
from brcl.doctor.cost import training_hours, training_speeds
from brcl.doctor.labels import label_checks
from brcl.experiments import Experiment
from brcl.experiments.plan import planned_runs
from brcl.runs.folder import package_versions
from brcl.training import TrainConfig
from brcl.training.launching import as_launched, launched, make_fabric
from brcl.training.networks import CompileError

logger = logging.getLogger(__name__)


@settings
class Processes:
    """Where the checks run.

    Attributes:
        accelerator: ``cpu``, ``cuda`` or ``cuda:N``; ``auto`` takes a GPU if there is one.
        devices: processes on each node, one for each GPU.
        num_nodes: nodes, under torchrun or SLURM.
        compile: also check the network under ``torch.compile``.
    """

    accelerator: str = "auto"
    devices: Count = 1
    num_nodes: Count = 1
    compile: bool = True


@settings
class Options:
    """The keys of the command.

    Attributes:
        train: the devices and processes to check, named as for training.
        speed: also time each method, and estimate how long the paper's experiment would take.
    """

    train: Processes = Processes()
    speed: bool = True


def _checks(fabric: Fabric, compiled: bool) -> Iterator[Check]:
    device, native = fabric.device, has_native_bf16(fabric.device)
    for precision in PRECISIONS:
        if (precision == "bf16-mixed" and not native) or (
            precision == "16-mixed" and device.type == "cpu"
        ):
            logger.info("skipped  %s, which this device does not compute natively", precision)
            continue
        yield from physics_checks(device, precision)
        for architecture in ("cnn", "transformer"):
            yield from training_checks(fabric, precision, False, architecture)
    if compiled:
        try:
            yield from training_checks(fabric, "bf16-mixed" if native else "32-true", True)
        except CompileError as error:
            logger.info("skipped  %s", error)


def _speed(device: torch.device) -> None:
    content: Any = OmegaConf.to_container(OmegaConf.load(config_folder() / "experiment/paper.yaml"))
    paper = Experiment(**{key: value for key, value in content.items() if key != "defaults"})
    batch_size, steps = (64, 2) if device.type == "cpu" else (paper.train.batch_size, 20)
    best = as_launched(TrainConfig(accelerator=str(device))).precision
    for precision in dict.fromkeys([paper.train.precision, best]):
        experiment = replace(paper, train=replace(paper.train, precision=precision))
        speeds = training_speeds(experiment, device, batch_size, steps)
        listing = ", ".join(f"{name} {speed:,.0f}" for name, speed in speeds.items())
        hours = training_hours(experiment, speeds)
        print(f"Samples a second on one device, at batch {batch_size} in {precision}: {listing}")
        print(
            f"With experiment.train.precision={precision}, experiment=paper would train for about "
            f"{hours:,.0f} hours ({hours / 24:,.1f} days) on one such device: "
            f"{len(planned_runs(paper))} runs and the supervised control, which can be spread "
            "over many."
        )


def execute(options: Options) -> None:
    """Print each check and the speed. A mismatch on any process is an error."""
    # Fabric stays in float32, since each check gives its networks their own precision.
    train = as_launched(TrainConfig(**vars(options.train), precision="32-true"))
    fabric, failed = make_fabric(train), []
    with launched(fabric, train):
        logger.info(", ".join(f"{name} {version}" for name, version in package_versions().items()))
        logger.info("Device: %s. Processes: %d", describe_device(fabric.device), fabric.world_size)
        for check in chain(label_checks(fabric.device), _checks(fabric, train.compile)):
            errors = gather_batch(torch.tensor([check.error], device=fabric.device))
            worst = check._replace(error=errors.max().item())
            logger.info("%s", worst)
            failed += [] if worst.passed else [check.name]
        if failed:
            fabric.barrier()
            raise BRCLError(
                f"These differ from float64 on the CPU: {'; '.join(failed)}. Do not train with "
                "those settings here. Try another build of torch, and report this output."
            )
        fabric.barrier()
    if fabric.world_size > 1:  # one process times the methods, whose losses would wait for the rest
        torch.distributed.destroy_process_group()
    if options.speed and fabric.is_global_zero:
        _speed(fabric.device)
    logger.info("All checks passed.")
