"""Starting the processes of a run, or joining those that torchrun or SLURM has started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from lightning_fabric import Fabric
from lightning_fabric.accelerators import CUDAAccelerator
from lightning_fabric.plugins import MixedPrecision
from lightning_fabric.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from brcl._core.devices import pick_device
from brcl._core.errors import BRCLError, warn
from brcl._core.precision import has_native_bf16
from brcl.training.config import TrainConfig


class _CUDA(CUDAAccelerator):
    """Without Fabric's look at TF32, which raises an error once ``fp32_precision`` is set."""

    def setup_device(self, device: torch.device) -> None:
        torch.cuda.set_device(device)


def _precision_on(device: torch.device, train: TrainConfig) -> str:
    """``train.precision``, or what ``auto`` takes for the processes from ``device`` on."""
    if train.precision != "auto":
        return train.precision
    devices = [device]
    if device.type == "cuda":
        gpus = range(torch.cuda.device_count())[device.index or 0 :][: train.devices]
        devices = [torch.device("cuda", index) for index in gpus]
    return "bf16-mixed" if all(map(has_native_bf16, devices)) else "32-true"


def _fabric(device: torch.device, train: TrainConfig, alone: bool, **placement: Any) -> Fabric:
    precision: Any = _precision_on(device, train)
    plugins: list[Any] = [LightningEnvironment()] if alone else []  # whatever SLURM reserved
    if precision == "bf16-mixed":  # given by name, Fabric would announce it once more
        plugins.append(MixedPrecision(precision, device.type))
        precision = None
    accelerator = _CUDA() if device.type == "cuda" else "cpu"
    return Fabric(accelerator=accelerator, precision=precision, plugins=plugins, **placement)


def as_launched(train: TrainConfig, recorded_precision: str | None = None) -> TrainConfig:
    """``train``, with what it leaves open filled in.

    Where it names no devices and no nodes, it gets the numbers of torchrun. ``precision="auto"``
    becomes the ``recorded_precision`` of a run that goes on, or else the best for the device.
    """
    train = _with_processes(train)
    if train.precision != "auto":
        return train
    precision: Any = recorded_precision or _precision_on(pick_device(train.accelerator), train)
    return replace(train, precision=precision)


def _with_processes(train: TrainConfig) -> TrainConfig:
    if train.devices * train.num_nodes > 1 or not TorchElasticEnvironment.detect():
        return train
    world = int(os.environ.get("WORLD_SIZE", 1))
    local = int(os.environ.get("LOCAL_WORLD_SIZE", world))
    return replace(train, devices=local, num_nodes=max(1, world // local))


def _check_processes(train: TrainConfig) -> None:
    wanted = train.devices * train.num_nodes
    asked = f"train.devices={train.devices} and train.num_nodes={train.num_nodes} call for {wanted}"
    if TorchElasticEnvironment.detect():
        if (world := int(os.environ.get("WORLD_SIZE", 1))) != wanted:
            raise BRCLError(
                f"torchrun started {world} processes, but {asked}. Leave both keys out, or make "
                "them equal --nproc-per-node and --nnodes."
            )
    elif wanted > 1 and SLURMEnvironment.detect():
        if (tasks := int(os.environ["SLURM_NTASKS"])) != wanted:
            raise BRCLError(
                f"The number of SLURM tasks is {tasks} (--ntasks={tasks}), but {asked}. Ask for "
                f"--nodes={train.num_nodes} --ntasks-per-node={train.devices}, and start with srun."
            )
        if not {"SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS"} & {*os.environ}:
            raise BRCLError(
                f"This SLURM job has {tasks} tasks, but srun did not start this process, so the "
                "others would never come. In the batch script, put srun before the command."
            )
    elif wanted == 1 and (tasks := int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
        warn(
            f"srun started {tasks} tasks, but {asked}, so each trains a run of its own. For one "
            "run on all, set train.devices to the tasks on a node."
        )


def make_fabric(train: TrainConfig) -> Fabric:
    """A Fabric for ``train``, not yet launched. Whatever does not fit is refused here."""
    _check_processes(train)
    device = pick_device(train.accelerator)
    accelerator, first = device.type, device.index or 0
    if accelerator == "cuda" and first + train.devices > torch.cuda.device_count():
        start = f" from {device} on" if first else ""
        raise BRCLError(
            f"train.devices={train.devices}{start}, but torch sees "
            f"{torch.cuda.device_count()} CUDA devices. Lower it, or let each process see all the "
            "GPUs of its node."
        )
    alone = train.devices * train.num_nodes == 1
    try:
        fabric = _fabric(
            device,
            train,
            alone,
            strategy="auto" if alone else "ddp",
            devices=[*range(first, first + train.devices)] if first else train.devices,
            num_nodes=train.num_nodes,
        )
        if cluster := getattr(fabric.strategy, "cluster_environment", None):
            cluster.validate_settings(train.devices, train.num_nodes)
    except (RuntimeError, ValueError) as error:
        raise BRCLError(
            f"Cannot start with train.devices={train.devices} and "
            f"train.num_nodes={train.num_nodes}: {error}"
        ) from error
    return fabric


@contextmanager
def launched(fabric: Fabric, train: TrainConfig) -> Iterator[None]:
    """Start any further processes. Fabric shares the threads out among them, until the end."""
    threads = torch.get_num_threads()
    try:
        fabric.launch()
        if fabric.world_size != train.devices * train.num_nodes:  # under any other launcher
            raise BRCLError(
                f"{fabric.world_size} processes have joined, but train.devices={train.devices} and "
                f"train.num_nodes={train.num_nodes}. Start one process for each device."
            )
        yield
    finally:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


def alone_on(device: torch.device, train: TrainConfig) -> Fabric:
    """A Fabric for this process alone, whatever others there are."""
    devices = [device.index or 0] if device.type == "cuda" else 1
    return _fabric(device, train, alone=True, devices=devices)
