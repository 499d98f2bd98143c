"""Choosing the device that work runs on."""

import re

import torch

from brcl._core.errors import BRCLError


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """The device named. ``auto`` is CUDA where there is one, and else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(name)):
        raise BRCLError(f"brcl cannot run on the device {name}. Use auto, cpu, cuda or cuda:N.")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise BRCLError(
            f"{device} was asked for, but torch sees {torch.cuda.device_count()} CUDA devices. "
            "Use auto or cpu, or install a CUDA build of torch."
        )
    return device
