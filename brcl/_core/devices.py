"""Choosing the device that work runs on, and moving batches to it."""

import logging
import os
import re
import shutil
import subprocess
from contextlib import suppress

import torch
from torch import Tensor

from brcl._core.errors import BRCLError, warn

logger = logging.getLogger(__name__)


def _remedy(fault: str) -> str:
    if "out of memory" in fault:
        return "Other programs have filled it: nvidia-smi lists them."
    return (
        "Install the build of torch that fits the driver and the card, from "
        "https://pytorch.org/get-started/locally/ (V100 and P100 need CUDA 12.6), or update the "
        "driver."
    )


def _gpu_is_present() -> bool:
    """By the driver's word, which holds even where torch cannot use it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    if torch.cuda.device_count():
        return True
    with suppress(OSError, subprocess.SubprocessError):
        if program := shutil.which("nvidia-smi"):
            listing = subprocess.run([program, "-L"], capture_output=True, timeout=20).stdout
            return b"GPU " in listing
    return False


def _cuda_fault(index: int | None) -> str | None:
    """Why no kernel runs on a CUDA device, or None if one does."""
    if torch.version.cuda is None and not torch.cuda.is_available():
        return f"torch {torch.__version__} was built without CUDA"
    if index is None:  # each process of a job tries its own
        rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
        index = rank % max(1, torch.cuda.device_count()) if rank else None
    try:
        torch.ones(1, device="cuda" if index is None else f"cuda:{index}").add_(1).item()
    except (RuntimeError, AssertionError) as error:
        return str(error).strip().splitlines()[0].rstrip(".")
    return None


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """The device named. ``auto`` is CUDA where a kernel runs on it, and else the CPU."""
    if name == "auto":
        if not (torch.cuda.is_available() or _gpu_is_present()):
            return torch.device("cpu")
        if fault := _cuda_fault(None):
            warn(f"A GPU is present but unusable ({fault}), so the CPU is used. {_remedy(fault)}")
        return torch.device("cpu" if fault else "cuda")
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(name)):
        raise BRCLError(f"brcl cannot run on the device {name}. Use auto, cpu, cuda or cuda:N.")
    device = torch.device(name)
    if device.type == "cuda":
        count = torch.cuda.device_count()
        fault = (
            f"torch sees {count} CUDA devices"
            if (device.index or 0) >= count
            else _cuda_fault(device.index)
        )
        if fault:
            raise BRCLError(
                f"{device} was asked for, but cannot be used: {fault}. Use auto or cpu. "
                f"{_remedy(fault)}"
            )
    return device


def describe_device(device: torch.device) -> str:
    """``cpu (2 threads)``, or a CUDA device with its name."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    threads = torch.get_num_threads()
    return f"{device} (1 thread)" if threads == 1 else f"{device} ({threads} threads)"


def announce_device(name: str | torch.device = "auto") -> torch.device:
    """:func:`pick_device`, with a line in the log that says which it is."""
    device = pick_device(name)
    logger.info("Device: %s", describe_device(device))
    return device


def pinned(tensor: Tensor, device: torch.device) -> Tensor:
    """``tensor`` in memory from which ``device`` can fetch it while the host goes on."""
    if device.type != "cuda":
        return tensor
    with torch.cuda.device(device):  # a new thread would otherwise start CUDA on device 0
        return tensor.pin_memory()


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy ``tensor`` to ``device`` without waiting for it."""
    return pinned(tensor, device).to(device, non_blocking=True)
